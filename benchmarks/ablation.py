"""Each correction and each family of directions, turned off in turn.

    python benchmarks/ablation.py [--only REGEX] [--design SET/NAME] [--reps N]

It prints the table in docs/ablation.md. Both sides see the same data and the same draws, so `z` is
McNemar's statistic for the difference. `--design` tries the chosen parts on another design.
"""

import argparse
import re
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from misspec import InputError
from misspec.dependence.base import Dependence
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.methods.adaptive import catalogue, draws, index_shrinkage
from misspec.methods.base import Method
from misspec.methods.procedure import run_test
from misspec.settings import Settings
from misspec.structure.stage import settled_fit


@dataclass(frozen=True)
class Part:
    # The design is one that needs the part, as SET/NAME.
    design: str
    # These values, by their place under `misspec`, turn the part off.
    patches: dict[str, Any]
    reps: int = 200
    method: str = "adaptive"


def adaptive(design: str, place: str, value: Any, reps: int = 200) -> Part:
    return Part(design, {f"methods.adaptive.{place}": value}, reps)


def family(name: str, design: str, reps: int = 100) -> Part:
    return adaptive(design, "catalogue.WEIGHTS", catalogue.WEIGHTS | {name: 0}, reps)


def diffuse(name: str, design: str) -> Part:
    weights = catalogue.DIFFUSE_WEIGHTS | {name: 0}
    return adaptive(design, "bayes_factor.DIFFUSE_WEIGHTS", weights, 100)


def unshrunk(fit: Any, index: Any, *rest: Any) -> Any:
    return index, index_shrinkage.shrunken_index(fit, index, *rest)[1]


def by_row(working: Any, starts: Any, correct: Any = draws._leverage_corrected) -> Any:
    return correct(working, starts[:1])


def nothing(*given: Any) -> None:
    return None


CORRECTIONS = {
    "Variance standardisation": adaptive(
        "ablation/fanning_square", "working.variance_function", nothing, 100
    ),
    "Floor on the fitted spread": adaptive(
        "ablation/null_quiet_half", "working.SPREAD_FLOOR", 0, 600
    ),
    "One-step feasible GLS": adaptive(
        "ablation/null_fanning_200x20", "feasible_gls.NEGLIGIBLE_BIAS", np.inf
    ),
    "Ridge shrinkage of the index": adaptive(
        "field/dense_logit_400x100", "features.shrunken_index", unshrunk, 150
    ),
    "Second-order bias correction": adaptive(
        "ablation/null_skewed_80x20", "bias_correction.NEGLIGIBLE_BIAS", np.inf, 400
    ),
    "Logarithms of skewed covariates": adaptive(
        "ablation/product_of_logs", "features.SKEWED", np.inf, 100
    ),
    "Tracing derived columns": adaptive(
        "ablation/product_beside_powers", "features.without_derived", list
    ),
    "HC2": adaptive("ablation/null_skewed_80x20", "draws.unfitted", np.ones_like, 100),
    "CR2 in place of HC2": adaptive(
        "ablation/null_cluster_level", "draws._leverage_corrected", by_row, 300
    ),
    "Leverage of absorbed effects": Part(
        "ablation/null_crossed_effects",
        {"numerics.effects.Effects.leverage_of": lambda self, factors: 0 * self.root},
    ),
    "Leverage in one equation of several": adaptive(
        "ablation/null_crowded_cox", "draws.unfitted", np.ones_like, 600
    ),
    "Restoring each draw's norm": adaptive(
        "ablation/small_link",
        "draws._restored_norms",
        lambda inside, *_: np.ones(inside.shape[1]),
        400,
    ),
    "Parametric bootstrap": adaptive(
        "field/small_logit_square", "draws._can_draw_outcomes", nothing, 400
    ),
    "Leverage in the parametric bootstrap": adaptive(
        "ablation/null_logit_160x32", "draws.unfitted", np.ones_like, 300
    ),
    "A third own variance, against none": adaptive(
        "ablation/square_within_clusters", "scoring.OWN_VARIANCE_SHARE", 0, 100
    ),
    "A third own variance, against all": adaptive(
        "ablation/small_square", "scoring.OWN_VARIANCE_SHARE", 1
    ),
    "Making up a variance's shortfall": adaptive(
        "ablation/null_lognormal", "draws.SHORTFALL_SHARES", (0, 0), 600
    ),
    "Less of it with few carriers": adaptive("ablation/heavy_square", "draws.FEW_CARRIERS", 0, 400),
    "Satterthwaite's degrees for a pool": adaptive(
        "ablation/correlated_cube",
        "bayes_factor._satterthwaite",
        lambda totals, n: (1.0 * n, 1.0 * n),
    ),
    "Narrower priors for few rows": adaptive(
        "ablation/small_link", "bayes_factor.NARROWING_ROWS", 0, 400
    ),
    "Fewer columns for few rows": adaptive(
        "ablation/small_triple", "catalogue.FEWEST_COLUMNS", 1000
    ),
    "Priors for one covariate": Part(
        "field/slight_logit_square",
        {
            "methods.adaptive.catalogue.ONE_COVARIATE_WEIGHTS": {},
            "methods.adaptive.catalogue.ONE_COVARIATE_SMOOTH_SHARES": catalogue.SMOOTH_SHARES,
        },
        500,
    ),
    "Less prior on time": adaptive("ablation/square_in_time", "catalogue.TIME_SHARE", 1.0, 500),
    "More prior on excluded instruments": adaptive(
        "ablation/square_in_instrument", "catalogue.EXCLUDED_SHARE", 1 / 3, 400
    ),
    "AR(1) carry-over": Part(
        "ablation/null_persistent", {"dependence.serial.Serial.pieces": Dependence.pieces}
    ),
    "Refitting under a power variance": Part(
        "structures/gravity_bend", {"models.power_variance.WIDE_MEANS": np.inf}, 60
    ),
    "The grouped model for ties": Part(
        "structures/null_ties_5", {"models.survival.NEGLIGIBLE_BIAS": np.inf}, 100
    ),
    "Blocks of rows": Part(
        "structures/null_order_strong", {"dependence.correlation.FOUND_PVALUE": -1}, 100
    ),
    "Dealing two-way cells": Part(
        "structures/null_gravity_two_way",
        {"dependence.two_way.TwoWay.search_pieces": Dependence.search_pieces},
        400,
    ),
    "Floor on the two-way variance": Part(
        "classes/null_hard_12_by_12_clusters", {"dependence.two_way.FLOOR": 1e-3}, 400, "ocsvm"
    ),
    "Projecting on look-alike columns": Part(
        "ablation/null_wide_lookalikes",
        {"models.wide._predictors_of_directions": lambda *given: np.empty(0, dtype=int)},
    ),
}
FAMILIES = {
    "omitted": family("omitted", "ablation/omitted_factor"),
    "implied": family("implied", "structures/second_lag"),
    "curvature": family("curvature", "arena/side_quadratic"),
    "local": family("local", "shapes/tail_jump"),
    "waves": family("waves", "shapes/fast_wave"),
    "jumps": family("jumps", "field/step_in_instrument"),
    "outer_squares": family("outer_squares", "ablation/wide_square", 60),
    "link": family("link", "arena/index_quadratic"),
    "link_local": family("link_local", "ablation/link_step", 300),
    "link_waves": family("link_waves", "arena/index_wave"),
    "noisy_link": family("noisy_link", "field/dense_logit_400x100", 40),
    "slopes": family("slopes", "ablation/varying_slopes"),
    "radius": family("radius", "arena/radial"),
    "products": family("products", "arena/interaction"),
    "surfaces": family("surfaces", "shapes/checkerboard"),
    "pair_waves": family("pair_waves", "shapes/diagonal_wave"),
    "triples": family("triples", "shapes/three_way"),
    "corners": family("corners", "arena/corner"),
    "quadruples": family("quadruples", "shapes/four_way"),
    "learner": adaptive(
        "ablation/ripples", "search.WEIGHTS", catalogue.WEIGHTS | {"learner": 0}, 60
    ),
    "All squares": diffuse("curvature", "ablation/all_squares"),
    "All products": diffuse("products", "shapes/hidden_index"),
}
PARTS = CORRECTIONS | FAMILIES


