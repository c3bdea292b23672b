rule learn_direction:
    """Learn where to look, from the training rows."""
    input:
        unpack(lambda w: fit_files(**dict(w))),
        unpack(learner_input),
    output:
        direction=TEST + "/direction.parquet",
    params:
        job=job("learn_direction", test_params),
    log:
        "results/logs/learn_direction/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/learn_direction/{study}/{dataset}/{method}.tsv"
    resources:
        mem_mb=growing(2000, 10),
        runtime=growing(20, 0.1),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/learn_direction.py"


rule compute_statistic:
    """The statistic, its terms, and any analytic p-values."""
    input:
        unpack(test_inputs),
    output:
        statistic=TEST + "/statistic.json",
        contributions=TEST + "/contributions.parquet",
    params:
        job=job("compute_statistic", test_params),
    log:
        "results/logs/compute_statistic/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/compute_statistic/{study}/{dataset}/{method}.tsv"
    resources:
        mem_mb=growing(2000, 10),
        runtime=growing(20, 0.1),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/compute_statistic.py"


rule bootstrap:
    """The null distribution and its p-value."""
    input:
        unpack(test_inputs),
        statistic=TEST + "/statistic.json",
    output:
        bootstrap=TEST + "/bootstrap.json",
        draws=TEST + "/draws.parquet",
    params:
        job=job("bootstrap", bootstrap_params),
    log:
        "results/logs/bootstrap/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/bootstrap/{study}/{dataset}/{method}.tsv"
    resources:
        mem_mb=growing(2000, 10),
        runtime=growing(30, 0.1),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/bootstrap.py"


rule repeat_splits:
    """The same test under many seeds."""
    input:
        unpack(model_inputs),
        unpack(learner_input),
    output:
        splits=TEST + "/splits.parquet",
    params:
        job=job("repeat_splits", repeat_params),
    log:
        "results/logs/repeat_splits/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/repeat_splits/{study}/{dataset}/{method}.tsv"
    resources:
        mem_mb=growing(2000, 30),
        runtime=growing(60, 1),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/repeat_splits.py"
