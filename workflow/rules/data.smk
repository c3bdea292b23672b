rule fetch_dataset:
    """Read or download a table. Local, since compute nodes may have no network."""
    input:
        unpack(lambda w: source_files(dataset_of(w))),
    output:
        data=DATA + "/data.parquet",
    params:
        job=job("fetch_dataset", fetch_params),
    log:
        "results/logs/fetch_dataset/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/fetch_dataset/{study}/{dataset}.tsv"
    localrule: True
    resources:
        mem_mb=growing(1000, 30),
        runtime=20,
    conda:
        ENVIRONMENT
    script:
        "../../scripts/fetch_dataset.py"


rule split_sample:
    """Choose the training and test rows."""
    input:
        unpack(model_inputs),
    output:
        split=DATA + "/split.parquet",
    params:
        job=job("split_sample", split_params),
    log:
        "results/logs/split_sample/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/split_sample/{study}/{dataset}.tsv"
    resources:
        mem_mb=growing(1000, 15),
        runtime=10,
    conda:
        ENVIRONMENT
    script:
        "../../scripts/split_sample.py"


rule estimate_theta:
    """Fit the model to all rows, or to the training rows."""
    input:
        unpack(model_inputs),
    output:
        theta=DATA + "/theta-{rows}.json",
        moments=DATA + "/moments-{rows}.parquet",
    params:
        job=job("estimate_theta", model_params),
    log:
        "results/logs/estimate_theta/{study}/{dataset}/{rows}.log",
    benchmark:
        "results/benchmarks/estimate_theta/{study}/{dataset}/{rows}.tsv"
    resources:
        mem_mb=growing(1000, 30),
        runtime=growing(15, 0.1),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/estimate_theta.py"
