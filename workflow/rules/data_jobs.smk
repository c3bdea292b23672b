# What each job of a real-data study reads, and the settings that it depends on.

from contextlib import suppress
from types import SimpleNamespace

from misspec.methods.table import DEFAULT_METHOD
from misspec.tables.partitions import find_partitions
from misspec.simulation.grids import chunk_names
from misspec.study.paths import REPAIR_FILES, TEST_FILES, files_before_learning, fit_files

MIRRORED = {"wine": "wine-quality.csv", "students": "students-dropout.csv"}
DATA = "results/{study}/data/{dataset}"
NOT_OF_THE_MODEL = {"methods", "repair", "effects", "tolerance", "power", "files_per_job"}
NOT_OF_THE_MODEL |= {"specifications"}
OF_THE_SOURCE = {"file", "statsmodels", "uci", "read"}
STORED_COPIES = 1.5
OF_A_COLUMN = {"name", "label", "cluster", "weights", "counts", "absorb", "subset", "repair"}


def dataset_of(wildcards):
    return CONFIG.datasets_of(wildcards.study)[wildcards.dataset]


def table_params_of(study, name):
    """Where a data set's rows come from."""
    table = CONFIG.tables_of(study)[table_of(name)]
    download = CONFIG.download.model_dump() | {"mirror": CONFIG.uci_mirror}
    return {
        "dataset": table.model_dump(include=OF_THE_SOURCE),
        "download": download if table.uci else {},
    }


def further_of(dataset):
    if not (dataset.power and dataset.power.departure):
        return []
    from misspec.study.sources import further_columns

    return further_columns(dataset.power.departure, dataset.formula)


def model_of(dataset):
    return dataset.model_dump(exclude=NOT_OF_THE_MODEL | OF_THE_SOURCE)


def model_params(wildcards):
    """A specification rests on the table's sources, and not on the stored table. That changes
    whenever another specification needs one more column."""
    dataset = dataset_of(wildcards)
    if dataset.name not in SPECIFICATIONS:
        return {"dataset": model_of(dataset)}
    table = {**table_params_of(wildcards.study, dataset.name), "further": further_of(dataset)}
    reader = code_digest(ROOT / "scripts" / "fetch_dataset.py")
    return {"dataset": model_of(dataset), "shared_table": {**table, "code": reader}}


def memory_for(is_repair=False):
    """What the stored table says that its model needs. Reading and writing the fit copy it."""

    def megabytes(wildcards, input, attempt):
        from misspec.numerics.memory import FIXED_BYTES
        from misspec.tables.store import read_parquet_record

        # Until the inputs exist, this tells Snakemake to ask again.
        stored = input.size_mb
        table = DATA.format(study=wildcards.study, dataset=table_of(wildcards.dataset))
        test, repair = 0, 0
        if (path := Path(table, "data.parquet")).is_file():
            record = read_parquet_record(path)
            part = record.get("parts", {}).get(wildcards.dataset, record)
            test, repair = part.get("bytes", (0, 0))
        needed = FIXED_BYTES + STORED_COPIES * test + is_repair * repair
        return int(attempt * (500 + needed / 1e6 + 3 * stored))

    return megabytes


def loaded_models(wildcards):
    tested = CONFIG.tables_of(wildcards.study)[wildcards.dataset].tested
    return [one for one in tested if not is_in_batches(wildcards.study, one.name)]


def fetch_params(wildcards):
    models = [model_of(one) | {"further": further_of(one)} for one in loaded_models(wildcards)]
    return {**table_params_of(wildcards.study, wildcards.dataset), "models": models}


def fetch_inputs(wildcards):
    """A model that is given as code says which columns it needs."""
    table = CONFIG.tables_of(wildcards.study)[wildcards.dataset]
    code = [source_files(one)["model"] for one in loaded_models(wildcards) if one.model]
    return source_files(table) | {"model": list(dict.fromkeys(code))}


