"""A fitted pyGAM, with its X and y."""

from functools import partial

import pandas as pd
from statsmodels.genmod import families

from misspec.errors import InputError
from misspec.intake.features import OUTCOME, complete_rows, feature_table
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.models.glm import link_like, with_distribution

FAMILIES = {
    "NormalDist": families.Gaussian,
    "BinomialDist": families.Binomial,
    "PoissonDist": families.Poisson,
    "GammaDist": families.Gamma,
    "InvGaussDist": families.InverseGaussian,
}


def read(request: Request) -> Record:
    gam, kind = request.model, type(request.model).__name__
    if kind == "ExpectileGAM" or getattr(gam.distribution, "levels", 1) != 1:
        raise InputError(
            "pyGAM's expectile models, and binomials with several trials, are not supported."
        )
    if not hasattr(gam, "coef_"):
        raise InputError(f"The {kind} is not fitted yet.")
    table, names = feature_table(request, gam.statistics_["m_features"], [])
    rows, frame, notes = complete_rows(request, table, [*names, OUTCOME])
    wholes = [term for term in gam.terms if not term.isintercept]
    terms = [part for term in wholes for part in (term if term.istensor else [term])]
    used = {term.feature for term in terms} | {
        getattr(term, "by", None) for term in (*terms, *wholes)
    }
    kinds = {names[term.feature]: type(term).__name__ for term in terms}
    factors = {name: "category" for name, term in kinds.items() if term == "FactorTerm"}
    smooths = tuple(name for name, term in kinds.items() if term == "SplineTerm")
    features = frame[names].to_numpy(dtype=float)
    link = link_like(gam.link)()
    return Record(
        f"pyGAM {kind}: {gam.terms}",
        rows,
        frame[[OUTCOME]],
        pd.DataFrame(gam._modelmat(features).toarray()).rename(columns=lambda j: f"basis{j + 1}"),
        Estimate(
            gam.coef_,
            gam.predict_mu(features),
            smooths=smooths or ("(none)",),
            rows=gam.statistics_["n_samples"],
        ),
        table=table,
        keeps_data=False,
        covariates=frame[[name for j, name in enumerate(names) if j in used]].astype(factors),
        build=partial(with_distribution, FAMILIES[type(gam.distribution).__name__](link)),
        replaceable=("offset", "exposure"),
        notes=notes,
    )
