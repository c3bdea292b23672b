"""A model from a formula and a data frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.errors import InputError, Refusal, listing
from misspec.formula_code import Code, filled, joined
from misspec.intake.classes import predicted_classes
from misspec.intake.columns import (
    for_formula,
    is_numeric,
    match_case,
    renaming_notes,
    retyped,
    with_columns,
)
from misspec.intake.formula.bar import refuse_fixest_bar
from misspec.intake.formula.derived import Derived, derive
from misspec.intake.formula.expressions import Usage, evaluate_code, name_of, tree_of, usage_in
from misspec.intake.formula.lags import lag_function, refuse_row_order
from misspec.intake.formula.marks import marks_in
from misspec.intake.formula.matrices import evaluate, evaluate_categories, evaluate_outcome
from misspec.intake.formula.names import possible_columns, resolve_names
from misspec.intake.formula.outline import refuse_long, split_code
from misspec.intake.formula.random_effects import random_parts, random_terms
from misspec.intake.formula.spelling import refuse_surprises, respelled
from misspec.intake.formula.terms import (
    ParsedFormula,
    categorical_in,
    code_of_term,
    names_in,
    parse_formula,
    usages,
)
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame, column_of, select_rows
from misspec.intake.specification import Specification
from misspec.models.base import Model
from misspec.models.choice import model_for
from misspec.models.design import Design, distinct_names
from misspec.models.fitting import check_size
from misspec.models.regression import Regression
from misspec.models.table import FAMILIES, ModelOptions
from misspec.numerics.arrays import Ints
from misspec.structure.treatments import with_treatment

Frozen = Callable[[pd.DataFrame, Ints], Design]


def parse_for(formula: str, data: pd.DataFrame, roles: Roles) -> ParsedFormula:
    """Here `.` stands for every column without another job."""
    refuse_long(formula)
    text, offsets, strata, insides = respelled(Code.read(formula), data.columns)
    random = tuple(part for inside in insides for part in random_parts(inside, data.columns))
    busy = [*roles.named_columns(), *roles.named_extras(), *map(stratum_name, strata)]
    busy += [name for offset in offsets for name in usage_in(tree_of(offset)).names]
    busy += [name for part in random for name in part.groups]
    if "." in text.sealed:
        busy += names_in(parse_formula(text, data.columns).outcome)
    busy += match_case(data, busy)
    return replace(
        parse_formula(text, data.columns, busy),
        offsets=tuple(offsets),
        strata=tuple(strata),
        random=random,
    )


def stratum_name(code: Code) -> str:
    """The column that it names, or that is made for it."""
    name = name_of(tree_of(code))
    return str(code) if name is None else name


def uses_of(parsed: ParsedFormula) -> list[Usage]:
    in_terms = [use for side in parsed.sides for term in side for use in usages(term)]
    groupings = [Usage((name,), is_lookup=True) for name in parsed.groupings]
    return in_terms + groupings + [usage_in(tree_of(offset)) for offset in parsed.offsets]


def other_case(
    parsed: ParsedFormula, data: pd.DataFrame, roles: Roles, context: Mapping[str, Any]
) -> dict[str, str]:
    names = possible_columns(uses_of(parsed), context)
    return match_case(data, [*names, *roles.named_columns(), *roles.named_extras()])


@dataclass(frozen=True)
class FormulaSpecification(Specification):
    """One that keeps its terms, its table and its environment."""

    # The formula as the user wrote it, and with its derived parts as columns.
    written: ParsedFormula
    parsed: ParsedFormula
    derived: Derived
    helpers: dict[str, Any]
    roles: Roles
    # These are all the user's rows, and the complete ones as the formula computes with them.
    data: pd.DataFrame
    frame: pd.DataFrame

    @property
    def is_outcome_coded(self) -> bool:
        """Whether it was text, which arithmetic cannot take."""
        names = names_in(self.parsed.outcome)
        return not all(is_numeric(self.frame[name]) for name in names if name in self.frame)

    def _built(self) -> Model:
        if self.chosen.predictions:
            from misspec.intake.predictions import model_of_predictions

            return model_of_predictions(self.regression, self.options, self.chosen)
        return model_for(with_treatment(self.regression), self.options)

    def with_terms(self) -> Self:
        if (estimator := self.options.estimator) != "ols":
            raise Refusal(
                f"`repair` covers formulas, but not estimator {estimator!r}. "
                "Use the test's findings."
            )
        return self

    def changed(
        self, formula: Code, family: str | None = None, **roles: Any
    ) -> "FormulaSpecification":
        """Another model of the same table, in the same environment."""
        options = self.options.model_copy(update={"family": family or self.options.family})
        given = replace(self.request.roles, **roles)
        return specify_formula(replace(self.request, model=formula, options=options, roles=given))


def specify_formula(request: Request, frozen: Frozen | None = None) -> FormulaSpecification:
    """`frozen` gives the design of some rows of a table whose transforms are fitted already."""
    formula, options = request.model, request.options
    data, roles = as_frame(request.data), request.roles.for_data(request.data)
    parsed = parse_for(formula, data, roles)
    family = FAMILIES[options.family]
    if (parsed.strata or formula.lstrip().startswith("Surv(")) and not family.stratifies:
        raise InputError("Surv() and strata() belong to a survival model: use family 'cox'.")
    if family.stratifies and roles.strata is not None and roles.cluster is None:
        raise InputError(
            "`strata` names a survey's strata, and goes with `cluster`. For baseline hazards that "
            "differ, write strata(g) in the formula."
        )
    if is_fixed := roles.predictions is not None:
        _refuse_fitting_options(options, parsed, roles)
    if parsed.strata:
        roles = replace(roles, absorb=[*map(stratum_name, parsed.strata), *roles.named_effects()])
        data = with_columns(data, _computed_strata(parsed, data))
    if renames := other_case(parsed, data, roles, request.context):
        data = data.rename(columns=renames)
    # A panel's unit and time are often in the index.
    named = {*(name for use in uses_of(parsed) for name in use.names), *roles.named_columns()}
    levels = [name for name in data.index.names if name in named and name not in data.columns]
    data = with_columns(data, {name: data.index.get_level_values(name) for name in levels})
    helpers, notes = resolve_names(uses_of(parsed), data, request.context)
    forced = {name for side in parsed.sides for name in categorical_in(side)}
    data, type_notes = _retyped(data, parsed, roles, forced | _only_groupings(parsed))
    roles = _with_offsets(roles, parsed.offsets, data, helpers, family.outcome == "category")
    has_lags = any("lag" in use.functions for use in uses_of(parsed))
    if has_lags and roles.time is not None and "lag" not in helpers:
        helpers["lag"] = lag_function(data, roles)
    written, (parsed, derived) = parsed, derive(parsed, data, helpers)
    data = with_columns(data, {name: values.array for name, values in derived.columns.items()})
    forced = {name for side in parsed.sides for name in categorical_in(side)}

    def columns_in(*sides: Any) -> list[str]:
        return [name for side in sides for name in names_in(side) if name in data.columns]

    used = columns_in(*parsed.sides)
    chosen = select_rows(
        data, dict.fromkeys([*derived.underlying(used), *used, *parsed.groupings]), roles
    )
    if frozen is None:
        check_size(len(chosen.row), chosen.n_dropped, 0)
    frame = for_formula(
        chosen.frame.drop(columns=list(_only_groupings(parsed) - {*derived.underlying(used)})),
        forced,
        chosen.row,
    )

    def design_of(side: Any) -> Design:
        weight = 1 if frozen else family.memory_weight(len(labels))
        is_penalised = options.estimator != "ols"
        matrix, names = evaluate(side, frame, chosen.row, helpers, is_penalised, weight=weight)
        return Design(matrix, names, is_own=True)

    if family.outcome == "number":
        outcome, labels, pair = evaluate_outcome(
            parsed.outcome, frame, chosen.row, helpers, list(chosen.predictions)
        )
        outcome_notes = [
            f"The outcome is 1 for {one!r} and 0 for {other!r}." for other, one in pair
        ]
        if labels[0] not in names_in(written.outcome):
            labels[0] = code_of_term(written.outcome[0])
    else:
        is_ranked, outcome_notes, pair = family.outcome == "rank", [], []
        outcome, labels = evaluate_categories(parsed.outcome, frame, chosen.row, helpers, is_ranked)
        if chosen.predictions:
            given = chosen.frame.get(next(iter(names_in(parsed.outcome)), ""))
            classes, order = predicted_classes(labels, given, list(chosen.predictions))
            outcome = 1.0 * pd.Index(classes).get_indexer(labels)[outcome.astype(int)]
            labels = classes
            chosen = replace(chosen, predictions={name: chosen.predictions[name] for name in order})
    design = Design(np.empty((len(frame), 0)), [])
    if not is_fixed:
        design = frozen(frame, chosen.row) if frozen else design_of(parsed.regressors)
    refuse_fixest_bar(parsed, frame, design)
    if not (design.names or is_fixed):
        raise InputError("The formula has no terms to the right of the ~.")
    exogenous = parsed.regressors if parsed.instruments is None else parsed.instruments
    names = derived.underlying(columns_in(exogenous, *(part.effects for part in parsed.random)))
    explained = derived.underlying(columns_in(parsed.outcome))
    if set(explained) <= {*names, *chosen.extra}:
        raise InputError(f"The outcome {listing(explained)} cannot also be a covariate.")
    sample = chosen.sample(
        {name: frame[name].astype("category") if name in forced else frame[name] for name in names},
        codes=derived.codes,
    )
    regression = Regression(
        sample,
        str(formula),
        design,
        outcome,
        labels[0],
        chosen.offset,
        None if parsed.instruments is None else design_of(parsed.instruments),
        chosen.effect_codes,
        tuple(chosen.effects),
        () if family.outcome == "number" else tuple(labels),
        absorbed_levels=tuple(chosen.levels.values()),
        labels=pair[0] if len(pair) == 1 else (),
        marks=marks_in(parsed.regressors, design.names, options.family),
        random=tuple(random_terms(parsed.random, chosen.frame, design_of)),
    )
    lags = [code for code, reads in derived.stands_for.items() if reads == (code,)]
    numeric = set(data.select_dtypes(["number", "bool"]))
    notes = [*renaming_notes(renames), *notes, *type_notes, *outcome_notes]
    refuse_surprises(formula, numeric)
    refuse_row_order(lags, data, roles)
    shared = request, chosen, regression, options, forced, tuple(notes), ()
    return FormulaSpecification(*shared, written, parsed, derived, helpers, roles, data, frame)


def _only_groupings(parsed: ParsedFormula) -> set[str]:
    """Any labels will do in these columns, and no term reads them."""
    return set(parsed.groupings) - {name for side in parsed.sides for name in names_in(side)}


def _refuse_fitting_options(options: ModelOptions, parsed: ParsedFormula, roles: Roles) -> None:
    causes = {
        "family 'cox': test a risk by a fixed time, with family 'logit'": not FAMILIES[
            options.family
        ].predicted,
        "an estimator: nothing is fitted": options.estimator != "ols",
        "random effects: list the grouping as a `cluster`": bool(parsed.random),
        "instruments: list them as covariates": parsed.instruments is not None,
        "`absorb`: list the factor as a covariate, or as a `cluster`": roles.absorb is not None,
    }
    for cause in (cause for cause, applies in causes.items() if applies):
        raise InputError(f"`predictions` cannot go with {cause}.")


def _computed_strata(parsed: ParsedFormula, data: pd.DataFrame) -> dict[str, Any]:
    codes = [code for code in parsed.strata if "(" in code.sealed and stratum_name(code) == code]
    try:
        return {str(code): np.asarray(evaluate_code(tree_of(code), data, {})) for code in codes}
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"Cannot evaluate the strata {listing(codes)}: {error}") from error


def _retyped(
    data: pd.DataFrame, parsed: ParsedFormula, roles: Roles, forced: set[str]
) -> tuple[pd.DataFrame, list[str]]:
    quantities = [
        roles.weights,
        roles.counts,
        roles.offset,
        roles.exposure,
        *names_in(parsed.outcome),
    ]
    quantities = [name for name in quantities if isinstance(name, str)] + roles.named_predictions()
    names = [name for use in uses_of(parsed) for name in use.names]
    names += [*quantities, *roles.named_extras()]
    changed, notes = {}, []
    for name in dict.fromkeys(name for name in names if name in data and name not in forced):
        values = column_of(data, name)
        # An outcome with two values is coded later, whatever they are.
        is_text = name in quantities and not is_numeric(values)
        typed, remarks = retyped(name, values, is_text and values.astype(str).nunique() > 2)
        if typed.dtype != data[name].dtype:
            changed[name] = typed.array
            notes += remarks
    return (with_columns(data, changed) if changed else data), notes


def _with_offsets(
    roles: Roles,
    offsets: tuple[Code, ...],
    data: pd.DataFrame,
    helpers: Mapping[str, Any],
    is_by_class: bool,
) -> Roles:
    if not offsets:
        return roles
    if roles.offset is not None:
        raise InputError("Give the offset in the formula or as `offset`, not both.")
    code = joined(" + ", offsets)
    try:
        values = evaluate_code(tree_of(code), data, helpers)
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"Cannot evaluate the offset {code}: {error}") from error
    if isinstance(values, tuple):
        if not is_by_class or len(offsets) > 1 or roles.exposure is not None:
            raise InputError("offset(a, b, ...) needs family 'multinomial', and no other offset.")
        # Categories may share an offset, but each needs a name of its own.
        codes = split_code(code, ",")
        columns = (np.broadcast_to(one, len(data)) for one in values)
        by_name = dict(zip(distinct_names(codes), columns, strict=True))
        return replace(roles, class_offsets=by_name, offset_code=code)
    return replace(
        roles, offset=values, offset_code=code if len(offsets) == 1 else filled("I({})", code)
    )
