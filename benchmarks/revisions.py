"""The numbers that each method's present `revision` gives, over every class of model, for fixed
predictions and for tables in batches; and the gaps that `GAP_REVISION` gives.

    python benchmarks/revisions.py

records them in `revisions.json`, which the tests compare with. It adds new designs, but replaces a
method's numbers only once that method's revision has been raised.
"""

import json
import tempfile
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from designs import arena, classes, field, gaps, long, many, predictions, shapes, structures
from designs.parts import Arguments, Draw, Rng

from misspec import spec_test
from misspec.diagnosis.gap.replay import GAP_REVISION
from misspec.errors import Refusal
from misspec.methods.procedure import method_of
from misspec.methods.table import METHODS
from misspec.partitioned.method import summed_test
from misspec.simulation.family_designs import draw_family_design
from misspec.simulation.grids import FAMILIES

RECORD = Path(__file__).with_suffix(".json")
DRAWS = 99
# Single precision rounds differently on other processors, which can move one draw past the data.
TOLERANCES = {"statistic": 3e-3, "mean_draw": 3e-3, "pvalue": 1.5 / (DRAWS + 1), "analytic": 1e-4}
TOLERANCES |= dict.fromkeys(("low", "estimate", "log_high"), 5e-3)
Numbers = dict[str, float]


def changed(draw: Draw, **options: object) -> Draw:
    return lambda rng: draw(rng) | options


def cloglog(rng: Rng) -> Arguments:
    return arena.binary(lambda x: -np.expm1(-np.exp(x[:, 0])), n=300)(rng) | {"family": "cloglog"}


DESIGNS: dict[str, Draw] = {
    **{name: partial(draw_family_design, f"{name}_null", n=200, q=3) for name in FAMILIES},
    "cloglog": cloglog,
    "poisson_on_events": changed(field.DESIGNS["null_dense_logit_100x16"], family="poisson"),
    "poisson_on_rare_events": changed(arena.binary(lambda x: 0.1 + 0 * x[:, 0]), family="poisson"),
    "theta_from_train": changed(
        partial(draw_family_design, "negbin_null", n=200, q=3), theta_from="train", train_share=0.5
    ),
    "absorbed": classes.DESIGNS["null_absorbed"],
    "absorbed_counts": classes.DESIGNS["null_hard_overdispersed_panel"],
    "crossed_effects": classes.DESIGNS["null_hard_crossed_effects"],
    "two_way": classes.DESIGNS["null_hard_two_way_skewed"],
    "serial": classes.DESIGNS["null_hard_series_skewed"],
    "lagged_outcome": classes.DESIGNS["null_hard_lagged_outcome"],
    **{
        name: structures.DESIGNS[f"null_{name}"]
        for name in (
            "gravity_squared",
            "ties_5",
            "map_near",
            "order_strong",
            "time_probit",
            "staggered",
        )
    },
    "mixed": classes.DESIGNS["null_mixed"],
    "gee": classes.DESIGNS["null_gee_probit"],
    "no_intercept": arena.DESIGNS["null_no_intercept"],
    "crowded_logit": field.DESIGNS["null_dense_logit_100x16"],
    "crowded_skewed": field.DESIGNS["null_crowded_skewed"],
    "weighted_logit": field.DESIGNS["null_weighted_logit"],
    "one_covariate": field.DESIGNS["small_logit_square"],
    "leverage": shapes.DESIGNS["null_leverage_fanning"],
    "many_fanning": many.DESIGNS["null_fanning"],
    "long": long.DESIGNS["null_skewed_fanning_25000"],
    **{
        f"predicted_{name}": predictions.DESIGNS[f"null_{name}"]
        for name in ("small", "few_claims", "few_costs", "classes", "quantile", "clusters", "time")
    },
}
BENT: dict[str, Draw] = {
    name: partial(gaps.Design(gaps.SETTINGS[name], gaps.SHAPES["square"], 0.4).draw, rows=600)
    for name in ("linear", "logit", "counts", "clusters", "fixed_effects", "serial", "multinomial")
} | {"predicted": predictions.DESIGNS["older_on_plus"]}
IN_BATCHES: dict[str, Draw] = {
    name: partial(gaps.Design(gaps.SETTINGS[name], gaps.SHAPES["square"], 0.05).draw, rows=4000)
    for name in ("linear", "logit", "counts", "clusters")
} | {"predicted": predictions.DESIGNS["null_risk"]}


