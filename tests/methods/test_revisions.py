"""No p-value moves unless its method's revision does."""

import json

import pytest
import revisions

from misspec.methods.procedure import method_of
from misspec.methods.table import METHODS
from misspec.models.table import FAMILIES

RECORD = json.loads(revisions.RECORD.read_text())
ADVICE = "If that is meant, raise the method's revision and run benchmarks/revisions.py."


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore")
def test_the_recorded_numbers_still_come_out(method):
    recorded = RECORD[method]
    assert recorded["revision"] == method_of(method).revision, "Run benchmarks/revisions.py."
    found = {design: revisions.numbers_of(method, design) for design in revisions.DESIGNS}
    moved = {d: (recorded[d], n) for d, n in found.items() if revisions.has_moved(n, recorded[d])}
    assert not moved, ADVICE


def test_every_family_has_a_recorded_design():
    assert FAMILIES.keys() - revisions.DESIGNS.keys() == {"gaussian"}
    assert "ols" in revisions.DESIGNS
