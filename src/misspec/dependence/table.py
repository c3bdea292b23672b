"""Every kind of dependence, by the labels that declare it."""

from collections.abc import Mapping

from misspec.dependence.base import Dependence
from misspec.dependence.clusters import MIN_CLUSTERS, Clusters
from misspec.dependence.independent import Independent
from misspec.dependence.serial import Serial
from misspec.dependence.spatial import Patches
from misspec.dependence.survey import Survey
from misspec.dependence.two_way import TwoWay
from misspec.numerics.arrays import Ints, is_nested

SCHEMES: dict[tuple[str, ...], type[Dependence]] = {
    (): Independent,
    ("cluster",): Clusters,
    ("cluster", "second_cluster"): TwoWay,
    ("cluster", "stratum", "stratum_units"): Survey,
    ("patch",): Patches,
    ("block", "series", "time"): Serial,
}
LABELS = sorted({name for names in SCHEMES for name in names})


def dependence_of(rows: int, labels: Mapping[str, Ints] | None = None) -> Dependence:
    labels = labels or {}
    return SCHEMES[tuple(sorted(labels))](rows, labels)


def crossed(own: Dependence, found: Dependence) -> Dependence | None:
    """A scheme that allows for both, if there is one."""
    if own.is_rowwise:
        return found
    coarse, fine = sorted((own.unit, found.unit), key=lambda codes: codes.max())
    if isinstance(own, TwoWay) or coarse.max() + 1 < MIN_CLUSTERS:
        return None
    labels = {} if is_nested(fine, coarse) else {"second_cluster": fine}
    return dependence_of(own.rows, {"cluster": coarse, **labels})
