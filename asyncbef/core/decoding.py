"""From the bytes that an editor saved to text with one kind of line end.

Bytes that are not UTF-8 travel as Python's escape surrogates, so they can be put back as they were.
"""

import codecs
import re

from .errors import SourceError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_WIDE_ENCODINGS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
}
_NO_BREAK_SPACES = "\u00a0\u2007\u202f"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Windows-1252 leaves five bytes undefined; as in browsers, they stand for themselves.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes((byte,)).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)
}


def decode(source: bytes, *, unicode: bool) -> str:
    text = source.decode() if source.isascii() and 0 not in source else _decode_wide(source)
    if text is None:
        text = source.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
    if not text.isascii():
        if unicode and _ESCAPED_BYTE.search(text):
            text = text.translate(_WINDOWS_1252)
        if not _ESCAPED_BYTE.search(text):
            for space in _NO_BREAK_SPACES:
                text = text.replace(space, " ")
    return text.replace("\r\n" if "\n" in text else "\r", "\n")


def _decode_wide(source: bytes) -> str | None:
    """Decode UTF-16 or UTF-32, or return None if the source is neither."""
    for encoding, mark in _WIDE_ENCODINGS.items():
        if source.startswith(mark):
            try:
                return source[len(mark) :].decode(encoding)
            except UnicodeDecodeError as error:
                raise SourceError(
                    f"the source starts as {encoding.upper()} but breaks at byte "
                    f"{error.start + len(mark)} ({error.reason}); save it again as UTF-8"
                ) from None
    if b"\0" not in source:
        return None
    # With no byte-order mark, accept an encoding only if it accounts for every zero byte and gives mostly
    # ASCII.
    for encoding in _WIDE_ENCODINGS:
        try:
            text = source.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text and 2 * len(text.encode("ascii", "ignore")) > len(text):
            return text
    return None
