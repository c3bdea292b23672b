"""From a formula with random effects to its model, its independent units, and what it implies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from misspec.dependence.base import Dependence
from misspec.dependence.clusters import MIN_CLUSTERS
from misspec.dependence.table import dependence_of
from misspec.errors import InputError, listing
from misspec.formula_code import quoted
from misspec.models.fit import Sample
from misspec.models.glm import as_proportions, check_outcome
from misspec.models.implied import Implied
from misspec.models.mixed.laws import LAWS, Logit, Normal, Poisson
from misspec.models.mixed.model import MixedModel
from misspec.models.random_terms import RandomTerm
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import is_nested

# So many groups' means share this prior weight.
MOST_MEANS, MEANS_WEIGHT, MOST_LEVELS = 12, 0.1, 6
# A mean that has less of its variable's spread, or more, is no new column.
MEAN_SHARES = (0.01, 0.99)


def build(regression: Regression, options: ModelOptions) -> MixedModel:
    law, terms = LAWS.get(options.family), regression.random
    if law is None or options.estimator != "ols":
        raise InputError(f"Random effects need family {listing(LAWS, 8)}, without a penalty.")
    if regression.effects is not None or regression.instruments is not None:
        raise InputError("Random effects cannot go with `absorb` or instruments. Write C(g).")
    if regression.outcomes.shape[1] == 2 and issubclass(law, Logit):
        regression = as_proportions(regression)
    if law is not Normal:
        check_outcome(options.family, regression)
    _check_likelihood(regression, law)
    for term in (t for t in terms if law.dispersion_name and t.levels == len(t.codes)):
        raise InputError(
            f"Each row has its own level of {term.grouping}, so its effect cannot be told from the "
            "noise. Leave that term out."
        )
    dependence, notes = _units(regression.sample, terms)
    implied = (*regression.sample.implied, *_group_means(regression.sample, terms))
    sample = replace(regression.sample, dependence=dependence, implied=implied)
    about = replace(regression.about(f"{options.family}, mixed"), notes=notes)
    parts = regression.design, regression.outcome, regression.offset
    return MixedModel(sample, about, *parts, options.family, terms)


def _check_likelihood(regression: Regression, law: type) -> None:
    """A mixed model has a whole likelihood, so shares need their trials, and weights a meaning."""
    weights, outcome = regression.sample.weights, regression.outcome
    if issubclass(law, Logit):
        trials = 1.0 if weights is None else weights
        counts = np.append(outcome * trials, trials)
        if not np.allclose(counts, counts.round(), rtol=0, atol=0.02):
            raise InputError(
                "A binomial mixed model needs whole numbers of successes and trials: write "
                "cbind(successes, failures), or give a share with its trials as `weights`."
            )
    elif weights is not None and law is not Normal:
        raise InputError(
            "In a mixed model, `weights` are binomial trials or a linear model's precisions. For "
            "a survey, leave out the random effects, and give `cluster` and `strata`."
        )
    elif law in (Poisson, LAWS["negbin"]) and (outcome % 1).any():
        raise InputError(
            "A mixed model of counts needs whole numbers. For a rate, give `exposure`."
        )


def _units(sample: Sample, terms: tuple[RandomTerm, ...]) -> tuple[Dependence, tuple[str, ...]]:
    """The coarsest grouping, if all others lie inside it, unless the user's units hold them all."""
    given, top = sample.dependence, min(terms, key=lambda term: term.levels)
    if given.n_clusters or given.is_spatial:
        for term in (term for term in terms if not given.nests(term.codes)):
            raise InputError(
                f"The levels of {term.grouping} reach over several clusters or patches. A mixed "
                "model needs none: its groups are the independent units."
            )
        return given, ()
    if top.levels >= MIN_CLUSTERS and all(is_nested(term.codes, top.codes) for term in terms):
        return dependence_of(len(sample), {"cluster": top.codes}), ()
    note = (
        "No groups are independent of all others, so the p-value rests on the model's own account "
        "of the random effects. A random slope that it lacks can set the test off."
    )
    return dependence_of(len(sample)), (note,)


def _group_means(sample: Sample, terms: tuple[RandomTerm, ...]) -> Iterator[Implied]:
    """Effects that correlate with a covariate show along its mean in each group (Mundlak). They
    may not follow a group's size either."""
    found = []
    for grouping, codes in {term.grouping: term.codes for term in terms}.items():
        sizes, keys = np.bincount(codes), ", ".join(map(quoted, grouping.split(":")))
        for variable in sample.covariates.variables:
            name, values = variable.name, variable.values
            commonest = np.argsort(-np.bincount(values))[:MOST_LEVELS] if variable.levels else ()
            columns = [1.0 * (values == level) for level in commonest] or [values]
            means = [(np.bincount(codes, column) / sizes)[codes] for column in columns]
            pairs = zip(means, columns, strict=True)
            if means := [
                m
                for m, c in pairs
                if MEAN_SHARES[0] < m.std() / (c.std() + 1e-300) < MEAN_SHARES[1]
            ]:
                code = f"{quoted(name)}.groupby([{keys}]).transform('mean')"
                how = "" if variable.levels else f": `derive` it as {code}"
                advice = (
                    f"The effects of `{grouping}` correlate with `{name}`, which biases its own "
                    f"effect. Add that mean as a covariate{how}."
                )
                found.append((means, f"the mean of `{name}` in each `{grouping}`", [name], advice))
        if sizes.std() > MEAN_SHARES[0] * sizes.mean():
            advice = (
                f"The effects of `{grouping}` follow its number of rows. Add that as a covariate."
            )
            found.append(([np.log(sizes)[codes]], f"the size of each `{grouping}`", [], advice))
    for columns, label, names, advice in found[:MOST_MEANS]:
        weight, axis = MEANS_WEIGHT / min(len(found), MOST_MEANS), label.replace("`", "")
        yield Implied(
            np.column_stack(columns), columns[0], axis, weight, label, "group_mean", names, advice
        )
