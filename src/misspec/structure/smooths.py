"""A GAM is tested outside its smooths' basis. Where the penalty has clearly flattened them, the
fitted curve is the model, and the test looks inside the basis too."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from misspec.models.fit import Fit
from misspec.numerics.projection import scale_rows

# A penalty that suits the data leaves far smaller scores than a chi-square with the basis's rank.
STIFF_PVALUE = 0.005
STIFF = (
    "The penalty makes the smooths too stiff: without it, their basis fits the data clearly "
    "better. So the test is of the curves as they were fitted."
)


def with_stiff_smooths(fit: Fit) -> Fit:
    moments = fit.moments
    if not fit.about.smooths or moments.index is None:
        return fit
    factor = moments.pearson_factor(fit.sample.root_weights)
    projection, residual = moments.projection(factor), scale_rows(moments.residual, factor)
    # The score test within the basis, with each score's sandwich variance under a free fit.
    terms = projection.basis.T * projection.of_residual(residual)
    dependence = fit.related.sample.dependence
    variances = dependence.variance_of_sums(terms) * len(residual) / (len(residual) - len(terms))
    statistic = np.sum((residual @ projection.basis) ** 2 / np.maximum(variances, variances.mean()))
    if chdtrc(len(terms), statistic) >= STIFF_PVALUE:
        return fit
    columns = np.column_stack([np.ones(len(residual)), moments.index])
    moments = replace(moments, gradient=scale_rows(columns, moments.slope))
    readings = (replace(r, fit=replace(r.fit, moments=moments)) for r in fit.structure.readings)
    structure = replace(fit.structure, readings=tuple(readings))
    return replace(fit, moments=moments, structure=structure, about=fit.about.remarked([STIFF]))
