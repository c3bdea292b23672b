rule simulate:
    """One chunk of replications of one design."""
    input:
        unpack(design_input),
    output:
        pvalues="results/{study}/pvalues/{cell}/{chunk}.parquet",
    log:
        "results/logs/simulate/{study}/{cell}/{chunk}.log",
    benchmark:
        "results/benchmarks/simulate/{study}/{cell}/{chunk}.tsv"
    wildcard_constraints:
        study=one_of(SIMULATIONS),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=growing(1000),
        runtime=growing(60),
    params:
        job=job("simulate", simulate_params),
    script:
        "../../scripts/simulate.py"


rule time_tests:
    """The paper's running-time table."""
    output:
        timing="results/{study}/timing.json",
        table="results/{study}/timing.csv",
    log:
        "results/logs/time_tests/{study}.log",
    benchmark:
        "results/benchmarks/time_tests/{study}.tsv"
    wildcard_constraints:
        study=one_of(SIMULATIONS),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=growing(1000),
        runtime=10,
    params:
        job=job("time_tests", timing_params),
    script:
        "../../scripts/time_tests.py"
