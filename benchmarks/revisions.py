"""The numbers that each method's present `revision` gives, over every class of model.

    python benchmarks/revisions.py

records them in `revisions.json`, which the tests compare with. It adds new designs, but replaces a
method's numbers only once that method's revision has been raised.
"""

import json
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from designs import arena, classes, field, long, many, shapes, structures
from designs.parts import Arguments, Draw, Rng

from misspec import spec_test
from misspec.errors import Refusal
from misspec.methods.procedure import method_of
from misspec.methods.table import METHODS
from misspec.simulation.family_designs import draw_family_design
from misspec.simulation.grids import FAMILIES

RECORD = Path(__file__).with_suffix(".json")
DRAWS = 99
# Single precision rounds differently on other processors, which can move one draw past the data.
TOLERANCES = {"statistic": 3e-3, "mean_draw": 3e-3, "pvalue": 1.5 / (DRAWS + 1)}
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
}


def numbers_of(method: str, design: str) -> Numbers | None:
    """None if the method does not cover the design."""
    arguments = DESIGNS[design](np.random.default_rng(zlib.crc32(design.encode())))
    try:
        result = spec_test(**arguments, method=method, inference="bootstrap", n_boot=DRAWS)
    except Refusal:
        return None
    assert result.null_draws is not None
    # The statistics have very different units, so both are given in standard deviations of a draw.
    unit = result.null_draws.std()
    found = result.statistic / unit, result.null_draws.mean() / unit, result.pvalue
    numbers = dict(zip(TOLERANCES, found, strict=True))
    if "analytic" in METHODS[method].inferences:
        numbers["analytic"] = spec_test(**arguments, method=method).pvalue
    return {name: round(float(value), 5) for name, value in numbers.items()}


def has_moved(now: Numbers | None, then: Numbers | None) -> bool:
    if now is None or then is None:
        return now != then
    return any(abs(now[name] - then[name]) > TOLERANCES.get(name, 1e-4) for name in then)


def main() -> None:
    warnings.simplefilter("ignore")
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for method in METHODS:
        revision = method_of(method).revision
        if record.get(method, {}).get("revision", 0) < revision:
            record[method] = {"revision": revision}
        for design in DESIGNS.keys() - record[method].keys():
            record[method][design] = numbers_of(method, design)
    methods = (
        f' "{method}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(own[key])}' for key in ["revision", *DESIGNS])
        + "\n }"
        for method, own in record.items()
    )
    RECORD.write_text("{\n" + ",\n".join(methods) + "\n}\n")


if __name__ == "__main__":
    main()
