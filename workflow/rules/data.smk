rule fetch_dataset:
    """Read or download a table. Local, since compute nodes may have no network."""
    input:
        unpack(fetch_inputs),
    output:
        data="results/{study}/data/{dataset}/data.parquet",
    log:
        "results/logs/fetch_dataset/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/fetch_dataset/{study}/{dataset}.tsv"
    wildcard_constraints:
        dataset=one_of(dict.fromkeys(map(table_of, DATASET_NAMES))),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=growing(2000, 30),
        runtime=20,
    params:
        job=job("fetch_dataset", fetch_params),
    script:
        "../../scripts/fetch_dataset.py"


rule split_sample:
    """Choose the training and test rows."""
    input:
        unpack(fit_inputs),
    output:
        split="results/{study}/data/{dataset}/split.parquet",
    log:
        "results/logs/split_sample/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/split_sample/{study}/{dataset}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=10,
    params:
        job=job("split_sample", split_params),
    script:
        "../../scripts/split_sample.py"


rule estimate_theta:
    """Fit the model to all rows, or to the training rows."""
    input:
        unpack(model_inputs),
    output:
        theta="results/{study}/data/{dataset}/theta-{rows}.json",
        moments="results/{study}/data/{dataset}/moments-{rows}.parquet",
    log:
        "results/logs/estimate_theta/{study}/{dataset}/{rows}.log",
    benchmark:
        "results/benchmarks/estimate_theta/{study}/{dataset}/{rows}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(15, 0.1),
    params:
        job=job("estimate_theta", model_params),
    script:
        "../../scripts/estimate_theta.py"
