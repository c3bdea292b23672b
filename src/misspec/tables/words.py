"""The words that people type in data cells."""

import unicodedata

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.numerics.arrays import Ints

YES = frozenset({"yes", "y", "true", "t", "ja", "oui", "si", "sí", "sim", "wahr", "vrai"})
NO = frozenset({"no", "n", "false", "f", "nein", "non", "não", "falsch", "faux"})
MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#na", "<na>", "nat", "."})
# Among text these can be real levels ("None" of a list of treatments); among numbers they cannot.
MISSING_AMONG_NUMBERS = frozenset(
    {"none", "nil", "missing", "-", "--", "–", "—", "?", "..", "...", "n.a", "n/d", "\\n", "#null!"}
)


def is_declared_missing(cells: pd.Series, declared: list[str]) -> np.ndarray:
    """Whether each cell is one of the user's marks: in any case or, for a number, any spelling."""
    if not declared:
        return np.zeros(len(cells), dtype=bool)
    marks = pd.Series(declared, dtype=str)
    same_word = cells.str.strip().str.casefold().isin(marks.str.strip().str.casefold())
    return (same_word | _as_number(cells).isin(_as_number(marks).dropna())).to_numpy(dtype=bool)


def _as_number(cells: pd.Series) -> pd.Series:
    plain = cells.str.replace("[−–]", "-", regex=True).str.replace(
        r",(\d\d?|0+)$", r".\1", regex=True
    )
    return pd.to_numeric(plain, errors="coerce")


def truth_of(word: str) -> bool | None:
    folded = word.strip().casefold()
    return True if folded in YES else False if folded in NO else None


def merge_spellings(name: str, values: pd.Series) -> tuple[pd.Series, list[str]]:
    """Levels that differ only in case, spacing or a final stop take the commonest spelling.

    Short codes are left alone: "Aa" and "aa" are different genotypes.
    """
    first: dict[str, str] = {}
    merged = {}
    counts = values.value_counts().to_dict()
    for level in sorted(counts, key=lambda level: (-counts[level], len(level))):
        folded = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if len(folded) > 3 and first.setdefault(folded, level) != level:
            merged[level] = first[folded]
    if not merged:
        return values, []
    old, new = next(iter(merged.items()))
    note = (
        f"In {name!r}, {old!r} was read as {new!r} ({len(merged)} such spellings). "
        f"To keep them apart, use --text {name!r}."
    )
    return values.astype(object).replace(merged).astype("category"), [note]


def refuse_stray_words(name: str, values: pd.Series, row: Ints) -> None:
    """Text that is mostly numbers is a numeric column with mistakes, not a factor. Codes such as
    01 beside 2A are one."""
    codes, distinct = pd.factorize(values)
    is_word = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").isna().to_numpy()
    stray = is_word[codes]
    is_padded = pd.Series(distinct, dtype=str).str.fullmatch(r"0\d+").any()
    if 0 < stray.mean() < 0.5 and not is_padded:
        first = int(np.argmax(stray))
        raise InputError(
            f"The column {name!r} is numeric except for {str(values.iloc[first])!r} in data row "
            f"{row[first] + 1} ({stray.sum()} in all). Correct it, or write C({name}) if the "
            "column is a factor."
        )
