"""A formula's code, in which columns' names and factors' levels stay values.

A name or a level comes from a data file, and may hold any text. So none is ever pasted into code.
A parser sees each as one sealed identifier, and an evaluator looks that identifier up.
"""

import ast
import keyword
import re
import string
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import NamedTuple, Self

# A name in backticks, or one of Python's string literals.
QUOTED = re.compile(
    r"""(`[^`]*`|(?:\b[rRuU])?(?:'{3}(?:\\.|[^\\])*?'{3}|"{3}(?:\\.|[^\\])*?"{3}"""
    r"""|'(?:\\.|[^\\'])*'|"(?:\\.|[^\\"])*"))""",
    re.DOTALL,
)
SEALED = re.compile(r"(_(name|ticked|text)_((?:[0-9a-f]{2})*)_)")
# `np.log` means the module's function, even where a column has the module's name.
MODULES = ("np", "pd", "contr")


class Value(NamedTuple):
    """Its `kind` is a column's bare "name", a name in backticks ("ticked"), or a "text"."""

    kind: str
    value: str

    @property
    def sealed(self) -> str:
        return f"_{self.kind}_{self.value.encode(errors='surrogatepass').hex()}_"

    @classmethod
    def unsealed(cls, identifier: str) -> Self | None:
        """None for any other text."""
        with suppress(UnicodeDecodeError):
            if match := SEALED.fullmatch(identifier):
                return cls(match[2], bytes.fromhex(match[3]).decode(errors="surrogatepass"))
        return None

    def __str__(self) -> str:
        if self.kind == "text":
            # Reports and other packages take a backtick for markup.
            return repr(self.value).replace("`", r"\x60")
        return f"`{self.value}`" if self.kind == "ticked" else self.value


class Code(str):  # noqa: SLOT000
    """Python's or a formula's syntax, and the values between it. As a string it is the text to
    show, from which `read` gives the same code again."""

    parts: tuple[str | Value, ...]

    def __new__(cls, *parts: str | Value) -> Self:
        """A plain string among the parts is syntax, so it must be ours or the user's."""
        self = super().__new__(cls, "".join(map(str, parts)))
        self.parts = parts
        return self

    def __getnewargs__(self) -> tuple[str | Value, ...]:  # type: ignore[override]
        return self.parts

    @classmethod
    def read(cls, written: str) -> Self:
        """Code that the user wrote."""
        if isinstance(written, cls):
            return written
        pieces = enumerate(QUOTED.split(written))
        return cls(*(_value_of(piece) if j % 2 else piece for j, piece in pieces))

    @classmethod
    def unsealed(cls, sealed: str) -> Self:
        """The reverse of `sealed`, for what a parser gives back."""
        pieces = SEALED.split(sealed)
        values = [Value.unsealed(identifier) or identifier for identifier in pieces[1::4]]
        return cls(pieces[0], *chain(*zip(values, pieces[4::4], strict=True)))

    @property
    def sealed(self) -> str:
        return "".join(part if isinstance(part, str) else part.sealed for part in self.parts)

    @property
    def values(self) -> list[Value]:
        return [part for part in self.parts if isinstance(part, Value)]


NO_CODE = Code()


def _value_of(written: str) -> str | Value:
    if written[0] == "`":
        return Value("ticked", written[1:-1])
    # The parser will say what is wrong with a bad literal.
    with suppress(SyntaxError, ValueError):
        return Value("text", ast.literal_eval(written))
    return written


def filled(template: str, *fields: Code | str | float | None) -> Code:
    """As `template.format`, but a plain string becomes a literal, and never syntax."""
    parts: list[str | Value] = []
    given = iter(fields)
    for syntax, name, spec, _ in string.Formatter().parse(template):
        parts.append(syntax)
        if name is not None:
            field = next(given)
            if isinstance(field, Code):
                parts += field.parts
            else:
                parts.append(Value("text", field) if isinstance(field, str) else f"{field:{spec}}")
    return Code(*parts)


def joined(separator: str, codes: Iterable[Code]) -> Code:
    return Code(*[part for code in codes for part in (separator, *code.parts)][1:])


def is_plain(name: str) -> bool:
    """Whether Python and the formula engines all read the bare name as this column."""
    return bool(
        re.fullmatch(r"\w+", name)
        and name.isidentifier()
        and unicodedata.is_normalized("NFKC", name)
        and not (keyword.iskeyword(name) or name in MODULES or SEALED.search(name))
    )


def quoted(name: object) -> Code:
    """A column in a formula; `Q()` is understood by patsy and by formulaic. Empty if unnamed."""
    if not isinstance(name, str):
        return NO_CODE
    return Code(Value("name", name)) if is_plain(name) else Code("Q(", Value("text", name), ")")
