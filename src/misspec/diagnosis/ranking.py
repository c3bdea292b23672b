"""Ranking what the search found, without saying the same thing twice."""

from dataclasses import replace

import numpy as np

from misspec.diagnosis.curves import residual_curves
from misspec.diagnosis.directions import SIMPLE_FAMILIES, Direction, best_directions, values_of
from misspec.diagnosis.findings import Finding
from misspec.diagnosis.gap.measure import Gauge
from misspec.diagnosis.overall import overall_first
from misspec.diagnosis.prediction_wording import PredictionWording
from misspec.diagnosis.wording import Wording
from misspec.methods.adaptive.bayes_factor import subjects_of
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY
from misspec.methods.adaptive.features import DIFFUSE, FIRST_VARIABLE, INDEX, LEARNER
from misspec.methods.adaptive.predicted import GROUPS
from misspec.methods.adaptive.search import JointSearch, SearchResult
from misspec.numerics.arrays import Floats

MAX_FINDINGS = 6
MAX_CANDIDATES = 30
SIGNIFICANT, REPORTED_PVALUE = 0.05, 0.1
UNNAMED = (DIFFUSE, LEARNER)
INDEX_LIKENESS, LIKENESS_ROWS = 0.9, 5000
# The best of many names fits by luck too, so it must lead the index by this much chi-square.
NAMING_MARGIN = 2
# A subgroup of a found variable may have so much less log evidence, and a variable so much less
# than a fault of all the predictions.
NARROWING_MARGIN, PLACE_MARGIN = 2.5, 2.0
# A variable goes before its product if it explains this share of what the product does.
PART_SHARE = 0.6
# Shares that differ by less than this factor leave the order to the evidence.
CLEARLY_LARGER = 1.5
UNCENTRED_FAMILIES, MAIN_EFFECT_SHARE = ("surfaces", "pair_waves", "corners"), 0.6
# Given the findings above it, a finding must keep this score, and this share of its own.
MIN_FRESH_SCORE, MIN_FRESH_SHARE = 2.5, 0.5


def rank_findings(
    result: SearchResult, joint: JointSearch, gauge: Gauge
) -> tuple[list[Finding], Floats | None]:
    """The strongest finding always comes back, so that a near miss can be examined too. With the
    findings come their directions on all rows, unless there are too many."""
    strongest = np.argsort(-result.by_key, kind="stable")[:MAX_CANDIDATES].tolist()

    def pvalue_of(place: int) -> float:
        return joint.adjusted_pvalue(result.by_key[place])

    pvalues = {place: pvalue_of(place) for place in strongest}
    order = [place for place in strongest if pvalues[place] <= REPORTED_PVALUE] or strongest[:1]
    # A name is worth more to the reader than "a learner found something".
    order.sort(key=lambda place: (pvalues[place] > SIGNIFICANT, result.keys[place] in UNNAMED))
    if result.search.fit.traits.is_fixed:
        narrower = _narrower_subgroup(result, _named_near(result, order[0], strongest), strongest)
        pvalues[narrower], order[0] = pvalues[order[0]], narrower
    leader, stand_in = order[0], _named_instead(result, order[0], strongest)
    order = _main_effect_first(result, list(dict.fromkeys([stand_in, *order])))
    order = _part_before_product(result, order, pvalues, gauge)
    search = result.search
    simple: dict[int, Direction] = {}
    if search.fit.traits.is_fixed:
        simple, order = overall_first(result, order, lambda p: pvalue_of(p) <= SIGNIFICANT, gauge)
        pvalues |= {place: pvalue_of(place) for place in simple}
    words = (PredictionWording if search.fit.traits.is_fixed else Wording)(search)
    finder = words.finder

    findings: list[Finding] = []
    leading: list[Direction] = []
    earlier_values: list[Floats] = []
    earlier_scores: list[float] = []
    for place in order:
        key = int(result.keys[place])
        directions = [simple[place]] if place in simple else best_directions(result, key)
        vectors = finder.unit_vectors(values_of(search, directions, finder.rows))
        # The significant finding stays, behind a stand-in that is not.
        is_needed = place == leader and pvalues[stand_in] > SIGNIFICANT >= pvalues[leader]
        best = directions[0]
        if earlier_values and not (
            is_needed or _is_fresh(vectors[0], best.z, earlier_values, earlier_scores)
        ):
            continue
        if place not in simple:
            earlier_values += list(vectors)
            earlier_scores += [direction.z for direction in directions]
        leading += [best] if not findings or pvalues[place] <= SIGNIFICANT else []
        subjects = subjects_of(key)
        axis, curves = residual_curves(result, subjects, best.family, best.position)
        finder.aim(vectors[0], best.z)
        finding, terms = words.describe(subjects, best.family, best.position)
        if any(finding.label == earlier.label for earlier in findings):
            continue
        finding = replace(finding, subgroup=words.subgroup_of(finding))
        values = gauge.values_of(terms) if terms else values_of(search, [best], gauge.rows)
        share = gauge.share(values, is_finding=pvalues[place] <= SIGNIFICANT)
        findings.append(
            replace(finding, pvalue=pvalues[place], axis=axis, curves=curves, share=share)
        )
        if len(findings) == MAX_FINDINGS:
            break
    findings = findings[: len(simple)] + _largest_first(findings[len(simple) :])
    return findings, values_of(search, leading, gauge.rows) if gauge.is_whole else None


