"""Which stored files a test reads. This file stays cheap to import, for the Snakefile."""

from misspec.methods.table import METHODS


def fit_files(theta_from: str = "all") -> dict[str, str]:
    """Relative to the data set's folder."""
    return {"theta": f"theta-{theta_from}.json", "moments": f"moments-{theta_from}.parquet"}


def files_before_learning(method: str, theta_from: str) -> dict[str, str]:
    if not METHODS[method].splits:
        return fit_files()
    return {**fit_files(theta_from), "split": "split.parquet"}