def _drawn(designs: dict[str, Draw], name: str) -> Arguments:
    return designs[name](np.random.default_rng(zlib.crc32(name.encode())))


def _rounded(numbers: dict[str, float]) -> Numbers:
    return {name: round(float(value), 5) for name, value in numbers.items()}


def _of_test(method: str, arguments: Arguments) -> Numbers | None:
    """None if the method does not cover the design."""
    try:
        result = spec_test(**arguments, method=method, inference="bootstrap", n_boot=DRAWS)
    except Refusal:
        return None
    assert result.null_draws is not None
    # The statistics have very different units, so both are given in standard deviations of a draw.
    unit = result.null_draws.std()
    numbers = {"statistic": result.statistic / unit, "mean_draw": result.null_draws.mean() / unit}
    # A withheld p-value is recorded as -1.
    numbers["pvalue"] = -1 if result.pvalue is None else result.pvalue
    if "analytic" in METHODS[method].inferences:
        numbers["analytic"] = spec_test(**arguments, method=method).pvalue
    return _rounded(numbers)


def _of_gap(arguments: Arguments) -> Numbers:
    gap = spec_test(**arguments, n_boot=DRAWS).gap
    assert gap is not None
    shares = {"low": gap.low / gap.high, "estimate": gap.estimate / gap.high}
    return _rounded(shares | {"log_high": np.log(gap.high)})


def _in_files(
    measure: Callable[[Arguments], Numbers | None], arguments: Arguments
) -> Numbers | None:
    if "predictions" in arguments:
        data = arguments["data"].assign(predicted=arguments["predictions"])
        arguments = arguments | {"data": data, "predictions": "predicted"}
    with tempfile.TemporaryDirectory() as folder:
        for part in (0, 1):
            arguments["data"][part::2].to_parquet(Path(folder, f"{part}.parquet"), index=False)
        return measure(arguments | {"data": folder, "partitioned": True})


@dataclass(frozen=True)
class Section:
    """Numbers that may move only with this revision."""

    revision: int | list[int]
    designs: dict[str, Draw]
    measure: Callable[[Arguments], Numbers | None]

    def numbers_of(self, design: str) -> Numbers | None:
        return self.measure(_drawn(self.designs, design))


SECTIONS = {
    **{m: Section(method_of(m).revision, DESIGNS, partial(_of_test, m)) for m in METHODS},
    **{
        f"{m} in batches": Section(
            summed_test(m).revision, IN_BATCHES, partial(_in_files, partial(_of_test, m))
        )
        for m in METHODS
        if METHODS[m].in_batches
    },
    # The gap is measured along the directions that the adaptive test found.
    "gap": Section([GAP_REVISION, method_of("adaptive").revision], BENT, _of_gap),
    "gap in batches": Section(
        [GAP_REVISION, summed_test("adaptive").revision], IN_BATCHES, partial(_in_files, _of_gap)
    ),
}


def has_moved(now: Numbers | None, then: Numbers | None) -> bool:
    if now is None or then is None:
        return now != then
    return any(abs(now[name] - then[name]) > TOLERANCES[name] for name in then)


def main() -> None:
    warnings.simplefilter("ignore")
    record, lines = json.loads(RECORD.read_text()), []
    for name, section in SECTIONS.items():
        own = record.get(name, {})
        own = own if own.get("revision") == section.revision else {"revision": section.revision}
        own |= {
            design: section.numbers_of(design) for design in section.designs.keys() - own.keys()
        }
        rows = (f'  "{key}": {json.dumps(own[key])}' for key in ["revision", *section.designs])
        lines.append(f' "{name}": {{\n' + ",\n".join(rows) + "\n }")
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