def specification_params(wildcards):
    own = SimpleNamespace(**dict(wildcards), method=DEFAULT_METHOD)
    dataset = dataset_of(wildcards)
    return {**model_params(wildcards), **bootstrap_params(own), "effects": dataset.effects}


def specification_inputs(wildcards):
    learner = CONFIG.tests_of(wildcards.study).learner
    return model_inputs(wildcards) | ({"learner": file_of(learner)} if learner else {})


def loaded_specifications(is_repaired):
    datasets = CONFIG.datasets_of("datasets")
    loaded = (name for name in SPECIFICATIONS if not is_in_batches("datasets", name))
    return [name for name in loaded if datasets[name].repair == is_repaired]


def columns_of(study, table):
    """What the table says of each specification, beside its results."""
    given = CONFIG.tables_of(study)[table]
    return [
        {"folder": tested.name, **own.model_dump(include=OF_A_COLUMN)}
        for own, tested in zip(given.specifications, given.tested)
    ]


def column_files(study, table):
    files = []
    for column in columns_of(study, table):
        folder = DATA.format(study=study, dataset=column["folder"])
        files += [f"{folder}/{TEST_FILES[key]}" for key in ("theta", "bootstrap")]
        files += [f"{folder}/repair/repair.json"] if column["repair"] else []
    return files


def table_files(study):
    tables = TABLES if study == "datasets" else []
    return [f"results/{study}/tables/{name}.{kind}" for name in tables for kind in TABLE_FORMATS]


def split_params(wildcards):
    share = CONFIG.tests_of(wildcards.study).train_share
    return {"train_share": share, "seed": CONFIG.seed}


def test_params(wildcards):
    """The settings that a test uses before its bootstrap."""
    used = {"seed", "kernel", "bandwidth", "nu", "standardize"}
    if METHODS[wildcards.method].splits:
        used |= {"train_share", "theta_from", "ridge"}
    settings = CONFIG.settings_of(wildcards.study).model_dump(include=used)
    return {"test": settings, "learner": learner_of(wildcards)}


def statistic_params(wildcards):
    is_named = CONFIG.is_named(wildcards.study, wildcards.dataset, wildcards.method)
    # The default test has one form, whether it is named or not.
    is_named = is_named and not METHODS[wildcards.method].explains
    return {**test_params(wildcards), "is_named": is_named}


def bootstrap_params(wildcards):
    settings = CONFIG.settings_of(wildcards.study).model_dump(include={"n_boot", "multiplier"})
    tolerance = dataset_of(wildcards).tolerance if METHODS[wildcards.method].explains else None
    before = statistic_params(wildcards)
    return {**before, "test": {**before["test"], **settings}, "tolerance": tolerance}


def power_params(wildcards):
    asked = dataset_of(wildcards).power.model_dump(include={"departure", "inference"})
    test = {"test": bootstrap_params(wildcards)["test"], "learner": learner_of(wildcards)}
    return {**model_params(wildcards), **test, **asked}


def power_chunks(study, dataset, method):
    power = CONFIG.datasets_of(study)[dataset].power
    folder = DATA.format(study=study, dataset=dataset)
    names = chunk_names(power.replications, power.chunk_size)
    return [f"{folder}/{method}/power/{name}.parquet" for name in names]


def powered(study):
    datasets = CONFIG.datasets_of(study).items()
    return {name: dataset.power.methods if dataset.power else [] for name, dataset in datasets}


def repeat_params(wildcards):
    count = CONFIG.tests_of(wildcards.study).repeated_splits
    return {**model_params(wildcards), **statistic_params(wildcards), "count": count}


def repair_params(wildcards):
    settings = CONFIG.settings_of(wildcards.study).model_dump(include={"seed", "n_boot"})
    return {**model_params(wildcards), "test": settings, "effects": dataset_of(wildcards).effects}


def repaired(study):
    return [name for name, dataset in CONFIG.datasets_of(study).items() if dataset.repair]


def learner_of(wildcards):
    takes_one = METHODS[wildcards.method].takes_learner
    return CONFIG.tests_of(wildcards.study).learner if takes_one else None


