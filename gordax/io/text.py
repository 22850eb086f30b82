"""From the bytes of a file to its lines."""

import re

import chardet

from . import limits
from .errors import Refusal, quote

NAME_THE_ENCODING = "name the file's encoding with --encoding (encoding=)"

# What joining files, or copying from a web page or a terminal, leaves in the text.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]|\x1b\\[[0-9;]*m")


def detected_encoding(data: bytearray) -> str:
    """chardet's answer. It has none for a file with many control characters."""
    detected = chardet.detect(
        data,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        max_bytes=max(len(data), 1),
        compat_names=False,
    )
    return detected["encoding"] or "utf-8"


def lines_of(data: bytearray, encoding: str) -> list[str]:
    """The lines of a text file, without their ends."""
    text = _decoded(data, encoding).replace("\r\n", "\n").replace("\r", "\n")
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


def _decoded(data: bytearray, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise Refusal(f"there is no text encoding {quote(encoding)}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        cause = f"the text is damaged or truncated, or it is not {encoding}"
        raise Refusal(f"{cause}; {NAME_THE_ENCODING}", line) from None
