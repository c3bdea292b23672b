# A data set's specifications. Each is one job, since starting a job costs more than its steps on a
# small table. It stores the same files as they would.


ruleorder: test_specification > repair_specification > estimate_theta
ruleorder: test_specification > repair_specification > learn_direction
ruleorder: test_specification > repair_specification > compute_statistic
ruleorder: test_specification > repair_specification > bootstrap
ruleorder: repair_specification > repair_model


rule test_specification:
    """Fit one specification, and run the adaptive test on it."""
    input:
        unpack(specification_inputs),
    output:
        **{key: f"{DATA}/{name}" for key, name in TEST_FILES.items()},
    log:
        "results/logs/test_specification/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/test_specification/{study}/{dataset}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(loaded_specifications(is_repaired=False)),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(),
        runtime=growing(60, 0.5),
    params:
        job=job("test_specification", specification_params),
    script:
        "../../scripts/test_specification.py"


rule repair_specification:
    """The same, and then its repair and its named effects."""
    input:
        unpack(specification_inputs),
    output:
        **{key: f"{DATA}/{name}" for key, name in TEST_FILES.items()},
        **{f"repair_{key}": f"{DATA}/repair/{name}" for key, name in REPAIR_FILES.items()},
    log:
        "results/logs/repair_specification/{study}/{dataset}.log",
    benchmark:
        "results/benchmarks/repair_specification/{study}/{dataset}.tsv"
    wildcard_constraints:
        study="datasets",
        dataset=one_of(loaded_specifications(is_repaired=True)),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=memory_for(is_repair=True),
        runtime=growing(60, 0.5),
    params:
        job=job("test_specification", specification_params),
    script:
        "../../scripts/test_specification.py"


rule render_table:
    """The appendix table of a data set's specifications."""
    input:
        files=lambda w: column_files(w.study, w.table),
    output:
        **{kind: f"results/{{study}}/tables/{{table}}.{kind}" for kind in TABLE_FORMATS},
    log:
        "results/logs/render_table/{study}/{table}.log",
    benchmark:
        "results/benchmarks/render_table/{study}/{table}.tsv"
    wildcard_constraints:
        study="datasets",
        table=one_of(TABLES),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=job("render_table", lambda w: {"columns": columns_of(w.study, w.table)}),
    script:
        "../../scripts/render_table.py"
