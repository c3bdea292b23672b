"""A model from a fitted pyGAM, with its X and y."""

import numpy as np
from statsmodels.genmod import families

from misspec.errors import InputError
from misspec.intake.confirm import confirm_fitted_values, remarked, with_smooths
from misspec.intake.features import OUTCOME, feature_table, mismatch_cautions
from misspec.intake.request import Request
from misspec.intake.rows import select_rows
from misspec.models.base import Model
from misspec.models.design import Design
from misspec.models.fit import About
from misspec.models.glm import GeneralizedLinearModel
from misspec.models.linear import LinearModel

links = families.links
LINKS = {
    "identity": links.Identity,
    "logit": links.Logit,
    "log": links.Log,
    "inverse": links.InversePower,
    "inv_squared": links.InverseSquared,
}
FAMILIES = {
    "normal": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inv_gauss": families.InverseGaussian,
}


def build(request: Request) -> Model:
    gam, kind = request.model, type(request.model).__name__
    if kind == "ExpectileGAM" or getattr(gam.distribution, "levels", 1) != 1:
        raise InputError(
            "pyGAM's expectile models, and binomials with several trials, are not supported."
        )
    if not hasattr(gam, "coef_"):
        raise InputError(f"The {kind} is not fitted yet.")
    frame, names = feature_table(request, gam.statistics_["m_features"], [])
    terms = [
        part
        for term in gam.terms
        if not term.isintercept
        for part in (term if term.istensor else [term])
    ]
    used = {
        names[j]
        for term in terms
        for j in (term.feature, getattr(term, "by", None))
        if j is not None
    }
    chosen = select_rows(frame, [*names, OUTCOME], request.roles.for_data(request.data))
    features, outcome = (
        chosen.frame[names].to_numpy(dtype=float),
        chosen.frame[OUTCOME].to_numpy(dtype=float),
    )
    kinds = {names[term.feature]: type(term).__name__ for term in terms}
    sample = chosen.sample(
        {
            n: chosen.frame[n].astype("category" if kinds.get(n) == "FactorTerm" else float)
            for n in names
            if n in used
        }
    )
    basis = gam._modelmat(features).toarray()
    parts = (
        sample,
        About(f"pyGAM {kind}: {gam.terms}"),
        Design(basis, [f"basis{j + 1}" for j in range(basis.shape[1])]),
        outcome,
        chosen.offset,
    )
    family, link = gam.distribution._name, gam.link._name
    if (family, link) == ("normal", "identity") and chosen.offset is None:
        model: LinearModel | GeneralizedLinearModel = LinearModel(*parts)
    else:
        model = GeneralizedLinearModel(*parts, FAMILIES[family](LINKS[link]()))
    if chosen.offset is None:
        confirm_fitted_values(
            outcome - model.moments(gam.coef_).residual, gam.predict_mu(features), "pyGAM"
        )
    smooths = [name for name, term in kinds.items() if term == "SplineTerm"] or ["(none)"]
    cautions = list(mismatch_cautions(model, gam.coef_))
    return remarked(
        with_smooths(model, gam.coef_, smooths, np.linalg.matrix_rank(basis)),
        (),
        cautions,
        chosen,
        kinds,
    )
