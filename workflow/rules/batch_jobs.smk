# What each job of a table in batches reads, and the settings that it depends on.

from itertools import count

from misspec.tables.store import read_parquet_record


def find_tables_in_batches():
    """A mistake is left for the check before the run, which names all of them."""
    found = {}
    for name in CONFIG.datasets_of("datasets"):
        with suppress(InputError, OSError):
            found[name] = CONFIG.partitions_of("datasets", name)
    return {name: partitions for name, partitions in found.items() if partitions}


SURVEY_MB_PER_COLUMN = 12
IN_BATCHES = find_tables_in_batches()
GROUPS = {
    name: partitions.groups(CONFIG.datasets_of("datasets")[name].files_per_job)
    for name, partitions in IN_BATCHES.items()
}


def is_in_batches(study, dataset):
    return study == "datasets" and dataset in IN_BATCHES


def table_params(wildcards):
    dataset = dataset_of(wildcards).model_dump(exclude=NOT_OF_THE_MODEL)
    return {"dataset": dataset, "seed": CONFIG.seed, "files": IN_BATCHES[wildcards.dataset].digest}


def summed_params(wildcards):
    return {**table_params(wildcards), **test_params(wildcards)}


def drawn_params(wildcards):
    drawn = bootstrap_params(wildcards)
    return {**table_params(wildcards), "test": drawn["test"], "is_named": drawn["is_named"]}


def described_params(wildcards):
    return {**table_params(wildcards), **bootstrap_params(wildcards)}


def survey_memory(wildcards, attempt):
    """A survey holds a few copies of its sample, in the columns that the formula may mean."""
    columns = 0
    with suppress(InputError):
        columns = IN_BATCHES[wildcards.dataset].shape(0, dataset_of(wildcards).formula)[1]
    return attempt * (2000 + SURVEY_MB_PER_COLUMN * columns)


def sample_memory(wildcards, input, attempt):
    """Beside the surveys, it holds the model on the sample, with its factors spelled out."""
    from misspec.intake.formula.matrices import MAX_COLUMNS
    from misspec.numerics.memory import bytes_for
    from misspec.partitioned.survey import LEVEL_ROWS, SAMPLE_ROWS

    # Until the inputs exist, this tells Snakemake to ask again.
    input.size_mb
    records = list(map(read_parquet_record, filter(Path.is_file, map(Path, input.surveys))))
    levels = len({level for record in records for level in record.get("levels", ())})
    columns = levels
    for record in records:
        # A group of files may lack some of the levels.
        share = (1 + len(record.get("levels", ()))) / (1 + levels)
        columns = max(columns, record.get("added_columns", 0) / share)
    needed = bytes_for(SAMPLE_ROWS + LEVEL_ROWS * levels, min(columns, MAX_COLUMNS))
    return survey_memory(wildcards, attempt) + int(attempt * needed / 1e6)


def survey_inputs(wildcards):
    """A large file spans groups. The first takes its checksum, and the others follow that one."""
    files, groups = IN_BATCHES[wildcards.dataset].files, GROUPS[wildcards.dataset]
    pieces = groups[wildcards.group]
    found = {"files": [str(files[k]) for piece in pieces if not piece.part for k in piece.files]}
    if pieces[0].part:
        group = (pieces[0].number - pieces[0].part) // len(next(iter(groups.values())))
        found["earlier"] = by_group(wildcards, "survey")[group]
    return found


def by_group(wildcards, step):
    folder = DATA.format(**dict(wildcards))
    return [f"{folder}/{step}/{group}.parquet" for group in GROUPS[wildcards["dataset"]]]


def residual_sums(study, dataset, method):
    place = {"study": study, "dataset": dataset}
    return by_group(place, f"{method}/residuals") if METHODS[method].explains else []


def step_before(wildcards):
    return f"{DATA.format(**dict(wildcards))}/fit/{int(wildcards.step) - 1 or 'start'}.parquet"


def last_step(wildcards):
    for step in count(1):
        path = checkpoints.update_theta.get(**dict(wildcards), step=str(step)).output["fit"]
        if read_parquet_record(Path(path))["is_final"]:
            return path


def summed_files(study, dataset, methods):
    """The files that the report and the audit read."""
    place = {"study": study, "dataset": dataset}
    names, files = ["data.parquet", "fit.parquet", "theta-all.json"], []
    for method in methods:
        names += [f"{method}/{name}.json" for name in ("statistic", "bootstrap")]
        names += [
            f"{method}/{n}.parquet" for n in ("direction", "contributions", "draws", "replay")
        ]
        files += [*by_group(place, f"{method}/scores"), *residual_sums(**place, method=method)]
    return [*(f"{DATA.format(**place)}/{name}" for name in names), *files]
