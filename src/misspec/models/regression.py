"""What a formula hands to a family, and the base of the families with a linear index."""

from dataclasses import dataclass

from misspec.errors import InputError
from misspec.models.base import About, Model, Sample
from misspec.models.design import Design
from misspec.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Regression:
    sample: Sample
    formula: str
    design: Design
    # Rows × the columns to the left of the ~, and the first one's name.
    outcomes: Floats
    label: str
    offset: Floats | None = None
    instruments: Design | None = None
    # Rows × absorbed factors, as codes, and the factors' names.
    effects: Ints | None = None
    absorbed: tuple[str, ...] = ()
    # For a family of categories: their names, which the outcome indexes.
    categories: tuple[str, ...] = ()

    @property
    def outcome(self) -> Floats:
        if (count := self.outcomes.shape[1]) != 1:
            raise InputError(
                f"The formula has {count} outcome columns; it needs one. "
                "For their sum, write I(a + b)."
            )
        return self.outcomes[:, 0]

    @property
    def outcome_less_offset(self) -> Floats:
        return self.outcome if self.offset is None else self.outcome - self.offset

    def about(self, how: str) -> About:
        return About(f"{self.formula}  ({how})")


@dataclass
class IndexModel(Model):
    """A model of `outcome` through the linear index `design @ θ`."""

    design: Design
    outcome: Floats

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def is_repairable(self) -> bool:
        """Whether it is a linear model or a GLM, fitted without a penalty or instruments."""
        return False
