"""A way in which rows look related, though nothing declared it."""

from dataclasses import dataclass

from misspec.dependence.base import Dependence
from misspec.doubts import Doubt

UNLESS_INDEPENDENT = "If the rows are independent, say `independent=True`."


@dataclass(frozen=True)
class Relation:
    # These sentences say what was seen, and how to declare it.
    evidence: str
    declaration: str
    # The units that allow for it, if any can, and their name.
    scheme: Dependence | None
    units: str
    # Even with those units, these remain.
    doubts: tuple[Doubt, ...] = ()
    # Independent rows would look like this too, if the model were wrong.
    is_open: bool = False
    # The groups are those of this column.
    column: str = ""

    @property
    def remedy(self) -> str:
        return f"{self.declaration} {UNLESS_INDEPENDENT}"

    @property
    def note(self) -> str:
        """For a test that allows for it."""
        allowed = f"So the p-value is from {self.units}, which allow for that."
        return f"{self.evidence} {allowed} {self.remedy}"

    @property
    def doubt(self) -> Doubt:
        """For a test that does not allow for it."""
        return Doubt(self.evidence, self.remedy, "rejection")
