"""How large a data file may be. Each limit is checked before the memory is spent."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import Any

from misspec.errors import InputError, listing

GIB = 2**30
MAX_FILE_BYTES = 8 * GIB
# This bounds compressed files and Excel. Counting further would take more than a few seconds.
MAX_UNPACKED_BYTES = 2 * GIB
# This bounds typed files, whose header gives their shape.
MAX_CELLS = 2 * 10**9
CHUNK_BYTES = 2**22
COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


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


def unpacked(raw: Any, name: str) -> tuple[Any, str]:
    """The content and name of a compressed file, or of the one file in a zip."""
    raw, name = _decompressed(raw, name)
    if (members := _members(raw)) is None:
        return raw, name
    if len(members) != 1:
        raise InputError(f"The zip holds {listing(members) or 'nothing'}. Unpack the data file.")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        raw, name = _decompressed(archive.read(members[0]), members[0])
    if _members(raw) is not None:
        raise InputError(f"The zip holds another zip, {name!r}. Unpack the data file.")
    return raw, name


def _decompressed(raw: Any, name: str) -> tuple[Any, str]:
    for opener in (one for mark, one in COMPRESSIONS.items() if re.match(mark, raw[:10])):
        # It is counted first, so that a file which is too large takes no memory.
        with opener(io.BytesIO(raw)) as stream:
            while stream.read(CHUNK_BYTES):
                _check_unpacked(stream.tell())
            stream.seek(0)
            return stream.read(), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    return raw, name


def _members(raw: Any) -> list[str] | None:
    """The files in a zip. A workbook is a zip too: it has its size checked, and gives None."""
    if raw[:4] != b"PK\x03\x04":
        return None
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.[^./]", n)]
    return None if "[Content_Types].xml" in names else names
