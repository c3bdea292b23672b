"""Relations that every source and family must keep. `make conformance` runs them all."""

import os
import re
import zlib

import numpy as np
import pandas as pd
import pytest
from fitters import FITTERS, OUTCOMES, by_formula, table

from misspec import InputError, MomentModel, power_analysis, repair, spec_test
from misspec.intake.table import SOURCES
from misspec.models.table import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore")
ENTRIES = [(source, family) for source, fitter in FITTERS.items() for family in fitter.families]
BLAME = re.compile("changed|line up|reproduce")
TABLES = {
    "plain": lambda d: d,
    "subset": lambda d: d[d.v > -1],
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated_index": lambda d: d.set_axis(d.index % 7),
    "missing": lambda d: d.assign(x=d.x.mask(d.v > 1.5)),
    "spaces": lambda d: d.rename(columns={"x": "my x"}),
    "categories": lambda d: d.astype({"g": "category"}),
    "objects": lambda d: d.astype({"g": object}),
}


def cases(*others):
    """Every entry with each of the others. By default, a seeded sixth of them."""
    every = [(*entry, other) for entry in ENTRIES for other in others]
    if os.environ.get("MISSPEC_CONFORMANCE") != "all":
        every = [case for case in every if zlib.crc32(repr(case).encode()) % 6 == 0]
    return pytest.mark.parametrize(("source", "family", "other"), every)


def run(arguments, family, **options):
    method = "adaptive" if FAMILIES[family].has_several_residuals else "ocsvm"
    return spec_test(**{"method": method, "n_boot": 19, **arguments, **options})


def assert_same(theirs, ours):
    assert (theirs.nobs, sorted(theirs.covariates)) == (ours.nobs, sorted(ours.covariates))
    assert theirs.statistic == pytest.approx(ours.statistic, rel=2e-3, abs=2e-3)
    assert not BLAME.search(" ".join(theirs.notes + theirs.warnings))


def test_every_source_and_family_is_covered():
    assert (FITTERS.keys(), OUTCOMES.keys()) == (SOURCES.keys(), FAMILIES.keys())


@cases(*TABLES)
def test_a_fit_gives_what_our_formula_gives_on_a_plain_table(source, family, other):
    data = TABLES[other](table(family))
    plain = data.dropna().reset_index(drop=True).astype({"g": str})
    theirs = run(FITTERS[source].fit(data, family), family)
    assert_same(theirs, run(by_formula(plain, family), family))


@pytest.mark.parametrize("source", [name for name in FITTERS if FITTERS[name].counting])
def test_weights_that_count_rows_give_what_the_repeated_rows_give(source):
    family, options = FITTERS[source].counting
    data = table(family)
    theirs = run(FITTERS[source].fit(data, family, **options(data)), family)
    assert_same(theirs, run(by_formula(data.loc[data.index.repeat(data.k)], family), family))


@cases("labelled", "renumbered")
def test_a_column_gives_one_result_however_it_is_passed(source, family, other):
    whole = table(family)
    data = whole[whole.v > -1]
    data = data if other == "labelled" else data.reset_index(drop=True)
    arguments = FITTERS[source].fit(data, family)
    expected = run(by_formula(data, family), family, cluster="firm", extra=["day"])
    by_value = {"cluster": data.firm.to_numpy(), "extra": {"day": data.day.to_numpy()}}
    assert_same(run(arguments, family, **by_value), expected)
    named = {"cluster": "firm", "extra": ["day"]}
    for options in (
        named,
        {"cluster": data.firm, "extra": data[["day"]]},
        {"cluster": whole.firm, "extra": whole[["day"]]},
        *([] if "data" in arguments else [{"data": whole, **named}]),
    ):
        try:
            assert_same(run(arguments, family, **options), expected)
        except InputError as error:
            assert re.search("no labels|no column", str(error))


@cases("x", "z")
def test_a_bend_is_named_and_its_term_evaluates_in_that_package(source, family, other):
    data, fitter = table(family, bent=other), FITTERS[source]
    first = spec_test(**fitter.fit(data, family), n_boot=99).findings[0]
    assert (first.pvalue, first.variables) == (0.01, [other])
    has_formula = fitter.has_formula and (source, family) != ("glum", "gamma")
    mended = (fitter.fit if has_formula else by_formula)(data, family, first.term)
    assert len(run(mended, family).theta) > len(run(by_formula(data, family), family).theta)


@cases("plain", "subset", "missing", "spaces")
def test_a_fit_is_repaired_as_its_formula_is_or_refused(source, family, other):
    data = TABLES[other](table(family, bent="z", n=300))
    arguments = FITTERS[source].fit(data, family)
    model, is_fed = arguments.pop("model"), arguments.pop("y", None) is not None
    if is_fed or not FITTERS[source].has_formula:
        with pytest.raises(InputError, match=r"`repair` covers|no formula to repair"):
            repair(model, **arguments)
        return
    theirs = repair(model, **arguments, n_boot=99)
    ours = repair(by_formula(data, family)["model"], data.dropna(), family=family, n_boot=99)
    assert any("z" in step.change for step in theirs.steps)
    np.testing.assert_allclose(theirs.predict(data), ours.predict(data), rtol=1e-4, atol=1e-6)


@cases("plain", "missing")
def test_a_bend_has_a_size_and_the_same_bounds_from_every_source(source, family, other):
    data = TABLES[other](table(family, bent="z"))
    result = spec_test(**FITTERS[source].fit(data, family), n_boot=99)
    gap, ours = result.gap, spec_test(**by_formula(data.dropna(), family), n_boot=99).gap
    assert max(finding.size or 0 for finding in result.findings) > gap.low > 0
    assert gap.low == pytest.approx(ours.low, rel=0.15)
    assert gap.high == pytest.approx(ours.high, rel=0.05)


@cases("simulated")
def test_a_departure_is_found_in_outcomes_simulated_from_a_fit(source, family, other):
    arguments = FITTERS[source].fit(table(family), family)
    if isinstance(arguments["model"], MomentModel):
        with pytest.raises(InputError, match="no outcome to simulate"):
            power_analysis(**arguments)
        return
    options = {"departure": "1.5 * np.cos(2 * z)", "replications": 19, "n_boot": 19, "cores": 1}
    found = power_analysis(**arguments, **options)
    assert found.size < 0.3 < 0.6 < found.power


@pytest.mark.parametrize("family", [name for name in FAMILIES if FAMILIES[name].predicted])
def test_predictions_that_miss_a_bend_are_rejected_on_any_table(family):
    data = table(family, bent="z", n=800)
    flat = {"quantile": data.y.median()}.get(family, data.y.mean())
    if FAMILIES[family].predicted == "multinomial":
        flat = data.y.value_counts(normalize=True).sort_index().to_numpy()
    values = pd.DataFrame(np.outer(np.ones(len(data)), flat)).add_prefix("p")
    data, options = data.join(values), {"predictions": list(values), "n_boot": 99}
    expected = spec_test(**by_formula(data, family), **options)
    assert ["z"] in [finding.variables for finding in expected.findings]
    for other in ("repeated_index", "categories", "objects"):
        assert_same(spec_test(**by_formula(TABLES[other](data), family), **options), expected)
