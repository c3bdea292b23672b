"""The ablation benchmark really turns each part off, and the docs have a row for each."""

import ablation
import numpy as np
import pytest
from helpers import ROOT

from misspec import InputError
from misspec.methods.adaptive.catalogue import WEIGHTS


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", ablation.PARTS)
def test_turning_a_part_off_changes_the_numbers(name):
    part = ablation.PARTS[name]

    def differs(rep):
        try:
            on, off = (
                ablation.tested(part.design, rep, part.method, p) for p in ({}, part.patches)
            )
        except InputError:
            return False
        return not np.array_equal([on.statistic, *on.draws], [off.statistic, *off.draws])

    assert any(map(differs, range(10)))


def test_every_family_and_part_is_in_the_table():
    table = (ROOT / "docs" / "ablation.md").read_text().replace("`", "")
    assert WEIGHTS.keys() <= ablation.FAMILIES.keys()
    assert [
        n for n, part in ablation.PARTS.items() if f"| {n} | {part.design} |" not in table
    ] == []