def source_files(dataset):
    files = {"file": dataset.file, "model": dataset.model and file_of(dataset.model)}
    if dataset.uci and CONFIG.uci_mirror:
        files["mirror"] = str(Path(CONFIG.uci_mirror) / MIRRORED[dataset.uci])
    files = {name: str(Path(path).expanduser()) for name, path in files.items() if path}
    with suppress(InputError):
        if dataset.file and not Path(files["file"]).is_file():
            partitions = find_partitions(Path(files["file"]))
            files["file"] = list(map(str, partitions.files)) if partitions else files["file"]
    return files


def source_paths(dataset):
    given = source_files(dataset).values()
    return [path for one in given for path in ([one] if isinstance(one, str) else one)]


def configured_sources():
    datasets = (dataset for s in DATA_STUDIES for dataset in CONFIG.datasets_of(s).values())
    code = [CONFIG.tests_of(study).learner for study in DATA_STUDIES]
    code += [design for study in SIMULATIONS for design in getattr(CONFIG, study).designs.values()]
    files = [path for dataset in datasets for path in source_paths(dataset)]
    return [*map(Path, [*files, *map(file_of, filter(None, code)), *workflow.configfiles])]


def stored_table(study, dataset):
    return f"{DATA.format(study=study, dataset=table_of(dataset))}/data.parquet"


def model_inputs(wildcards):
    folder = DATA.format(**dict(wildcards))
    files = {"data": stored_table(wildcards.study, wildcards.dataset)}
    if wildcards.dataset in SPECIFICATIONS:
        files = {"data": ancient(files["data"]), **source_files(dataset_of(wildcards))}
    if wildcards.get("rows") == "train":
        files["split"] = f"{folder}/split.parquet"
    return files


def fit_inputs(wildcards):
    folder = DATA.format(**dict(wildcards))
    return {key: f"{folder}/{name}" for key, name in fit_files().items()}


def repeat_inputs(wildcards):
    """Only where each split has a θ of its own is the model built again."""
    refits = test_params(wildcards)["test"].get("theta_from") == "train"
    return fit_inputs(wildcards) | (model_inputs(wildcards) if refits else {})


def learner_input(wildcards):
    return {"learner": file_of(learner)} if (learner := learner_of(wildcards)) else {}


def inputs_before_learning(study, dataset, method):
    folder = DATA.format(study=study, dataset=dataset)
    names = files_before_learning(method, CONFIG.tests_of(study).theta_from)
    return {key: f"{folder}/{name}" for key, name in names.items()}


def test_inputs(wildcards):
    files = inputs_before_learning(**dict(wildcards))
    if METHODS[wildcards.method].learns:
        files["direction"] = (
            f"{DATA.format(**dict(wildcards))}/{wildcards.method}/direction.parquet"
        )
    return files


def methods_of(study):
    names = CONFIG.datasets_of(study)
    return {name: CONFIG.methods_of(study, name, is_in_batches(study, name)) for name in names}


def data_files(study):
    """Every intermediate file of a real-data study."""
    files = []
    for dataset, methods in methods_of(study).items():
        if is_in_batches(study, dataset):
            files += summed_files(study, dataset, methods)
            continue
        folder = DATA.format(study=study, dataset=dataset)
        files += [stored_table(study, dataset), *(f"{folder}/{n}" for n in fit_files().values())]
        for method in methods:
            names = ["statistic.json", "contributions.parquet"]
            names += ["bootstrap.json", "draws.parquet", "replay.parquet"]
            if METHODS[method].learns:
                names += ["direction.parquet"]
                names += ["splits.parquet"] if dataset not in SPECIFICATIONS else []
            files += [f"{folder}/{method}/{name}" for name in names]
            files += inputs_before_learning(study, dataset, method).values()
        for method in powered(study)[dataset]:
            files += [*power_chunks(study, dataset, method), f"{folder}/{method}/power.json"]
        if dataset in repaired(study):
            files += [f"{folder}/repair/{name}" for name in REPAIR_FILES.values()]
    return list(dict.fromkeys(files))
