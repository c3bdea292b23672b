"""Whether counts vary as much, and are zero as often, as their law says."""

import numpy as np
from scipy.special import bdtr, bdtrc, gammainc, gammaincc, pdtr, pdtrc

from misspec.diagnosis.checks.residuals import ADVISED_PVALUE, Counts, Residuals
from misspec.diagnosis.findings import Check
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import leverage_in

# Smaller ratios of variances, or of zeros, get no advice.
NOTABLE_RATIO = 1.1
# Below this many expected zeros, their number is taken as Poisson.
FEW_ZEROS = 5
# A count is far out if its tail has this chance. Their number gets this share of the level.
FAR, FAR_SHARE = 0.005, 0.1


def check_dispersion(given: Residuals) -> Check | None:
    """Dean and Lawless's score. A negative binomial has fitted its own dispersion."""
    counts = given.counts
    if counts is None or given.law == "negbin" or (counts.alpha == -1).all():
        return None
    variance, spare = counts.variance, 1 - given.leverage
    # The weights keep a few large means from deciding it.
    mass = counts.weights / (1 + variance) * (counts.alpha > -1)
    terms, own = mass * counts.excess(given.leverage), spare * (1 + counts.alpha)
    second = np.sum(own * 2 * (mass * variance) ** 2)
    third = np.sum(own * spare * mass**3 * variance**2 * (8 * variance + 4))
    slack = float(mass @ (variance * (given.leverage - given.projection.leverage).clip(min=0)))
    pvalue = _pvalue(given, terms, second, third / second**1.5, slack)
    pvalue = min(pvalue / (1 - FAR_SHARE), _far_counts(given, counts) / FAR_SHARE, 1)
    ratio = max(1 + float(terms.sum() / (mass @ (variance * spare))), 0.0)
    other = (
        "a negative binomial (family 'negbin')"
        if given.law == "poisson"
        else "a beta-binomial model"
    )
    errors = given.fit.sample.dependence.robust_errors
    advice = f"That calls for {errors}, or {other}."
    advice = advice if ratio > 1 else "The usual standard errors are too wide: use robust ones."
    summary = f"The counts' variance is {ratio:.2f} times what the model allows."
    return _check(given, pvalue, ratio, summary, advice, terms)


def _far_counts(given: Residuals, counts: Counts) -> float:
    """The p-value of so many counts lying far out in their own law. Under clusters the score is
    studentised by a few huge terms, and cannot grow. These terms are bounded."""
    seen, mean = counts.seen, counts.mean
    if given.law == "binomial":
        trials = (-1 / counts.alpha).round().astype(int)
        below, above = bdtr(seen, trials, mean / trials), bdtrc(seen - 1, trials, mean / trials)
    else:
        below, above = pdtr(seen, mean), np.where(seen > 0, pdtrc(seen - 1, mean), 1)
    terms = counts.weights * ((np.minimum(below, above) <= FAR) - 2 * FAR)
    variance = max(float(given.variance(terms)), 2 * FAR * float(counts.weights @ counts.weights))
    return float(given.two_sided(max(terms.sum(), 0) / np.sqrt(variance))) / 2


def check_positive_counts(fit: Fit) -> Check | None:
    """The dispersion of a zero-inflated or hurdle model. Its zeros are no guide to that."""
    if (score := fit.dispersion) is None or score.slope is None or score.variance is None:
        return None
    given, mean, is_positive = Residuals(fit, is_whole=True), score.slope, score.outcome > 0
    weights = 1.0 if fit.sample.root_weights is None else fit.sample.root_weights**2
    mass = weights / (1 + mean)
    # Fitting takes each row's leverage in the count equation from its squared residual.
    assert fit.moments.variance is not None
    fitted = weights * leverage_in(fit.moments.gradient) / fit.moments.variance
    pearson = fit.moments.residual / fit.moments.variance**0.5
    more = fitted * (given.design_effect(fit.moments.gradient, pearson) - 1)
    terms, slack = mass * (score.residual + (fitted + more) * mean), float(mass @ (more * mean))
    second = mass**2 @ score.variance - np.sum((mass @ score.gradient) ** 2)
    third = mass**3 @ (score.variance * (4 * mean + 2))
    pvalue = _pvalue(given, terms, second, third / (mass**2 @ score.variance) ** 1.5, slack)
    ratio = max(1 + float(terms.sum() / (mass @ (mean * is_positive))), 0.0)
    summary = f"The positive counts' variance is {ratio:.2f} times what the model allows."
    advice = "Use a negative binomial for the counts, as family 'zinb' does."
    advice = advice if ratio > 1 else "The usual standard errors are too wide: use robust ones."
    return _check(given, pvalue, ratio, summary, advice, terms)


