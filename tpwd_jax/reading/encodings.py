"""The encoding of a text file."""

import codecs
import re
from collections.abc import Iterator
from itertools import pairwise

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.formats import Opener

# The key in `DataFrame.attrs` for a code page that had to be guessed.
GUESSED_ENCODING = "guessed_encoding"
REMEDY = "Give the encoding with --encoding (encoding= in read_table), or save the file as UTF-8."

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("mac_roman", "cp850", "cp932", "gb18030", "cp949", "big5"),
]
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_BLOCK = 2**20


def codec_name(encoding: str) -> str:
    """Python's own name for an encoding that the user gave."""
    try:
        "".encode(encoding)
    except (LookupError, TypeError):
        raise TPWDError(
            f"Unknown encoding {encoding!r}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    return codecs.lookup(encoding).name


def detect_encoding(opener: Opener, name: str) -> tuple[str, bool]:
    """The encoding of the bytes that `opener` gives, and whether it is a guess."""
    with opener() as stream:
        head = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding, False
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 40:
        return ("utf-16-le" if odd > even else "utf-16-be"), False  # ASCII has a zero byte there
    if even + odd and len(_CONTROL.findall(head)) > len(head) / 50:
        raise TPWDError(
            f"{name} is not a text, Stata, Excel, SPSS, SAS, R or Parquet file. Export it as CSV. "
            f"If it is text after all: {REMEDY}"
        )
    try:
        for _ in codecs.iterdecode(_blocks(opener), "utf-8"):
            pass
    except UnicodeDecodeError:
        return _code_page(opener, name), True
    return "utf-8", False


def _blocks(opener: Opener) -> Iterator[bytes]:
    with opener() as stream:
        while block := stream.read(_BLOCK):
            yield block + stream.readline(_BLOCK)


def _code_page(opener: Opener, name: str) -> str:
    """The likeliest code page, judged on the words that are not ASCII: numbers say nothing."""
    from charset_normalizer import from_bytes

    words: dict[bytes, None] = {}
    for block in _blocks(opener):
        if not block.isascii():
            pieces = dict.fromkeys(re.split(rb"[\s,;|\"]+", block))
            words |= dict.fromkeys(piece for piece in pieces if not piece.isascii())
        if len(words) > 2000:
            break
    if 2 * sum(word.decode(errors="ignore").encode() == word for word in words) >= len(words):
        return "utf-8"  # with stray bytes, which matter only where a formula meets them
    sample = b" ".join(sorted(words))
    if looks_western(sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0).best()
    if best is None:
        raise TPWDError(f"{name} is not UTF-8, and its encoding is unclear. {REMEDY}")
    return best.encoding


def looks_western(sample: bytes) -> bool:
    """Whether Windows-1252 gives Latin words with an accent here and there.

    It is by far the commonest code page, and a few names are too little for statistics.
    """
    try:
        text = sample.decode("cp1252")
    except UnicodeDecodeError:
        return False
    signs = "\u20ac\u00a3\u00b0\u00b2\u00a0\u2019\u2013\u2014\u201c\u201d\u2026"
    foreign = [letter for letter in text if not letter.isascii() and letter not in signs]
    capital_inside = any(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text))
    in_runs = re.search(r"[\u00c0-\u00ff]{3}", text)
    return all(map(str.isalpha, foreign)) and not capital_inside and not in_runs