def tested(design: str, rep: int, method: str, patches: dict[str, Any]) -> Method:
    group, name = design.split("/")
    draw = import_module(f"designs.{group}").DESIGNS[name]
    given = draw(np.random.default_rng([zlib.crc32(design.encode()), rep]))
    with ExitStack() as stack:
        for place, value in patches.items():
            stack.enter_context(mock.patch(f"misspec.{place}", value))
        model = build_model(Request.of(given["model"], given["data"], **given))
        test = run_test(method, model, settled_fit(model), Settings(n_boot=99, seed=rep))
        # The numbers are computed when first read, which must be while the part is off.
        assert test.pvalue > 0
    return test


def rejections(rep: int, name: str, design: str) -> list[bool]:
    """With the part and without it, or nothing if the data set is refused."""
    warnings.simplefilter("ignore")
    part = PARTS[name]
    try:
        return [tested(design, rep, part.method, off).pvalue <= 0.05 for off in ({}, part.patches)]
    except InputError:
        return []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="")
    parser.add_argument("--design")
    parser.add_argument("--reps", type=int)
    given = parser.parse_args()
    print("| Part | Design | Runs | With | Without | z |\n| --- | --- | --: | --: | --: | --: |")
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in filter(partial(re.search, given.only), PARTS):
            design, reps = given.design or PARTS[name].design, given.reps or PARTS[name].reps
            runs = pool.map(partial(rejections, name=name, design=design), range(reps), chunksize=5)
            on, off = np.array([pair for pair in runs if pair], dtype=float).T
            z = np.sum(off - on) / np.sqrt(max(np.sum(off != on), 1))
            cells = f"`{design}`", len(on), f"{on.mean():.3f}", f"{off.mean():.3f}", f"{z:.1f}"
            label = f"`{name}`" if name in catalogue.WEIGHTS else name
            print(f"| {label}", *cells, sep=" | ", end=" |\n", flush=True)


if __name__ == "__main__":
    main()
