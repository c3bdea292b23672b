"""What misspec raises and warns, and helpers for wording it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data, the model or a setting cannot be used. The message names the cause."""


class Refusal(InputError):
    """The input is sound, but the test that was asked for does not cover such a model."""


class TooLarge(InputError):
    """The job does not fit in the memory that there is."""


class Ambiguous(InputError):
    """A column's cells could be read in two ways."""


class Unconfirmed(InputError):
    """What we read from another package's fit does not give that package's own numbers."""


class MisspecWarning(UserWarning):
    """The verdict is withheld, or something that cannot change it needs care."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(names: Iterable[object], most: int = 8) -> str:
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    close = get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most=20)}."


def unknown_column(name: object, columns: Iterable[object]) -> InputError:
    return InputError(f"The data have no column {str(name)!r}. {suggestion(name, columns)}")
