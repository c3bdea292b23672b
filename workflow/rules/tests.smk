rule learn_direction:
    """Learn where to look, from the training rows."""
    input:
        unpack(lambda w: inputs_before_learning(**dict(w))),
        unpack(learner_input),
    output:
        direction="results/{study}/data/{dataset}/{method}/direction.parquet",
    log:
        "results/logs/learn_direction/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/learn_direction/{study}/{dataset}/{method}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(20, 0.1),
    params:
        job=job("learn_direction", test_params),
    script:
        "../../scripts/learn_direction.py"


rule compute_statistic:
    """The statistic, its terms, and any analytic p-values."""
    input:
        unpack(test_inputs),
    output:
        statistic="results/{study}/data/{dataset}/{method}/statistic.json",
        contributions="results/{study}/data/{dataset}/{method}/contributions.parquet",
    log:
        "results/logs/compute_statistic/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/compute_statistic/{study}/{dataset}/{method}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(20, 0.1),
    params:
        job=job("compute_statistic", statistic_params),
    script:
        "../../scripts/compute_statistic.py"


rule bootstrap:
    """The null distribution and its p-value."""
    input:
        unpack(test_inputs),
        unpack(learner_input),
        statistic="results/{study}/data/{dataset}/{method}/statistic.json",
    output:
        bootstrap="results/{study}/data/{dataset}/{method}/bootstrap.json",
        draws="results/{study}/data/{dataset}/{method}/draws.parquet",
        replay="results/{study}/data/{dataset}/{method}/replay.parquet",
    log:
        "results/logs/bootstrap/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/bootstrap/{study}/{dataset}/{method}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(30, 0.1),
    params:
        job=job("bootstrap", bootstrap_params),
    script:
        "../../scripts/bootstrap.py"


rule repeat_splits:
    """The same test under many seeds."""
    input:
        unpack(repeat_inputs),
        unpack(learner_input),
    output:
        splits="results/{study}/data/{dataset}/{method}/splits.parquet",
    log:
        "results/logs/repeat_splits/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/repeat_splits/{study}/{dataset}/{method}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(60, 1),
    params:
        job=job("repeat_splits", repeat_params),
    script:
        "../../scripts/repeat_splits.py"
