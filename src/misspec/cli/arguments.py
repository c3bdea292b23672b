"""The arguments that the commands on a file share."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from misspec.errors import InputError
from misspec.intake.options import MODEL_OPTIONS
from misspec.keywords import with_keywords
from misspec.methods.table import METHODS
from misspec.tables.options import ReadOptions

File = Annotated[
    Path,
    typer.Argument(
        help="CSV, Excel, Stata, SPSS, SAS, R, JSON or Parquet; or a folder or pattern of Parquet."
    ),
]
Formula = Annotated[str, typer.Argument(help="Such as 'y ~ x1 + C(g)'. A formula is code.")]
Method = Annotated[str, typer.Option(help=f"{', '.join(METHODS)}.", metavar="NAME")]
Inference = Annotated[
    str | None, typer.Option(help="For the SVM tests: analytic or bootstrap.", metavar="NAME")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Report = Annotated[Path | None, typer.Option(help="Also write a report.", metavar="OUT.html")]


def with_flags(settings: Mapping[str, FieldInfo]) -> Any:
    """Gives a command a flag for each option of the model, of these settings, and of the file."""
    return with_keywords({**MODEL_OPTIONS, **settings, **ReadOptions.model_fields}, _flag)


def _flag(option: FieldInfo) -> Any:
    """The shell only converts the text. The option's own declaration then checks the value."""
    parts = [list if part is dict else part for part in _types_in(option.annotation)]
    kind: Any = next((kind for kind in (list, bool, int, float) if kind in parts), str)
    text = f"{option.description} Repeatable." if kind is list else option.description
    flag = typer.Option(help=text, metavar=option.title, show_default=bool(option.default))
    return Annotated[(list[str] if kind is list else kind) | None, flag]


def _types_in(annotation: Any) -> Iterator[Any]:
    yield get_origin(annotation) or annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def named_codes(given: list[str]) -> dict[str, str]:
    pairs = [re.fullmatch(r"\s*(.+?)\s*=(?!=)(.+)", text, re.DOTALL) for text in given]
    if not all(pairs):
        raise InputError("--derive takes NAME=CODE, as in --derive 'rate=deaths / people'.")
    return {pair[1]: pair[2].strip() for pair in pairs if pair}
