rule save_config:
    """The resolved configuration, beside its results."""
    output:
        config="results/{study}/config.json",
    log:
        "results/logs/save_config/{study}.log",
    benchmark:
        "results/benchmarks/save_config/{study}.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=500,
        runtime=5,
    params:
        job=job("save_config", lambda w: {"config": CONFIG.resolved(w.study)}),
    script:
        "../../scripts/save_config.py"


rule render_data_report:
    """The page and tables of a real-data study."""
    input:
        files=lambda w: data_files(w.study),
        config="results/{study}/config.json",
    output:
        report=report(
            "results/{study}/report.html", caption="../report/data_report.rst", category="{study}"
        ),
        summary=report(
            "results/{study}/summary.csv", caption="../report/summary.rst", category="{study}"
        ),
        without_rows=f"results/{{study}}/{REPORT_WITHOUT_ROWS}",
        latex="results/{study}/summary.tex",
        splits="results/{study}/splits.csv",
        findings="results/{study}/findings.csv",
    log:
        "results/logs/render_data_report/{study}.log",
    benchmark:
        "results/benchmarks/render_data_report/{study}.tsv"
    wildcard_constraints:
        study=one_of(DATA_STUDIES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=growing(1000, 1),
        runtime=15,
    params:
        job=job(
            "render_data_report",
            lambda w: {
                "methods": methods_of(w.study),
                "repaired": repaired(w.study),
                "powered": powered(w.study),
                "tables": {n: columns_of(w.study, n) for n in TABLES if w.study == "datasets"},
                "in_batches": [n for n in methods_of(w.study) if is_in_batches(w.study, n)],
            },
        ),
    script:
        "../../scripts/render_data_report.py"


rule render_simulation_report:
    """The rates, page and tables of a simulation."""
    input:
        unpack(lambda w: simulation_files(w.study)),
        config="results/{study}/config.json",
    output:
        report=report(
            "results/{study}/report.html",
            caption="../report/simulation_report.rst",
            category="{study}",
        ),
        rates=report("results/{study}/rates.csv", caption="../report/rates.rst", category="{study}"),
        sensitivity="results/{study}/sensitivity.csv",
        latex="results/{study}/rates.tex",
        figures=directory("results/{study}/figures"),
    log:
        "results/logs/render_simulation_report/{study}.log",
    benchmark:
        "results/benchmarks/render_simulation_report/{study}.tsv"
    wildcard_constraints:
        study=one_of(SIMULATIONS),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=growing(1000, 100),
        runtime=15,
    params:
        job=job("render_simulation_report", lambda w: {"published": checksum(PUBLISHED)}),
    script:
        "../../scripts/render_simulation_report.py"


rule record_provenance:
    """Checksums of a finished study's files, for `misspec audit`."""
    input:
        files=manifest_inputs,
        config="results/{study}/config.json",
    output:
        manifest="results/{study}/provenance.json",
    log:
        "results/logs/record_provenance/{study}.log",
    benchmark:
        "results/benchmarks/record_provenance/{study}.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=500,
        runtime=10,
    params:
        job=job("record_provenance", manifest_params),
    script:
        "../../scripts/record_provenance.py"


rule render_index:
    """The way in to the reports of a default run."""
    input:
        summary="results/datasets/summary.csv",
        studies=["results/datasets/provenance.json"]
        + (["results/preview/provenance.json"] if CONFIG.preview.enabled else []),
    output:
        index="results/index.html",
        manifest="results/provenance.json",
    log:
        "results/logs/render_index/index.log",
    benchmark:
        "results/benchmarks/render_index/index.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        job=job("render_index", lambda w: {"has_preview": CONFIG.preview.enabled}),
    script:
        "../../scripts/render_index.py"
