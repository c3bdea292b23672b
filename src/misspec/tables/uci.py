"""The paper's two data sets, from the UCI repository, a cache or a mirror folder."""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.tables.layout import clean_name
from misspec.tables.reader import read_table
from misspec.tables.store import write_atomically

FINGERPRINT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class UciDataset:
    """`shape`, `outcome` and `fingerprint` describe the table after `tidy`."""

    id: int
    filename: str
    tidy: Callable[[pd.DataFrame], pd.DataFrame]
    shape: tuple[int, int]
    outcome: str
    fingerprint: float


def _white_wines(original: pd.DataFrame) -> pd.DataFrame:
    return original[original["color"] == "white"].drop(columns="color")


def _dropouts(original: pd.DataFrame) -> pd.DataFrame:
    renamed = original.rename(columns={"Marital status": "Marital Status"})
    return renamed.drop(columns="Target").assign(dropout=original["Target"] == "Dropout")


DATASETS = {
    "wine": UciDataset(186, "wine-quality.csv", _white_wines, (4898, 12), "quality", 825723.07178),
    "students": UciDataset(
        697, "students-dropout.csv", _dropouts, (4424, 37), "dropout", 4844049.34014
    ),
}


def fingerprint(table: pd.DataFrame) -> float:
    """Moves when a value changes or columns swap, but not with the last printed digit."""
    return float(np.arcsinh(table.to_numpy()).sum(axis=0) @ np.arange(1, table.shape[1] + 1))


def fetch_uci(
    dataset: UciDataset, mirror: Path | None, cache: Path, timeout: float = 30, retries: int = 3
) -> pd.DataFrame:
    if mirror is not None:
        path = mirror / dataset.filename
        if not path.is_file():
            raise InputError(f"uci_mirror is {str(mirror)!r}, but it has no {dataset.filename}.")
        return _checked(dataset, read_table(path).frame, str(path))
    cached = cache / dataset.filename
    if cached.is_file():
        try:
            return _checked(dataset, read_table(cached).frame, str(cached))
        except InputError as error:
            print(f"Ignoring the cached copy: {error}")
    original = _download(dataset, timeout, retries)
    table = _checked(dataset, original, "The download")
    write_atomically(cached, original.to_csv(index=False).encode())
    return table


def _as_served(value: float) -> float:
    """UCI's API serves 10 significant digits and at most 9 decimals; its zip files have more."""
    return float(f"{value:.9f}" if abs(value) < 1 else f"{value:.10g}")


def _checked(dataset: UciDataset, original: pd.DataFrame, source: str) -> pd.DataFrame:
    wrong = f"{source} is not UCI data set {dataset.id} as published"
    try:
        table = dataset.tidy(original.rename(columns=clean_name)).astype(float).map(_as_served)
    except KeyError as error:
        raise InputError(f"{wrong}: it has no column {error}.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{wrong}: {error}.") from None
    if table.shape != dataset.shape or dataset.outcome not in table:
        raise InputError(f"{wrong}: it gives {table.shape} rows and columns, not {dataset.shape}.")
    if not abs(fingerprint(table) - dataset.fingerprint) <= FINGERPRINT_TOLERANCE:
        raise InputError(f"{wrong}: some values differ.")
    return table.reset_index(drop=True)


def _download(dataset: UciDataset, timeout: float, retries: int) -> pd.DataFrame:
    from ucimlrepo import fetch_ucirepo

    # ucimlrepo takes no time-out, so it gets the process's default.
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(timeout)
    try:
        for attempt in range(retries + 1):
            try:
                return fetch_ucirepo(id=dataset.id).data.original
            except Exception as error:  # Sockets, HTTP, JSON and CSV each fail their own way.
                # ucimlrepo rewords every failure, even a bad certificate, as "not found".
                cause = error.__context__ or error
                print(f"Attempt {attempt + 1} of {retries + 1} failed: {cause!r}", flush=True)
                if attempt < retries:
                    time.sleep(min(2**attempt, timeout))
    finally:
        socket.setdefaulttimeout(before)
    raise InputError(
        f"Cannot download UCI data set {dataset.id}: {cause}.\n"
        "On a machine with a network, run\n"
        f'  python -c "import ucimlrepo; ucimlrepo.fetch_ucirepo(id={dataset.id})'
        f".data.original.to_csv('{dataset.filename}', index=False)\"\n"
        f"then copy {dataset.filename} to a folder here, and add  --config uci_mirror=FOLDER"
    )
