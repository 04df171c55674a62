"""The encoding of text."""

import codecs
import re

from tpwd_jax.errors import TPWDError

# The key in `DataFrame.attrs` for a code page that had to be guessed.
GUESSED_ENCODING = "guessed_encoding"
REMEDY = "Give the encoding with --encoding (encoding= in read_table), or save the file as UTF-8."

# From a few Western names, chardet often makes one of these.
_MISTAKEN = ["big5", "iso8859-16", "cp1257"]
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_BLOCK, _SAMPLE = 4096, 200_000  # bytes


def codec_name(encoding: str) -> str:
    """Python's own name for an encoding that the user gave."""
    try:
        "".encode(encoding)
    except (LookupError, TypeError):
        raise TPWDError(
            f"Unknown encoding {encoding!r}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    return codecs.lookup(encoding).name


def detect_encoding(content: bytes) -> str | None:
    """Judged from where the bytes stop being ASCII. None if they are no text."""
    import chardet

    first = None if content.isascii() else _NOT_ASCII.search(content)
    start = first.start() // _BLOCK * _BLOCK if first else 0
    sample = content[start : start + _SAMPLE]
    found = chardet.detect(sample, exclude_encodings=_MISTAKEN, prefer_superset=bool(first))
    return found["encoding"] and codec_name(found["encoding"])
