"""CSV, TSV and their relatives."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.reading import encodings, numerals
from tpwd_jax.reading.cells import (
    DELIMITER_REMEDY,
    HEAD_ROWS,
    HEADER_REMEDY,
    find_header,
    trim,
    typed_frame,
)
from tpwd_jax.reading.limits import SMALLER_FILE, require_memory

_DELIMITERS = "\t;|, "  # in order of preference
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_ROWS = 20_000
# From 3.1 on, pandas reads floats exactly by itself and deprecates the option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_EXCEL_HINT = re.compile(r"\W?sep=(.)\W*")


@dataclass(frozen=True)
class _Text:
    """A text file that can be read again and again."""

    opener: Callable[[], IO[bytes]]
    encoding: str
    name: str
    guessed: bool

    def open(self) -> IO[str]:
        return io.TextIOWrapper(
            self.opener(), self.encoding, "replace" if self.guessed else "strict"
        )


def read_delimited(
    opener: Callable[[], IO[bytes]],
    name: str,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
) -> pd.DataFrame:
    """The table in the bytes that `opener` gives. What is None is detected."""
    guessed = False
    if encoding is None:
        encoding, guessed = encodings.detect_encoding(opener, name)
    try:
        if codecs.lookup(encoding).name == "utf-8":
            encoding = "utf-8-sig"
        "".encode(encoding)
    except (LookupError, TypeError):
        raise TPWDError(
            f"Unknown encoding {encoding!r}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    try:
        frame = _read(_Text(opener, encoding, name, guessed), delimiter, decimal, header_row)
    except UnicodeError as error:
        raise TPWDError(f"{name} is not in {encoding} ({error}). {encodings.REMEDY}") from None
    if guessed:
        frame.attrs[encodings.GUESSED_ENCODING] = encoding
    return frame


def _read(
    text: _Text, delimiter: str | None, decimal: str | None, header_row: int | None
) -> pd.DataFrame:
    with text.open() as stream:
        lines = list(islice(stream, HEAD_ROWS + (header_row or 0)))
    if delimiter is None:
        delimiter = _detect_delimiter(lines[(header_row or 1) - 1 :], text.name)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if not isinstance(delimiter, str) or len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise TPWDError(f"The delimiter must be one character or 'tab', not {delimiter!r}.")

    ends: list[int] = []
    rows: list[list[str]] = []
    for end, row in _records(lines, delimiter):
        ends.append(end)
        is_comment = header_row is None and "".join(row[:1]).startswith("# ")
        rows.append([] if is_comment else [trim(cell) for cell in row])
    header = find_header(rows, header_row, text.name)
    names = rows[header][: max(j for j, name in enumerate(rows[header]) if name) + 1]
    length, width = _checked_shape(text, delimiter, ends[header], len(names))
    names = names + [""] * (width - len(names))

    def columns(floats: Iterable[int] = (), mark: str = ".", **options: Any) -> list[np.ndarray]:
        with text.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            for _ in range(ends[header]):
                stream.readline()
            frame = pd.read_csv(
                stream,
                sep=delimiter,
                header=None,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                dtype=dict.fromkeys(range(width), object) | dict.fromkeys(floats, np.float64),
                keep_default_na=False,
                na_values=dict.fromkeys(floats, numerals.MISSING),
                decimal=mark,
                **_EXACT_FLOATS,
                **options,
            )
        return [frame[j].to_numpy() for j in range(width)]

    fallback = numerals.UNDECIDED if delimiter == ";" else "."
    sample = columns(nrows=_SAMPLE_ROWS)
    if len(sample[0]) < _SAMPLE_ROWS:
        return typed_frame(names, sample, decimal, fallback)

    def all_rows(floats: Collection[int] = (), mark: str | None = None) -> pd.DataFrame:
        row_bytes = sum(8 if j in floats else _bytes_as_text(sample[j]) for j in range(width))
        require_memory(int(length * row_bytes), f"Reading {text.name}", SMALLER_FILE)
        return typed_frame(names, columns(floats, mark or "."), decimal, fallback, mark)

    # Measurements are nearly all distinct, so as text they would take many times the memory.
    marks = {j: mark for j, column in enumerate(sample) if (mark := _measurement_mark(column))}
    if len(shown := set(marks.values())) == 1 and decimal in (None, *shown):
        try:
            return all_rows(marks, shown.pop())
        except (TPWDError, UnicodeError):
            raise
        except ValueError:  # further down there is more than plain numbers
            pass
    return all_rows()


def _bytes_as_text(sample: np.ndarray) -> float:
    """Memory a row takes in a column read as text: references and codes, and its own string."""
    distinct = pd.unique(sample)
    return 32 + sum(150 + len(text) for text in distinct) / len(sample)


def _measurement_mark(column: np.ndarray) -> str | None:
    """The decimal mark of a column of mostly distinct fractions, which cannot be ids or periods."""
    texts = pd.unique(column).tolist()
    mark = numerals.evident_mark(texts) if 2 * len(texts) > len(column) else None
    return mark if mark and numerals.parse_numbers(texts, mark) is not None else None


def _records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of the line on which it ends."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _detect_delimiter(lines: list[str], name: str) -> str:
    """The character that splits the most lines, the header among them, into equally many cells."""
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
        return hint[1]
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [row for _, row in _records(lines, delimiter) if len(row) > 1]
        if rows:
            width, count = Counter(map(len, rows)).most_common(1)[0]
            scores[delimiter] = (count, width)
    if not scores:
        if not any(line.strip() for line in lines):
            return ","
        raise TPWDError(f"{name} seems to have a single column. {DELIMITER_REMEDY}")
    most = max(count for count, _ in scores.values())
    close = [delimiter for delimiter, (count, _) in scores.items() if 2 * count > most]
    # Decimal commas split lines evenly too, but not the header; and a panel has three columns.
    return max(close, key=lambda delimiter: (scores[delimiter][1] > 2, scores[delimiter][0]))


def _checked_shape(text: _Text, delimiter: str, header_end: int, named: int) -> tuple[int, int]:
    """The numbers of lines and columns, once it is known that no row has its cells out of place.

    pandas fills up a short row in silence, although its values may be in the wrong columns.
    """
    width = named
    with text.open() as stream:
        previous = header_end
        for end, row in _records(_without_zero_bytes(stream, text.name), delimiter):
            if end <= header_end:
                continue
            if end > previous + 1 and any(cell.count(delimiter) >= named - 1 for cell in row):
                raise TPWDError(
                    f"A quotation mark on line {previous + 1} of {text.name} is not closed, so "
                    "that the next lines become part of one cell. Close it or remove it."
                )
            previous = end
            if len(row) != named:
                if any(map(trim, row[named:] or row * (len(row) < named))):
                    raise TPWDError(
                        f"Line {end} of {text.name} has {counted(len(row), 'cell')}, but the "
                        f"header on line {header_end} has {named}: {delimiter.join(row)[:80]!r}. "
                        f"Correct or remove the line; a cell that holds {delimiter!r} needs "
                        f"quotes. If the file is sound: {DELIMITER_REMEDY} {HEADER_REMEDY}"
                    )
                width = max(width, len(row))
    return previous - header_end, width


def _without_zero_bytes(lines: Iterable[str], name: str) -> Iterator[str]:
    """The lines, unless one has a zero byte, at which pandas would cut a cell short."""
    for number, line in enumerate(lines, start=1):
        if "\0" in line:
            raise TPWDError(
                f"Line {number} of {name} holds a zero byte, which is no part of text. Remove it, "
                f"or export the file again. If the file is sound: {encodings.REMEDY}"
            )
        yield line
