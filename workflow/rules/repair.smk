rule repair_model:
    """A short formula that fits better, its test, and the effects before and after."""
    input:
        unpack(model_inputs),
        bootstrap="results/{study}/data/{dataset}/adaptive/bootstrap.json",
    output:
        **{key: f"{DATA}/repair/{name}" for key, name in REPAIR_FILES.items()},
    log:
        "results/logs/repair_model/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/repair_model/{study}/{dataset}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(is_repair=True),
        runtime=growing(30, 0.2),
    params:
        job=job("repair_model", repair_params),
    script:
        "../../scripts/repair_model.py"