def _largest_first(findings: list[Finding]) -> list[Finding]:
    """Among significant findings that name variables, one that explains clearly more moves up."""
    ranked: list[Finding] = []
    for finding in findings:
        place, size = len(ranked), finding.share or 0
        is_named = finding.variables and finding.kind != LEARNER_FAMILY
        can_move = is_named and finding.pvalue <= SIGNIFICANT
        while place and can_move and size > CLEARLY_LARGER * (ranked[place - 1].share or 0):
            place -= 1
        ranked.insert(place, finding)
    return ranked


def _part_before_product(
    result: SearchResult, order: list[int], pvalues: dict[int, float], gauge: Gauge
) -> list[int]:
    """A product can have more evidence than its own variable, yet explain little more. If it went
    first, it would hide that variable as collinear. A plain product keeps its place: where its
    variables are correlated, the square of either is collinear with it. So does a subgroup."""
    if best_directions(result, int(result.keys[order[0]]))[0].family.name in ("products", *GROUPS):
        return order

    def share(place: int) -> float:
        best = best_directions(result, int(result.keys[place]))[:1]
        return gauge.share(values_of(result.search, best, gauge.rows))

    parts = [s for s in subjects_of(int(result.keys[order[0]])) if s >= FIRST_VARIABLE]
    for place in order[1:]:
        is_part = result.keys[place] in parts and pvalues[place] <= SIGNIFICANT
        if is_part and share(place) > PART_SHARE * share(order[0]):
            return list(dict.fromkeys([place, *order]))
    return order


def _named_near(result: SearchResult, leader: int, places: list[int]) -> int:
    """An error in many rows also shifts the mean, which has far more prior weight."""
    near = (p for p in places if result.by_key[p] >= result.by_key[leader] - PLACE_MARGIN)
    return next((p for p in near if _names_variables(int(result.keys[p]))), leader)


def _names_variables(key: int) -> bool:
    return min(subjects_of(key), default=0) >= FIRST_VARIABLE


def _narrower_subgroup(result: SearchResult, leader: int, places: list[int]) -> int:
    """The prior favours one variable, for the sake of power. Once that is found, a subgroup inside
    it needs less evidence to be its description, and keeps its p-value."""
    own = subjects_of(int(result.keys[leader]))
    for place in places if len(own) == 1 and own[0] >= FIRST_VARIABLE else ():
        key = int(result.keys[place])
        if result.by_key[place] < result.by_key[leader] - NARROWING_MARGIN:
            break
        is_inside = {*own} < {*subjects_of(key)} and INDEX not in subjects_of(key)
        if is_inside and best_directions(result, key)[0].family.name in GROUPS:
            return place
    return leader


def _named_instead(result: SearchResult, leader: int, places: list[int]) -> int:
    """Where covariates are correlated, the index's shapes mimic a variable's or a product's, and
    have far more prior weight. A name says more, so it leads if it fits better."""
    features, key = result.search.working.features, int(result.keys[leader])
    named = [p for p in places if _names_variables(int(result.keys[p]))]
    if INDEX not in subjects_of(key) or features.index is None or not named:
        return leader
    fits = {place: best_directions(result, int(result.keys[place]))[0] for place in named}
    best = best_directions(result, key)[0]
    # Where the index takes few values, its fast waves can mimic any variable.
    link, is_far_fetched = best.z**2, best.family.name == "link_waves"
    values = features.values[:, -LIKENESS_ROWS:]
    likeness = np.abs(values[: len(features.plain)] @ values[features.index.row]) / values.shape[1]
    # An index that is nearly one variable cannot be told from it.
    twin = features.plain[int(likeness.argmax())].subject if likeness.max() >= INDEX_LIKENESS else 0
    for place in named:
        is_twin = key == INDEX and result.keys[place] == twin
        is_simple = fits[place].family.name in SIMPLE_FAMILIES
        needed = link - max(3, 0.2 * link) if is_twin or is_far_fetched else link + NAMING_MARGIN
        if fits[place].z ** 2 >= needed and (is_simple or is_twin):
            return place
    return leader


def _main_effect_first(result: SearchResult, order: list[int]) -> list[int]:
    """These products contain their variables' own shapes. If one of those has most of the
    evidence it goes first, and the product stays only for what it adds."""
    key, evidence = int(result.keys[order[0]]), result.by_key[order[0]]
    if best_directions(result, key)[0].family.name in UNCENTRED_FAMILIES and evidence > 0:
        for place in order[1:]:
            is_strong = result.by_key[place] > MAIN_EFFECT_SHARE * evidence
            if is_strong and result.keys[place] in subjects_of(key):
                return [place, *(other for other in order if other != place)]
    return order


def _is_fresh(values: Floats, z: float, earlier: list[Floats], scores: list[float]) -> bool:
    basis = np.array(earlier).T
    slopes = np.linalg.lstsq(basis.T @ basis, values @ basis, rcond=0.05**2)[0]
    left = (z - slopes @ scores) * np.sign(z)
    spread = max(float(np.linalg.norm(values - basis @ slopes)), 0.2)
    return bool(left > MIN_FRESH_SHARE * abs(z) and left / spread > MIN_FRESH_SCORE)
