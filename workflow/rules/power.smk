rule simulate_power:
    """One chunk of outcomes simulated from a data set's fit, each with the whole test."""
    input:
        unpack(model_inputs),
        unpack(learner_input),
    output:
        runs="results/{study}/data/{dataset}/{method}/power/{chunk}.parquet",
    log:
        "results/logs/simulate_power/{study}/{dataset}/{method}/{chunk}.log",
    benchmark:
        "results/benchmarks/simulate_power/{study}/{dataset}/{method}/{chunk}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(is_repair=True),
        runtime=growing(60, 2),
    params:
        job=job("simulate_power", power_params),
    script:
        "../../scripts/simulate_power.py"


rule analyse_power:
    """The test's size on this design, a recalibrated p-value, and the power."""
    input:
        runs=lambda w: power_chunks(**dict(w)),
        statistic="results/{study}/data/{dataset}/{method}/statistic.json",
        bootstrap="results/{study}/data/{dataset}/{method}/bootstrap.json",
        draws="results/{study}/data/{dataset}/{method}/draws.parquet",
    output:
        power="results/{study}/data/{dataset}/{method}/power.json",
    log:
        "results/logs/analyse_power/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/analyse_power/{study}/{dataset}/{method}.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        job=job("analyse_power"),
    script:
        "../../scripts/analyse_power.py"