def check_zeros(given: Residuals) -> Check | None:
    """The zeros seen against those expected, allowing for the error in θ and in the dispersion."""
    if (counts := given.counts) is None or given.law == "binomial":
        return None
    mean, weights, leverage = counts.mean, counts.weights, given.leverage.clip(min=1e-9)
    alpha, variance = counts.alpha.clip(min=1e-6), counts.variance
    growth = 1 + alpha * mean
    # A fitted mean has seen its own count. Given its level's total, this is exact for an effect.
    pull = (np.log1p(-leverage) / leverage + 1) * mean * (1 + alpha) / growth
    zero = np.exp(-np.log(growth) / alpha + pull)
    seen, expected = float(weights @ (counts.seen == 0)), float(weights @ zero)

    factor = np.sqrt(weights / variance)
    by_mean = weights * zero / growth / factor
    by_mean = (by_mean - given.projection.of_direction(by_mean)) * factor
    terms = weights * ((counts.seen == 0) - zero) + by_mean * (counts.seen - mean)
    second = weights**2 * zero * (1 - zero) + by_mean * (
        by_mean * variance - 2 * weights * mean * zero
    )
    if given.law == "negbin":
        by_alpha = _by_alpha(counts, zero)
        terms -= by_alpha * counts.excess(given.leverage)
        second += 2 * (1 + alpha) * by_alpha * (by_alpha * variance**2 - weights * zero * mean**2)
    if expected < FEW_ZEROS:
        number = int(np.sum(counts.seen == 0))
        below = (pdtr(number, zero.sum()) + (pdtr(number - 1, zero.sum()) if number else 0)) / 2
        above = (pdtrc(number, zero.sum()) + (pdtrc(number - 1, zero.sum()) if number else 1)) / 2
        pvalue = float(min(2 * below, 2 * above, 1))
    else:
        pvalue = _pvalue(given, terms, float(second.sum()), 0)
    share = 1 / len(mean)
    summary = (
        f"{seen * share:.1%} of the counts are zero; the model expects {expected * share:.1%}."
    )
    first = "a negative binomial, or else " if given.law == "poisson" else ""
    advice = f"Try {first}family 'zip', 'zinb' or 'hurdle'."
    advice = advice if seen > expected else "Try family 'hurdle', or a model truncated at zero."
    return _check(given, pvalue, seen / max(expected, 1e-9), summary, advice, terms)


def _by_alpha(counts: Counts, zero: Floats) -> Floats:
    """How far each row's excess moves the expected zeros, through the fitted dispersion."""
    alpha, mean = counts.alpha, counts.mean
    growth = 1 + alpha * mean
    slope = zero * (np.log1p(alpha * mean) / alpha**2 - mean / (alpha * growth))
    mass = counts.weights / growth**2
    return mass * (counts.weights @ slope) / (mass @ mean**2)


def _pvalue(
    given: Residuals, terms: Floats, variance: float, skewness: float, slack: float = 0.0
) -> float:
    """It is two-sided, from a gamma law with this skewness. Clusters can only add variance.

    The terms make up for what the fit takes from related rows by a design effect, which fitted
    residuals understate. So a shortfall counts only beyond as much again, the `slack`.
    """
    total = max(terms.sum(), min(terms.sum() + slack, 0))
    if not given.fit.sample.dependence.is_rowwise:
        shared = np.sqrt(max(float(given.variance(terms)) - variance, 0))
        # What the units share is like a chi-square, whose estimated spread falls with its sum.
        shortfall = max(-terms.sum(), 0) * np.sqrt(2 / given.fit.sample.dependence.n_units)
        variance += (shared + shortfall) ** 2
    z = total / np.sqrt(max(variance, 1e-300))
    if skewness < 0.01:
        return float(given.two_sided(z))
    shape = 4 / skewness**2
    place = max(shape + z * np.sqrt(shape), 0)
    return float(min(2 * gammainc(shape, place), 2 * gammaincc(shape, place), 1))


def _check(
    given: Residuals, pvalue: float, ratio: float, summary: str, advice: str, terms: Floats
) -> Check:
    is_found = pvalue <= ADVISED_PVALUE and not 1 / NOTABLE_RATIO < ratio < NOTABLE_RATIO
    variable = given.at_fault(terms) if is_found else None
    summary += f" That ratio varies with `{variable}`." if variable else ""
    return Check(pvalue, ratio, summary, variable, advice if is_found else "")
