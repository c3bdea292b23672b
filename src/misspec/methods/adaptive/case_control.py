"""Weights that follow a 0/1 outcome, as in a case-control sample, leave a few controls to carry
every score. Sampling by the outcome only adds a constant to the log odds (Prentice and Pyke, 1979),
so the same null hypothesis is tested in the sample as it was drawn, with that offset."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from misspec.methods.effective_sample import weights_follow_outcome
from misspec.models.fit import Fit
from misspec.numerics.projection import scale_rows

CASE_CONTROL = (
    "The weights depend on the outcome, as in a case-control sample. The test takes that part of "
    "them as an offset in the log odds, which keeps its size."
)
MOST_STEPS, LARGEST_STEP, TOLERANCE = 25, 2.0, 1e-4


def as_sampled(fit: Fit) -> Fit:
    """The fit itself if it will do. The new residuals and their spread are scaled so that the
    gradient stays as it was stored."""
    moments, weights = fit.moments, fit.sample.weights
    if weights is None or not weights_follow_outcome(fit):
        return fit
    assert moments.slope is not None and moments.index is not None
    is_case = moments.outcome == 1
    means = weights[~is_case].mean(), weights[is_case].mean()
    sample = replace(fit.sample, weights=weights / np.where(is_case, means[1], means[0]))
    chance = (moments.outcome - moments.residual).clip(1e-12, 1 - 1e-12)
    log_odds, variance = logit(chance) + np.log(means[0] / means[1]), chance * (1 - chance)
    shift = np.zeros(len(chance))
    # Fisher scoring in the log odds. Under another link than the logit, it is along the tangent.
    for _ in range(MOST_STEPS):
        sampled = expit(log_odds + shift).clip(1e-12, 1 - 1e-12)
        ratio = variance / (sampled * (1 - sampled))
        residual = (moments.outcome - sampled) * ratio
        current = replace(moments, residual=residual, variance=variance * ratio)
        factor = current.pearson_factor(sample.root_weights)
        scaled = scale_rows(residual, factor)
        step = (scaled - current.projection(factor).of_residual(scaled)) / factor / variance
        if np.mean(step**2) < TOLERANCE**2:
            break
        shift += step / max(np.abs(step).max() / LARGEST_STEP, 1)
    index = moments.index + shift * variance / moments.slope.clip(min=1e-12)
    return replace(fit, sample=sample, moments=replace(current, index=index))
