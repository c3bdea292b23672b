"""A finished search as plain numbers, and its recomputation from them.

Stored results of every later release are recomputed here, so this file may gain keys but must
keep the meaning of those it has. It uses none of the search's choices: no catalogue, prior,
learner or random stream. `results/README.md` has the formulas.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from misspec.dependence.pieces import by_unit
from misspec.methods.adaptive.bayes_factor import DRAWS, MAX_LOG_RATIO
from misspec.methods.adaptive.draws import Draws
from misspec.methods.adaptive.later_draws import stored_rounds
from misspec.methods.adaptive.search import SearchResult
from misspec.methods.adaptive.shapes import Products
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, blocks
from misspec.tables.store import Arrays

# So many directions × rows are held at a time.
BLOCK_CELLS = 2**22
# The stored files call a feature a source.
SHAPE_KEYS = ("kind", "source", "centre", "rate")


def record_search(result: SearchResult) -> Arrays:
    working, shapes, draws = result.search.working, result.search.shapes, result.drawn_residuals
    ones = np.ones(len(working.order))
    # Draws are stored on the scale of the projected residuals, which the audit computes itself.
    unit = draws.spread
    given = draws.pieces
    pieces = given.matrix[: given.drawn] if given else by_unit(draws.unit, draws.term)
    return {
        "order": working.order,
        "factor": ones if working.factor is None else working.factor,
        "scale": ones if working.scale is None else working.scale,
        "shift": working.fit.moments.residual - result.search.fit.moments.residual[working.order],
        "sources": working.features.values,
        **{f"shape_{name}": values for name, values in zip(SHAPE_KEYS, shapes.table, strict=True)},
        **_directions(result, unit),
        **record_hypotheses(result),
        "piece_values": pieces.data * unit,
        "piece_numbers": pieces.indices,
        "piece_starts": pieces.indptr,
        **record_draws(draws),
    }


def record_draws(draws: Draws) -> Arrays:
    first = {"multipliers": draws.multipliers[:, DRAWS], "sizes": draws.sizes[DRAWS]}
    return first | (draws.later.record() if draws.later else {})


def _directions(result: SearchResult, unit: float) -> Arrays:
    """The live ones, in the order of `contributions.parquet`."""
    width = max(scored.family.factors.shape[1] for scored in result.scored)
    parts, ready = [], [np.empty((0, len(result.search.working.order)), dtype=np.float32)]
    for scored in result.scored:
        family, scores, live = scored.family, scored.scores, scored.scores.live
        factors = np.full((live.sum(), width), -1)
        if family.values is None:
            factors[:, : family.factors.shape[1]] = family.factors[live]
        else:
            ready.append(family.values()[live])
        scaled = {name: getattr(scores, name)[live] * unit**2 for name in ("variance", "floor")}
        parts.append({"factors": factors, **scaled, "own": scores.own[live]})
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {**joined, "learned": np.vstack(ready)}


def record_hypotheses(result: SearchResult) -> Arrays:
    places, start = {}, 0
    for scored in result.scored:
        live = scored.scores.live
        places[scored.family.name] = np.where(live, start + np.cumsum(live) - 1, -1)
        start += int(live.sum())
    members, shares, slope, offset = [], [], [], []
    for part in result.bayes_factors:
        for j in np.flatnonzero(np.isfinite(part.hypotheses.offset)):
            chosen = places[part.family.name][part.hypotheses.members[j]]
            members.append(chosen[chosen >= 0])
            own = part.hypotheses.shares
            shares.append((np.ones(len(chosen)) if own is None else own)[chosen >= 0])
            slope.append(part.hypotheses.slope[j])
            offset.append(part.hypotheses.offset[j])
    return {
        "members": np.concatenate(members),
        "member_shares": np.concatenate(shares).astype(np.float32),
        "member_starts": np.cumsum([0, *map(len, members)]),
        "slope": np.array(slope),
        "offset": np.array(offset),
        "largest_log_ratio": np.array(MAX_LOG_RATIO),
    }


def replay_search(fit: Fit, stored: Arrays) -> tuple[float, Floats, Floats]:
    """The statistic, each direction's score, and the draws."""
    moments = fit.moments.take(stored["order"])
    projection = moments.projection(stored["factor"])
    residual = projection.of_residual((moments.residual + stored["shift"]) * stored["factor"])
    to_units = sparse.csc_array(
        (stored["piece_values"], stored["piece_numbers"], stored["piece_starts"]),
        shape=(len(stored["multipliers"]), len(residual)),
    )
    z = np.empty(len(stored["factors"]))
    terms = np.empty((len(z), to_units.shape[0]), dtype=np.float32)
    for chosen, values in _values(stored):
        projected = projection.of_direction(values.T)
        z[chosen] = residual @ projected / np.sqrt(stored["variance"][chosen])
        terms[chosen] = (to_units @ projected).T / np.sqrt(stored["floor"][chosen, None])
    return replay_rounds(z, terms, stored["own"], stored)


def replay_rounds(
    z: Floats, terms: Floats, own: Floats, stored: Arrays
) -> tuple[float, Floats, Floats]:
    """As `replay_search`, from the scores, and their terms over the root of their floors."""
    rounds = []
    for multipliers in (m.astype(np.float32) for m in stored_rounds(stored)):
        drawn = terms @ multipliers
        if own.any():
            drawn /= np.sqrt(1 + own[:, None].astype(np.float32) * (terms**2 @ multipliers**2))
        rounds.append(_mixture(np.column_stack([z.astype(np.float32), drawn]), stored))
    return rounds[0][0], z, np.concatenate([draws for _, draws in rounds])


def _mixture(z: Floats, stored: Arrays) -> tuple[float, Floats]:
    """The statistic and the draws, from directions × (the data, then the draws)."""
    # Only format 2 has one-sided directions.
    squares, one_sided = z**2, stored.get("one_sided", np.zeros(len(z), dtype=bool))
    squares[one_sided] = np.where(z[one_sided] > 0, squares[one_sided] + 2 * np.log(2), 0)
    members = sparse.csr_array(
        (stored["member_shares"], stored["members"], stored["member_starts"]),
        shape=(len(stored["slope"]), len(z)),
    )
    log_ratios = stored["offset"][:, None] + stored["slope"][:, None] * (members @ squares)
    draws = logsumexp(log_ratios[:, 1:].clip(max=stored["largest_log_ratio"]), axis=0)
    return float(logsumexp(log_ratios[:, 0])), draws


def _values(stored: Arrays) -> Iterator[tuple[np.ndarray, Floats]]:
    """Directions × rows, scaled, a few at a time and with their positions."""
    factors, size = stored["factors"], BLOCK_CELLS // len(stored["order"])
    shapes = [stored[f"shape_{name}"] for name in SHAPE_KEYS]
    counts = (factors >= 0).sum(axis=1)
    for count in np.unique(counts):
        positions = np.flatnonzero(counts == count)
        for block in blocks(len(positions), size):
            if count == 0:
                values = stored["learned"][block].astype(float)
            else:
                evaluate = Products(stored["sources"], factors[positions[block], :count], *shapes)
                values = evaluate(slice(None)) * stored["scale"]
            yield positions[block], values
