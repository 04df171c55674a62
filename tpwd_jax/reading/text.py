"""CSV, TSV and their relatives: the encoding, the delimiter and the quoting."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.margins import DELIMITER_REMEDY, HEAD_ROWS
from tpwd_jax.reading.rows import Record, frame_of_rows

# The key in `DataFrame.attrs` for a code page that had to be guessed.
GUESSED_ENCODING = "guessed_encoding"
ENCODING_REMEDY = "Give the encoding with --encoding (encoding= in read_table), or save as UTF-8."

# From a few Western names, chardet often makes one of these.
_MISTAKEN = ["big5", "iso8859-16", "cp1257"]
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_BLOCK, _SAMPLE = 4096, 200_000  # bytes
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONGEST_CELL = 2**31 - 1  # the most that the csv module takes on Windows
_EXCEL_HINT = re.compile(r"\W?sep=(.)\W*\n")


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


def read_text(
    content: bytes,
    name: str,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
) -> pd.DataFrame:
    """What is None is detected."""
    if (codec := encoding or detect_encoding(content)) is None:
        raise TPWDError(
            f"{name} is not a text, Stata, Excel, SPSS, SAS, R or Parquet file. Export it as CSV. "
            f"If it is text after all: {ENCODING_REMEDY}"
        )
    if not codec.startswith(("utf-16", "utf-32")) and b"\0" in content.rstrip(b"\0"):
        raise TPWDError(f"{name} holds a NULL byte. Save it again as CSV. {ENCODING_REMEDY}")

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(content), "utf-8-sig" if codec == "utf-8" else codec)

    usual_limit = csv.field_size_limit(_LONGEST_CELL)  # a setting of the whole process
    try:
        if delimiter is None:
            start = (header_row or 1) - 1
            delimiter = _detect_delimiter("".join(islice(lines(), start, start + HEAD_ROWS)), name)
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise TPWDError(f"The delimiter must be one character or 'tab', not {delimiter!r}.")
        text = _with_its_quoting(lines, delimiter) if b"\\" in content else lines()
        frame = frame_of_rows(_records(text, delimiter), name, decimal, header_row, delimiter)
    finally:
        csv.field_size_limit(usual_limit)
    if not (encoding or codec.startswith(("utf", "ascii"))):
        frame.attrs[GUESSED_ENCODING] = codec
    return frame


def _detect_delimiter(text: str, name: str) -> str:
    import clevercsv

    if hint := _EXCEL_HINT.match(text):
        return hint[1]
    if text.count('"') % 2:  # the sample ends within a cell
        text = text.rpartition('"')[0]
    dialect = clevercsv.Detector().detect(text, delimiters=[*"\t;|, "])
    if text.strip() and not (dialect and dialect.delimiter):
        raise TPWDError(f"{name} seems to have a single column. {DELIMITER_REMEDY}")
    return (dialect and dialect.delimiter) or ","


def _with_its_quoting(lines: Callable[[], Iterator[str]], delimiter: str) -> Iterator[str]:
    """Take R's \\" for a quotation mark if that parses better: it may also end "C:\\"."""

    def doubled() -> Iterator[str]:
        return (line.replace('\\"', '""') for line in lines())

    def row_lengths(reading: Callable[[], Iterator[str]]) -> float:
        try:
            return len({len(row) for _, row in _records(reading(), delimiter, strict=True)})
        except csv.Error:
            return float("inf")

    return min(lines, doubled, key=row_lengths)()


def _records(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    return ((reader.line_num, row) for row in reader)
