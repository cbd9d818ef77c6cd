"""The encoding of a text file, as people's programs save it."""

import codecs
import re
from contextlib import suppress
from functools import lru_cache

from ruinopt.models.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")
_CODE_PAGES = (*_WINDOWS, "cp1255", "cp1256", "cp850", "cp852", "mac_roman", "iso8859_15", "iso8859_2")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_START = 8192  # bytes that show whether a file is text, and whether it is UTF-16


def encoding_of(data: bytes) -> str:
    """The codec that reads `data`. What is not text is refused."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or _unmarked(data)
    start = data[:_START].decode(encoding, errors="replace")
    if len(_CONTROL.findall(start)) > 1 + len(start) / 100:
        raise InputError("is not text")
    return encoding


def _unmarked(data: bytes) -> str:
    """The encoding of text with no byte order mark. In UTF-16, every other byte of ASCII is zero."""
    start = data[:_START]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 + 2 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    with suppress(UnicodeDecodeError):
        data.decode()
        return "utf-8"
    from charset_normalizer import from_bytes

    # A few accents cannot tell code pages apart, so the commonest wins unless it reads as nonsense.
    telling = b"\n".join([line for line in data[:1_000_000].splitlines() if not line.isascii()][:200])
    matches = from_bytes(telling[:20_000], cp_isolation=list(_WINDOWS))
    plausible = [name for match in matches for name in match.could_be_from_charset]
    foreign = [name for name in plausible if name in _WINDOWS]
    return foreign[0] if foreign and "cp1252" not in plausible else "cp1252"


@lru_cache(maxsize=1024)
def readings(text: str) -> frozenset[str]:
    """What `text` may have said, had its code page been guessed wrongly."""
    found = {text}
    if not text.isascii():
        for guessed in _WINDOWS:
            with suppress(UnicodeEncodeError):
                data = text.encode(guessed)
                found.update(data.decode(page, errors="replace") for page in _CODE_PAGES)
    return frozenset(found)
