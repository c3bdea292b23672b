"""Every kind of dependence, by the labels that declare it."""

from collections.abc import Mapping

from misspec.dependence.base import Dependence
from misspec.dependence.clusters import Clusters
from misspec.dependence.independent import Independent
from misspec.dependence.serial import Serial
from misspec.dependence.spatial import Patches
from misspec.dependence.two_way import TwoWay
from misspec.numerics.arrays import Ints

SCHEMES: dict[tuple[str, ...], type[Dependence]] = {
    (): Independent,
    ("cluster",): Clusters,
    ("cluster", "second_cluster"): TwoWay,
    ("patch",): Patches,
    ("block", "series", "time"): Serial,
}
LABELS = sorted({name for names in SCHEMES for name in names})


def dependence_of(rows: int, labels: Mapping[str, Ints] | None = None) -> Dependence:
    labels = labels or {}
    return SCHEMES[tuple(sorted(labels))](rows, labels)
