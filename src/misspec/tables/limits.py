"""How large a data file may be. Each limit is checked before the memory is spent."""

import gzip
import io
import zipfile

from misspec.errors import InputError

GIB = 2**30
MAX_FILE_BYTES = 8 * GIB
# This bounds gzip and Excel. Counting further would itself take more than a few seconds.
MAX_UNPACKED_BYTES = 2 * GIB
# This bounds typed files, whose header gives their shape.
MAX_CELLS = 2 * 10**9
CHUNK_BYTES = 2**22


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The file size is {size / GIB:.1f} GiB; the limit is {MAX_FILE_BYTES / GIB:g} GiB. "
            "Save only the columns that the model uses, as Parquet."
        )


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"The file is too large: {rows:,} rows by {columns:,} columns, where the limit is "
            f"{MAX_CELLS:,} cells. Save only the columns that the model uses."
        )


def _check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"The file is too large: its decompressed size is over the limit of "
            f"{MAX_UNPACKED_BYTES / GIB:g} GiB. Decompress it first, or save it as Parquet."
        )


def gunzip(raw: bytes) -> bytes:
    # Deflate gains at most this factor, so only a file that could be too large is counted first.
    if len(raw) * 1032 > MAX_UNPACKED_BYTES:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            while stream.read(CHUNK_BYTES):
                _check_unpacked(stream.tell())
    return gzip.decompress(raw)


def check_archive(raw: bytes) -> None:
    if raw.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_unpacked(sum(member.file_size for member in archive.infolist()))
