"""What the user asked for. A formula, a package's fit and a user's function all give one."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property

from misspec.doubts import Caution
from misspec.errors import Refusal
from misspec.intake.remarks import remarked
from misspec.intake.request import Request
from misspec.intake.rows import Selection
from misspec.models.base import Model
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions


@dataclass(frozen=True)
class Specification:
    """The rows and their roles are settled here, and no later stage goes back to the `request`."""

    request: Request
    chosen: Selection
    regression: Regression
    options: ModelOptions
    # The user asked to have these columns as factors.
    declared: Container[str]
    notes: tuple[str, ...]
    cautions: tuple[Caution, ...]

    @cached_property
    def model(self) -> Model:
        return remarked(self._built(), self.notes, self.cautions, self.chosen, self.declared)

    def _built(self) -> Model:
        raise NotImplementedError

    def with_terms(self) -> "Specification":
        """The same model as a `FormulaSpecification`, whose terms a repair can change."""
        raise Refusal(
            "`repair` covers formulas, but not a model that is given as a function. "
            "Use the test's findings."
        )
