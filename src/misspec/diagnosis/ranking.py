"""Ranking what the search found, without saying the same thing twice."""

from dataclasses import dataclass

import numpy as np

from misspec.diagnosis.curves import residual_curves
from misspec.diagnosis.findings import Finding
from misspec.diagnosis.wording import Wording
from misspec.methods.adaptive.catalogue import Family
from misspec.methods.adaptive.evidence import subjects_of
from misspec.methods.adaptive.search import Joint, Outcome
from misspec.methods.adaptive.sources import DIFFUSE, INDEX, LEARNER, SVM
from misspec.numerics.arrays import Floats, take
from misspec.numerics.projection import Projection, scale_rows

MAX_FINDINGS = 6
MAX_CANDIDATES = 30
REPORTED_PVALUE = 0.1
UNNAMED = (DIFFUSE, LEARNER, SVM)
SIMPLE_FAMILIES = ("omitted", "curvature", "products")
OVERLAP_ROWS = slice(-5000, None)
INDEX_LIKENESS = 0.9
UNCENTRED_FAMILIES, MAIN_EFFECT_SHARE = ("surfaces", "pair_waves", "corners"), 0.6
DIRECTIONS_PER_FINDING = 4
# Given the findings above it, a finding must keep this score, and this share of its own.
MIN_FRESH_SCORE, MIN_FRESH_SHARE = 2.5, 0.5


@dataclass(frozen=True)
class _Direction:
    family: Family
    position: int
    z: float


def rank_findings(outcome: Outcome, joint: Joint) -> list[Finding]:
    """The strongest finding always comes back, so that a near miss can be examined too."""
    order = np.argsort(-outcome.by_key, kind="stable")[:MAX_CANDIDATES].tolist()
    pvalues = {place: joint.adjusted_pvalue(outcome.by_key[place]) for place in order}
    order = [place for place in order if pvalues[place] <= REPORTED_PVALUE] or order[:1]
    # A name is worth more to the reader than "a learner found something".
    order.sort(key=lambda place: (pvalues[place] > 0.05, outcome.keys[place] in UNNAMED))
    order = _main_effect_first(outcome, _variable_before_link(outcome, order))

    working = outcome.search.working
    projection = working.fit.moments.projection(working.factor, OVERLAP_ROWS)
    words = Wording(outcome.search)
    findings: list[Finding] = []
    earlier_values: list[Floats] = []
    earlier_scores: list[float] = []
    for place in order:
        key = int(outcome.keys[place])
        directions = _best_directions(outcome, key)
        if len(order) > 1:
            values = _unit_vectors(outcome, directions, projection)
            if findings and not _is_fresh(
                values[0], directions[0].z, earlier_values, earlier_scores
            ):
                continue
            earlier_values += list(values)
            earlier_scores += [direction.z for direction in directions]
        best = directions[0]
        subjects = subjects_of(key)
        axis, curves = residual_curves(outcome, subjects, best.family, best.position)
        wording = words.describe(subjects, best.family, best.position)
        findings.append(Finding(**wording, pvalue=pvalues[place], axis=axis, curves=curves))
        if len(findings) == MAX_FINDINGS:
            break
    return findings


def _variable_before_link(outcome: Outcome, order: list[int]) -> list[int]:
    """An index that is nearly one variable cannot be told from it, and the name says more."""
    sources, keys = outcome.search.working.sources, outcome.keys[order].tolist()
    if keys[0] != INDEX or sources.index is None:
        return order
    values = sources.values[:, OVERLAP_ROWS]
    likeness = np.abs(values[: len(sources.plain)] @ values[sources.index.row]) / values.shape[1]
    subject = sources.plain[int(likeness.argmax())].subject
    if likeness.max() < INDEX_LIKENESS or subject not in keys:
        return order
    place = order[keys.index(subject)]
    link = outcome.by_key[order[0]]
    if outcome.by_key[place] < link - max(3, 0.2 * link):
        return order
    return [place, *(other for other in order if other != place)]


def _main_effect_first(outcome: Outcome, order: list[int]) -> list[int]:
    """These products contain their variables' own shapes. If one of those has most of the
    evidence it goes first, and the product stays only for what it adds."""
    key, evidence = int(outcome.keys[order[0]]), outcome.by_key[order[0]]
    if _best_directions(outcome, key)[0].family.name in UNCENTRED_FAMILIES and evidence > 0:
        for place in order[1:]:
            is_strong = outcome.by_key[place] > MAIN_EFFECT_SHARE * evidence
            if is_strong and outcome.keys[place] in subjects_of(key):
                return [place, *(other for other in order if other != place)]
    return order


def _best_directions(outcome: Outcome, key: int) -> list[_Direction]:
    z = {scored.family.name: scored.scores.z for scored in outcome.scored}
    weighted = [
        (part.log_weight[j], part.family, int(part.direction[j]))
        for part in outcome.evidence
        for j in np.flatnonzero(part.key == key)
    ]
    weighted.sort(key=lambda entry: -_with_simplicity(entry[0], entry[1]))
    return [
        _Direction(family, position, float(z[family.name][position]))
        for _, family, position in weighted[:DIRECTIONS_PER_FINDING]
    ]


def _with_simplicity(log_weight: float, family: Family) -> float:
    """Only for the wording: a jump or a wave is named where it clearly beats a simple term."""
    return log_weight + (max(3, 0.2 * log_weight) if family.name in SIMPLE_FAMILIES else 0)


def _unit_vectors(outcome: Outcome, directions: list[_Direction], projection: Projection) -> Floats:
    """Projected and normalised on some rows, so that products are correlations of scores."""
    search, rows = outcome.search, OVERLAP_ROWS
    values = np.vstack([search.values(d.family, np.array([d.position]), rows) for d in directions])
    scaled = scale_rows(values.T, take(search.working.scale, rows))
    projected = projection.of_direction(scaled)
    return (projected / (np.linalg.norm(projected, axis=0) + 1e-300)).T


def _is_fresh(values: Floats, z: float, earlier: list[Floats], scores: list[float]) -> bool:
    basis = np.array(earlier).T
    slopes = np.linalg.lstsq(basis, values, rcond=0.05)[0]
    left = (z - slopes @ scores) * np.sign(z)
    spread = max(float(np.linalg.norm(values - basis @ slopes)), 0.2)
    return bool(left > MIN_FRESH_SHARE * abs(z) and left / spread > MIN_FRESH_SCORE)
