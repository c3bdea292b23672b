"""Stored files: atomic, versioned, and readable without misspec."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from misspec.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

FORMAT_VERSION = 4
METADATA_KEY = b"misspec"
Record = dict[str, Any]
# These are NumPy arrays by name.
Arrays = dict[str, Any]


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """A killed job leaves the old file or the new one, never part of one."""
    if path.exists() and not path.is_file():
        # A device or a pipe must be written to, not replaced.
        path.write_bytes(content)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as handle:
            handle.write(content)
            handle.flush()
            os.fsync(handle.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, record: Record) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=1, ensure_ascii=False)
    write_atomically(path, f"{text}\n".encode())


def read_json(path: Path) -> Record:
    return _supported(json.loads(path.read_bytes()), path)


def write_parquet(
    path: Path, frame: "pd.DataFrame", record: Record, keeps_types: bool = False
) -> None:
    """`record` goes in the file's metadata, as JSON under the key "misspec". If it
    `keeps_types`, so does pandas' record of which columns are factors."""
    import pyarrow as pa

    table = pa.Table.from_pandas(frame, preserve_index=False)
    write_table(path, table if keeps_types else table.replace_schema_metadata(), record)


def write_arrays(path: Path, arrays: Arrays, record: Record) -> None:
    """A Parquet file of one row. Each cell lists an array's values; the metadata has its shape."""
    import pyarrow as pa

    cells = {
        name: pa.LargeListArray.from_arrays([0, values.size], pa.array(values.ravel()))
        for name, values in arrays.items()
    }
    shapes = {name: values.shape for name, values in arrays.items()}
    write_table(path, pa.table(cells), {"shapes": shapes, **record})


def read_arrays(path: Path) -> Arrays:
    table, record = read_stored_table(path)
    return {
        name: table[name][0].values.to_numpy(zero_copy_only=False).reshape(shape)
        for name, shape in record["shapes"].items()
    }


def write_table(path: Path, table: "pa.Table", record: Record) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    text = json.dumps({"format_version": FORMAT_VERSION, **record})
    sink = pa.BufferOutputStream()
    pq.write_table(
        table.replace_schema_metadata((table.schema.metadata or {}) | {METADATA_KEY: text}),
        sink,
        compression="zstd",
        # A dictionary of one long cell takes twenty times its memory.
        use_dictionary=[f.name for f in table.schema if not pa.types.is_large_list(f.type)],
    )
    write_atomically(path, memoryview(sink.getvalue()))


def read_parquet(path: Path) -> tuple["pd.DataFrame", Record]:
    table, record = read_stored_table(path)
    return table.to_pandas(), record


def read_stored_table(path: Path) -> tuple["pa.Table", Record]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as stored:
        table = stored.read()
    return table, _supported(json.loads(table.schema.metadata[METADATA_KEY]), path)


def read_parquet_record(path: Path) -> Record:
    """The metadata alone, without reading any rows."""
    import pyarrow.parquet as pq

    return _supported(json.loads(pq.read_schema(path).metadata[METADATA_KEY]), path)


def _supported(record: Record, path: Path) -> Record:
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {record.get('format_version')}, but this misspec reads "
            f"up to version {FORMAT_VERSION}. Upgrade misspec."
        )
    return record


def prefixed(prefix: str, named: Record) -> Record:
    return {prefix + name: value for name, value in named.items()}


def under(prefix: str, named: Record) -> Record:
    return {n.removeprefix(prefix): value for n, value in named.items() if n.startswith(prefix)}


def equation_prefix(number: int) -> str:
    """What starts the names of a model's further equations' columns and arrays."""
    return f"equation{number}." if number else ""


def of_equation(named: Record, number: int) -> Record:
    if not number:
        return {
            name: value for name, value in named.items() if not re.match(r"equation\d+\.", name)
        }
    return under(equation_prefix(number), named)


def by_equation(parts: Iterable[tuple[int, Record]]) -> Record:
    """The reverse of `of_equation`, from each equation's number and its own values."""
    joined: Record = {}
    for number, named in parts:
        joined |= prefixed(equation_prefix(number), named)
    return joined
