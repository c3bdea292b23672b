# A table that is too large to load. Each pass is one job for each group of files, and a small job
# then adds their sums.


ruleorder: draw_sample > fetch_dataset
ruleorder: record_fit > estimate_theta
ruleorder: plan_directions > learn_direction
ruleorder: add_scores > compute_statistic
ruleorder: add_scores > bootstrap
ruleorder: describe_result > bootstrap


rule survey_files:
    """Count one group of files' rows, and keep a sample of them."""
    input:
        unpack(survey_inputs),
    output:
        survey="results/{study}/data/{dataset}/survey/{group}.parquet",
    log:
        "results/logs/survey_files/{study}/{dataset}/{group}.log",
    benchmark:
        "results/benchmarks/survey_files/{study}/{dataset}/{group}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=survey_memory,
        runtime=growing(30),
    params:
        job=job("survey_files", table_params),
    script:
        "../../scripts/survey_files.py"


rule draw_sample:
    """One sample of the table, and a start for θ."""
    input:
        surveys=lambda w: by_group(w, "survey"),
    output:
        data="results/{study}/data/{dataset}/data.parquet",
        fit="results/{study}/data/{dataset}/fit/start.parquet",
    log:
        "results/logs/draw_sample/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/draw_sample/{study}/{dataset}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=sample_memory,
        runtime=growing(15),
    params:
        job=job("draw_sample", table_params),
    script:
        "../../scripts/draw_sample.py"


rule sum_gradient:
    """One group of files' score and information."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit=step_before,
    output:
        sums="results/{study}/data/{dataset}/fit/{step}/{group}.parquet",
    log:
        "results/logs/sum_gradient/{study}/{dataset}/{step}/{group}.log",
    benchmark:
        "results/benchmarks/sum_gradient/{study}/{dataset}/{step}/{group}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(30),
    params:
        job=job("sum_gradient", table_params),
    script:
        "../../scripts/sum_gradient.py"


checkpoint update_theta:
    """One step of Fisher scoring. Whether another follows depends on its length."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit=step_before,
        sums=lambda w: by_group(w, f"fit/{w.step}"),
    output:
        fit="results/{study}/data/{dataset}/fit/{step}.parquet",
    log:
        "results/logs/update_theta/{study}/{dataset}/{step}.log",
    benchmark:
        "results/benchmarks/update_theta/{study}/{dataset}/{step}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(15),
    params:
        job=job("update_theta", table_params),
    script:
        "../../scripts/update_theta.py"


rule record_fit:
    """θ from all rows, and the further checks."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit=last_step,
    output:
        fit="results/{study}/data/{dataset}/fit.parquet",
        theta="results/{study}/data/{dataset}/theta-all.json",
    log:
        "results/logs/record_fit/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/record_fit/{study}/{dataset}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(15),
    params:
        job=job("record_fit", table_params),
    script:
        "../../scripts/record_fit.py"


rule plan_directions:
    """Learn from the sample where to look."""
    input:
        unpack(learner_input),
        fit="results/{study}/data/{dataset}/fit.parquet",
        data="results/{study}/data/{dataset}/data.parquet",
    output:
        direction="results/{study}/data/{dataset}/{method}/direction.parquet",
    log:
        "results/logs/plan_directions/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/plan_directions/{study}/{dataset}/{method}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(15),
    params:
        job=job("plan_directions", summed_params),
    script:
        "../../scripts/plan_directions.py"


rule sum_scores:
    """Every direction's terms in one group of files."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit="results/{study}/data/{dataset}/fit.parquet",
        direction="results/{study}/data/{dataset}/{method}/direction.parquet",
    output:
        sums="results/{study}/data/{dataset}/{method}/scores/{group}.parquet",
    log:
        "results/logs/sum_scores/{study}/{dataset}/{method}/{group}.log",
    benchmark:
        "results/benchmarks/sum_scores/{study}/{dataset}/{method}/{group}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(60),
    params:
        job=job("sum_scores", summed_params),
    script:
        "../../scripts/sum_scores.py"


rule add_scores:
    """The statistic and its draws, from the groups' sums."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit="results/{study}/data/{dataset}/fit.parquet",
        direction="results/{study}/data/{dataset}/{method}/direction.parquet",
        sums=lambda w: by_group(w, f"{w.method}/scores"),
    output:
        statistic="results/{study}/data/{dataset}/{method}/statistic.json",
        contributions="results/{study}/data/{dataset}/{method}/contributions.parquet",
        draws="results/{study}/data/{dataset}/{method}/draws.parquet",
        replay="results/{study}/data/{dataset}/{method}/replay.parquet",
    log:
        "results/logs/add_scores/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/add_scores/{study}/{dataset}/{method}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(15),
    params:
        job=job("add_scores", drawn_params),
    script:
        "../../scripts/add_scores.py"


rule sum_residuals:
    """One group of files' part of the curves, the subgroups and the gap."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit="results/{study}/data/{dataset}/fit.parquet",
        statistic="results/{study}/data/{dataset}/{method}/statistic.json",
    output:
        sums="results/{study}/data/{dataset}/{method}/residuals/{group}.parquet",
    log:
        "results/logs/sum_residuals/{study}/{dataset}/{method}/{group}.log",
    benchmark:
        "results/benchmarks/sum_residuals/{study}/{dataset}/{method}/{group}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(60),
    params:
        job=job("sum_residuals", summed_params),
    script:
        "../../scripts/sum_residuals.py"


rule describe_result:
    """The p-value, the findings and the gap."""
    input:
        data="results/{study}/data/{dataset}/data.parquet",
        fit="results/{study}/data/{dataset}/fit.parquet",
        statistic="results/{study}/data/{dataset}/{method}/statistic.json",
        draws="results/{study}/data/{dataset}/{method}/draws.parquet",
        sums=lambda w: residual_sums(**dict(w)),
    output:
        bootstrap="results/{study}/data/{dataset}/{method}/bootstrap.json",
    log:
        "results/logs/describe_result/{study}/{dataset}/{method}.log",
    benchmark:
        "results/benchmarks/describe_result/{study}/{dataset}/{method}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(IN_BATCHES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(15),
    params:
        job=job("describe_result", described_params),
    script:
        "../../scripts/describe_result.py"
