"""The bytes of a file, however it was compressed."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from functools import partial

from . import limits
from .errors import Refusal

_gzip = partial(gzip.compress, compresslevel=6, mtime=0)
PACKERS = {".gz": _gzip, ".bz2": bz2.compress, ".xz": lzma.compress}
_GZIP = b"\x1f\x8b"
_UNPACKERS = {_GZIP: gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}


def read_bytes(path: str | os.PathLike[str]) -> bytearray:
    """All that a file holds, or unpacks to."""
    data = bytearray()
    with open(path, "rb") as file:
        limits.check_bytes(os.fstat(file.fileno()).st_size, "has")
        _read_bounded(file, data)
    limits.check_bytes(len(data), "has at least")
    return _unpack(data)


def _read_bounded(file: io.BufferedIOBase, data: bytearray) -> None:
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
