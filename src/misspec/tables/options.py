"""The options that settle an ambiguous data file."""

from typing import Annotated, Literal

from pydantic import Field

from misspec.settings import Strict


class ReadOptions(Strict):
    """Each is `--name` in the shell, and a key under `read:` in a data set's entry."""

    encoding: str | None = None
    delimiter: Annotated[str, Field(pattern=r"^(.|tab|\\t)$")] | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Annotated[int, Field(ge=1)] | None = None
    sheet: str | None = None
    missing: list[str] = Field(default_factory=list)
    text: list[str] = Field(default_factory=list)
    numeric: list[str] = Field(default_factory=list)


def option(name: str, example: str) -> str:
    """How to give an option, in both places."""
    return f"--{name.replace('_', '-')} {example} (in a configuration, `{name}` under `read:`)"
