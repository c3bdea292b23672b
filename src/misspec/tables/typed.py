"""Parquet, Feather, R data and JSON: files that say what type each value has."""

import io
import json
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from misspec.errors import InputError, listing
from misspec.tables.limits import check_cells
from misspec.tables.options import ReadOptions, spelled

R_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0")


def read_typed(raw: Any, mark: bytes, path: Path, options: ReadOptions) -> pd.DataFrame | None:
    """None if the file, which starts with `mark`, is in none of these formats."""
    if mark.startswith(b"PAR1"):
        return _read_parquet(io.BytesIO(raw) if isinstance(raw, bytes) else path)
    if mark.startswith(b"ARROW1"):
        stored = pa.ipc.open_file(pa.py_buffer(raw))
        batches, rows = [], 0
        for number in range(stored.num_record_batches):
            batches.append(stored.get_batch(number))
            check_cells(rows := rows + len(batches[-1]), len(stored.schema))
        return pa.Table.from_batches(batches, stored.schema).to_pandas()
    if mark.startswith(R_MARKS):
        return _read_r(raw[:], options)
    if re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', mark):
        frame = _read_json(raw[:].decode(options.encoding or "utf-8-sig"))
        check_cells(*frame.shape)
        return frame
    return None


def _read_parquet(source: Path | io.BytesIO) -> pd.DataFrame:
    import pyarrow.parquet as pq

    with pq.ParquetFile(source) as stored:
        check_cells(stored.metadata.num_rows, stored.metadata.num_columns)
        # It is read a column at a time, since pyarrow is slow to give back what decoding takes.
        schema, pool = stored.schema_arrow, pa.system_memory_pool()
        columns = (stored.reader.read_column(j) for j in range(len(schema)))
        whole = [
            pa.concat_arrays(c.chunks, pool) if c.chunks and pa.types.is_primitive(c.type) else c
            for c in columns
        ]
    frame = pa.Table.from_arrays(whole, schema=schema).to_pandas(split_blocks=True)
    pa.default_memory_pool().release_unused()
    return frame


def _read_r(raw: bytes, options: ReadOptions) -> pd.DataFrame:
    import rdata

    def dates(unit: str) -> Any:
        return lambda values, attributes: (
            pd.to_datetime(pd.Series(values, dtype=float), unit=unit).array
        )

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates("D"), "POSIXct": dates("s")}
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(raw, extension=".rds" if raw[:1] == b"X" else ".rda")
        held = rdata.conversion.convert(
            parsed, classes, default_encoding=options.encoding or "utf-8"
        )
    objects = held if isinstance(held, dict) else {options.sheet or "": held}
    tables = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    chosen = [name for name in tables if options.sheet in (None, name)]
    if len(chosen) != 1:
        advice = f" Choose with {spelled('sheet', 'NAME')}." if tables else ""
        raise InputError(f"The file holds {listing(tables) or 'no data frame'}.{advice}")
    check_cells(*tables[chosen[0]].shape)
    return tables[chosen[0]]


def _read_json(text: str) -> pd.DataFrame:
    """It takes records, in a list or one a line; columns by name; and pandas' split and table."""
    try:
        held = json.loads(text)
    except json.JSONDecodeError:
        held = [json.loads(line) for line in text.split("\n") if line.strip()]
    rows = held.get("data") if isinstance(held, dict) else None
    if isinstance(rows, list) and rows and isinstance(rows[0], dict | list):
        return pd.DataFrame(rows, columns=held.get("columns"))
    return pd.DataFrame(held) if isinstance(held, dict) else pd.json_normalize(held)
