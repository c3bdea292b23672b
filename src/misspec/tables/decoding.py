"""From a text file's bytes to its text."""

import codecs
import re
import unicodedata

from misspec.errors import InputError
from misspec.tables.options import spelled

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
STRAY_BYTE = re.compile("[\udc80-\udcff]")
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-15", "iso8859-2"),
    *("mac_roman", "cp850", "cp932", "gb18030", "cp949", "cp950", "koi8-r", "latin-1"),
)


def decode(raw: bytes, encoding: str | None, hint: str) -> tuple[str, list[str]]:
    """The text, and notes. `hint` is text that the user typed, such as the formula."""
    encoding = encoding or _marked(raw)
    notes: list[str] = []
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            advice = spelled("encoding", "NAME")
            raise InputError(f"The file is not valid {encoding}: {error}. Try {advice}.") from None
        text, notes = _legacy(raw, hint)
    # Old tools end a file with Ctrl-Z, or pad it with zeros.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            "The file is not text, or in another supported format: it holds binary data."
        )
    return text, notes


def _marked(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each digit and delimiter.
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > len(raw[:4000]) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(raw: bytes, hint: str) -> tuple[str, list[str]]:
    """Bytes cannot tell code pages apart, but the words that the user typed can.

    If there are none, the choice changes how labels are spelled and no number.
    """
    escaped = raw.decode("utf-8", "surrogateescape")
    strays = STRAY_BYTE.findall(escaped)
    # Legacy text seldom passes for UTF-8, so this is UTF-8 with a few bytes pasted in.
    if len(re.findall(r"[^\0-\x7f]", escaped)) > 2 * len(strays):
        line = escaped.count("\n", 0, escaped.index(strays[0])) + 1
        text = STRAY_BYTE.sub(
            lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), escaped
        )
        return text, [f"Line {line} is not valid UTF-8; its stray bytes were read as cp1252."]
    words = [word for word in re.findall(r"\w+", hint) if not word.isascii()]
    best: tuple[int, str, str] | None = None
    for page in CODE_PAGES:
        try:
            text = unicodedata.normalize("NFC", raw.decode(page))
        except UnicodeError:
            continue
        found = sum(word in text for word in words)
        if best is None or found > best[0]:
            best = found, page, text
        if found == len(words):
            break
    assert best is not None
    advice = spelled("encoding", "NAME")
    return best[2], [
        f"The file is not UTF-8 and was read as {best[1]}. If names look wrong, use {advice}."
    ]
