"""No p-value moves unless its method's revision does."""

import json

import pytest
import revisions
import sklearn
from helpers import ROOT

from misspec.methods.procedure import method_of
from misspec.methods.table import METHODS
from misspec.models.table import FAMILIES

RECORD = json.loads(revisions.RECORD.read_text())
ADVICE = (
    "If that is meant, raise the revision, and run `make test-long` and benchmarks/revisions.py."
)
GROW_TREES = {"absorbed", "gravity_squared", "ties_5", "long"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore")
def test_the_recorded_numbers_still_come_out(method):
    assert RECORD[method]["revision"] == method_of(method).revision, "Run benchmarks/revisions.py."
    designs = revisions.DESIGNS.keys() - (GROW_TREES if method == "adaptive" else set())
    assert_unmoved(method, designs)


@pytest.mark.skipif(
    f"scikit-learn=={sklearn.__version__}" not in (ROOT / "envs/requirements.txt").read_text(),
    reason="other versions of scikit-learn grow other trees",
)
@pytest.mark.filterwarnings("ignore")
def test_they_still_come_out_where_trees_learn_a_direction():
    assert_unmoved("adaptive", GROW_TREES)


def assert_unmoved(method, designs):
    recorded = RECORD[method]
    found = {design: revisions.numbers_of(method, design) for design in designs}
    moved = {d: (recorded[d], n) for d, n in found.items() if revisions.has_moved(n, recorded[d])}
    assert not moved, ADVICE


def test_every_family_has_a_recorded_design():
    assert FAMILIES.keys() - revisions.DESIGNS.keys() == {"gaussian"}
    assert "ols" in revisions.DESIGNS
