"""The fit's part of a verdict, as `FitSummary` reads it and a study stores it."""

from dataclasses import asdict

from misspec.diagnosis.checks.table import Checked
from misspec.diagnosis.verdict import Record
from misspec.models.fit import About, Fit


def fit_record(
    fit: Fit, checked: Checked, about: About | None = None, **counts: int | None
) -> Record:
    """Where the `fit` is that of a table's sample, `about` and the `counts` are the table's."""
    sample = fit.sample
    own = {
        "nobs": len(sample),
        "n_dropped": sample.n_dropped,
        "n_clusters": sample.dependence.n_clusters,
    }
    return {
        "theta": fit.theta,
        "about": asdict(about or fit.about),
        "traits": asdict(fit.traits),
        "covariates": [variable.name for variable in (*sample.covariates.variables, *sample.outer)],
        **own | counts,
        **asdict(checked),
    }
