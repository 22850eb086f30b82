"""From the bytes of a file to its lines, however it was packed and encoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from functools import partial
from typing import Any

from . import limits
from .errors import Refusal

_gzip = partial(gzip.compress, compresslevel=6, mtime=0)
PACKERS = {".gz": _gzip, ".bz2": bz2.compress, ".xz": lzma.compress}
_GZIP = b"\x1f\x8b"
_UNPACKERS = {_GZIP: gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}
# What joining files, or copying from a web page or a terminal, leaves in the text.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]|\x1b\\[[0-9;]*m")


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    """The lines of a text file, without their ends."""
    with open(path, "rb") as file:
        limits.check_bytes(os.fstat(file.fileno()).st_size, "has")
        _read_bounded(file, data := bytearray())
    limits.check_bytes(len(data), "has at least")
    text = _decode(_unpack(data)).replace("\r\n", "\n").replace("\r", "\n")
    text = _INVISIBLE.sub("", text).replace("\xa0", " ")
    text = text.rstrip().removesuffix("\x1a")  # DOS ended files with Ctrl-Z.
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Refusal("this is not a text file: it holds a zero byte", line)
    if not text:
        raise Refusal("the file is empty", 1)
    limits.check_lines(text.count("\n") + 1)
    # `splitlines` would also break a comment at a form feed or a Latin-1 0x85.
    return text.split("\n")


def _read_bounded(file: Any, data: bytearray) -> None:
    """Read into `data` until the end, or until just past the limit."""
    while len(data) <= limits.MAX_BYTES and (chunk := file.read1(2**20)):
        data.extend(chunk)


def _unpack(packed: bytearray) -> bytearray:
    if packed.startswith(b"PK\3\4"):
        raise Refusal("this is a zip archive; extract the problem from it first", 1)
    magic = next((magic for magic in _UNPACKERS if packed.startswith(magic)), None)
    if magic is None:
        return packed
    data = bytearray()
    try:
        with _UNPACKERS[magic](io.BytesIO(packed)) as file:
            _read_bounded(file, data)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        cause = "truncated" if isinstance(error, EOFError) else f"damaged ({error})"
        line = data.count(b"\n") + 1
        raise Refusal(f"the compressed file is {cause}", line) from None
    if len(data) > limits.MAX_BYTES:
        # A gzip file ends with its unpacked size, modulo 2³².
        stated = int.from_bytes(packed[-4:], "little") if magic == _GZIP else 0
        limits.check_bytes(max(stated, len(data)), "unpacks to at least")
    return data


def _decode(data: bytearray) -> str:
    wide = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if wide is None:
        # Without a mark, UTF-16 shows in the zero half of each ASCII character.
        even, odd = data[0:512:2], data[1:512:2]
        if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
            wide = "utf-16-le"
        elif 2 * even.count(0) > len(even) > 2 * odd.count(0):
            wide = "utf-16-be"
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide is None:
            return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        line = data[: error.start].decode(wide, "replace").count("\n") + 1
        cause = f"the {wide.upper()} text is damaged or truncated"
        raise Refusal(cause, line) from None
