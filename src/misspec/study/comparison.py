"""Whether two runs of one study agree. On one machine their files are the same, byte for byte."""

import re
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from math import isclose, isnan
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.study.paths import MANIFEST
from misspec.tables.store import read_json, read_parquet

# Processors round differently, and the search works in single precision.
THETA_TOLERANCE, TOLERANCE, PVALUE_MARGIN, NEGLIGIBLE = 1e-5, 5e-3, 0.002, 1e-8
# These say how a file was made, and hold no result.
BOOKKEEPING = {"format_version", "inputs", "packages", "settings", "sources", "config"}
# These rest on an arbitrary basis, on the clock, or on the fonts. What follows is compared.
INCOMPARABLE = re.compile(
    r"(direction|replay|contributions|fit|(scores|residuals)/[\d-]+)\.parquet$|^timing\.|\.png$"
)
OF_ANY_BASIS = re.compile(r"(gradient|instruments|_direction):\d+$")
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# These match a page's pictures, and the running times in a page and at the end of `rates.tex`.
UNREPEATABLE = re.compile(
    r'base64,[\w+/=]+|<section id="timing">.*?</section>|caption\{Seconds for.*', re.DOTALL
)


class Comparison:
    def __init__(self, stored: Path, fresh: Path) -> None:
        self.stored, self.fresh, self.notes = stored, fresh, list[str]()
        then, now = read_json(stored / MANIFEST), read_json(fresh / MANIFEST)
        self.checksums = then["files"], now["files"]
        release = then["packages"]["misspec"]
        self.is_same_release = release == now["packages"]["misspec"]
        self.names = sorted(n for n in {*then["files"], *now["files"]} if self._is_comparable(n))
        if not self.is_same_release:
            self.notes.append(
                f"{stored} is from misspec {release}, so only θ and the tests that have kept "
                "their revision were compared. That release can rerun the rest."
            )

    def _is_comparable(self, name: str) -> bool:
        if self.is_same_release:
            return not INCOMPARABLE.search(name)
        if "/repair/" in name or not all(name in files for files in self.checksums):
            return False
        if name.endswith("/bootstrap.json"):
            then, now = (
                read_json(side / name).get("revision") for side in (self.stored, self.fresh)
            )
            return bool(then == now)
        return name.endswith("/theta-all.json")

    def problems(self) -> Iterator[str]:
        for name in self.names:
            then, now = (files.get(name) for files in self.checksums)
            if then is None or now is None:
                yield f"{self.stored / name}: only one of the two runs has it"
            elif then != now:
                contents = (self._content(side / name) for side in (self.stored, self.fresh))
                if (where := _difference(*contents)) is not None:
                    yield f"{self.stored / name}: the sources give another result{where}"

    def _content(self, path: Path) -> Any:
        if path.suffix == ".json":
            record = read_json(path)
            kept = record.keys() - BOOKKEEPING if self.is_same_release else {"theta", "pvalue"}
            return {key: value for key, value in record.items() if key in kept}
        if path.suffix in (".parquet", ".csv"):
            return read_parquet(path)[0] if path.suffix == ".parquet" else pd.read_csv(path)
        if path.suffix == ".docx":
            return zipfile.Path(path, "word/document.xml").read_text(encoding="utf-8")
        return UNREPEATABLE.sub("", path.read_text(encoding="utf-8"))


def _difference(then: Any, now: Any, where: str = "") -> str | None:
    """Where they first differ by more than rounding."""
    here = f", at {where.lstrip('.')}" if where else ""
    if isinstance(then, pd.DataFrame):
        return _table_difference(then, now)
    if isinstance(then, list) and isinstance(now, list):
        then, now = dict(enumerate(then)), dict(enumerate(now))
    if isinstance(then, dict) and isinstance(now, dict):
        if then.keys() != now.keys():
            return here
        found = (_difference(then[key], now[key], f"{where}.{key}") for key in then)
        return next((text for text in found if text is not None), None)
    if isinstance(then, str) and isinstance(now, str):
        return None if _read_alike(then, now) else here
    if isinstance(then, float) and isinstance(now, float):
        relative = THETA_TOLERANCE if where.startswith(".theta.") else TOLERANCE
        is_close = isclose(then, now, rel_tol=relative, abs_tol=_margin(where))
        return None if is_close or (isnan(then) and isnan(now)) else here
    return None if then == now else here


def _margin(name: str) -> float:
    return (
        PVALUE_MARGIN if name.endswith("pvalue") and not name.startswith(".theta.") else NEGLIGIBLE
    )


def _table_difference(then: pd.DataFrame, now: pd.DataFrame) -> str | None:
    if len(then) != len(now) or list(then) != list(now):
        return ""
    for name in (str(name) for name in then if not OF_ANY_BASIS.search(str(name))):
        old, new = then[name], now[name]
        if old.dtype.kind == new.dtype.kind == "f":
            # A number may be near zero by chance, so the column's typical size is a floor.
            margin = TOLERANCE * new.abs().clip(lower=new.abs().median()) + _margin(name)
            agrees = (
                ((old - new).abs() <= margin) | (old == new) | (old.isna() & new.isna())
            ).all()
        else:
            agrees = old.equals(new)
        if not agrees:
            return f", at {name}"
    return None


def _read_alike(then: str, now: str) -> bool:
    """The words are the same, and a rounded number may differ in its last decimal."""
    old, new = NUMBER.split(then), NUMBER.split(now)
    if old[::2] != new[::2]:
        return False
    for one, other in zip(map(Decimal, old[1::2]), map(Decimal, new[1::2]), strict=True):
        last = min(int(one.as_tuple().exponent), int(other.as_tuple().exponent))
        if not isclose(one, other, rel_tol=TOLERANCE, abs_tol=1.01 * 10.0**last * (last < 0)):
            return False
    return True
