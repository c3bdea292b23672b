"""No p-value moves unless its method's revision does."""

import json

import pytest
import revisions
import sklearn
from helpers import ROOT

from misspec.models.table import FAMILIES

RECORD = json.loads(revisions.RECORD.read_text())
ADVICE = (
    "If that is meant, raise the revision, and run `make test-long` and benchmarks/revisions.py."
)
GROW_TREES = {
    "adaptive": {"absorbed", "gravity_squared", "ties_5", "long", "predicted_clusters"}
} | {
    name: set(revisions.SECTIONS[name].designs)
    for name in ("adaptive in batches", "gap", "gap in batches")
}


@pytest.mark.parametrize("name", revisions.SECTIONS)
@pytest.mark.filterwarnings("ignore")
def test_the_recorded_numbers_still_come_out(name):
    section = revisions.SECTIONS[name]
    assert RECORD[name]["revision"] == section.revision, "Run benchmarks/revisions.py."
    assert_unmoved(name, section.designs.keys() - GROW_TREES.get(name, set()))


@pytest.mark.skipif(
    f"scikit-learn=={sklearn.__version__}" not in (ROOT / "envs/requirements.txt").read_text(),
    reason="other versions of scikit-learn grow other trees",
)
@pytest.mark.parametrize("name", GROW_TREES)
@pytest.mark.filterwarnings("ignore")
def test_they_still_come_out_where_trees_learn_a_direction(name):
    assert_unmoved(name, GROW_TREES[name])


def assert_unmoved(name, designs):
    recorded = RECORD[name]
    found = {design: revisions.SECTIONS[name].numbers_of(design) for design in designs}
    moved = {d: (recorded[d], n) for d, n in found.items() if revisions.has_moved(n, recorded[d])}
    assert not moved, ADVICE


def test_every_family_has_a_recorded_design():
    assert FAMILIES.keys() - revisions.DESIGNS.keys() == {"gaussian"}
    assert "ols" in revisions.DESIGNS
