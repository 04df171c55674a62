"""CSV, TSV and their relatives."""

import csv
import io
import re
import warnings
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.reading import encodings, numerals
from tpwd_jax.reading.cells import trim, typed_frame
from tpwd_jax.reading.footer import TAIL_ROWS, TOTALS, is_mostly_figures, is_total, rows_of_notes
from tpwd_jax.reading.formats import Opener
from tpwd_jax.reading.header import (
    DELIMITER_REMEDY,
    HEAD_ROWS,
    HEADER_REMEDY,
    UNITS,
    find_header,
    is_row_of_units,
)
from tpwd_jax.reading.limits import SMALLER_FILE, require_memory

_DELIMITERS = "\t;|, "  # in order of preference
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_ROWS = 20_000
_LONGEST_CELL = 2**31 - 1  # the most that the csv module takes on Windows
# From 3.1 on, pandas reads floats exactly by itself and deprecates the option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_EXCEL_HINT = re.compile(r"\W?sep=(.)\W*")


@dataclass(frozen=True)
class _Text:
    """A text file that can be read again and again."""

    opener: Opener
    encoding: str
    name: str
    guessed: bool
    escapes_quotes: bool = False  # with a backslash, as R's write.table does

    @contextmanager
    def open(self) -> Iterator[Iterator[str]]:
        """The lines, in which a quotation mark within quotes is doubled."""
        errors = "replace" if self.guessed else "strict"
        with self.opener() as raw, io.TextIOWrapper(raw, self.encoding, errors) as lines:
            yield (line.replace('\\"', '""') for line in lines) if self.escapes_quotes else lines


class _Lines(io.TextIOBase):
    """Some lines of a file, as a file. pandas can stop after so many rows, but not lines."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines, self._unread = lines, ""

    def read(self, size: int | None = -1) -> str:
        if size is None or size < 0:
            size, self._unread = None, self._unread + "".join(self._lines)
        text = self._unread or "".join(islice(self._lines, 4096))
        self._unread = text[len(text[:size]) :]
        return text[:size]


def read_delimited(
    opener: Opener,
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
    if encodings.codec_name(encoding) == "utf-8":
        encoding = "utf-8-sig"
    usual_limit = csv.field_size_limit(_LONGEST_CELL)  # a setting of the whole process
    try:
        frame = _read(_Text(opener, encoding, name, guessed), delimiter, decimal, header_row)
    except UnicodeError as error:
        raise TPWDError(f"{name} is not in {encoding} ({error}). {encodings.REMEDY}") from None
    finally:
        csv.field_size_limit(usual_limit)
    if guessed:
        frame.attrs[encodings.GUESSED_ENCODING] = encoding
    return frame


def _read(
    text: _Text, delimiter: str | None, decimal: str | None, header_row: int | None
) -> pd.DataFrame:
    head = HEAD_ROWS + (header_row or 0)
    if delimiter is None:
        with text.open() as stream:
            lines = list(islice(stream, (header_row or 1) - 1, head))
        delimiter = _detect_delimiter(lines, text.name)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if not isinstance(delimiter, str) or len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise TPWDError(f"The delimiter must be one character or 'tab', not {delimiter!r}.")
    text = _with_its_quoting(text, delimiter)

    ends: list[int] = []
    rows: list[list[str]] = []
    with text.open() as stream:
        for end, row in islice(_records(stream, delimiter), head):
            ends.append(end)
            is_comment = header_row is None and "".join(row[:1]).startswith("# ")
            rows.append([] if is_comment else [trim(cell) for cell in row])
    header = find_header(rows, header_row, text.name)
    names = rows[header][: max(j for j, name in enumerate(rows[header]) if name) + 1]
    body = [row for row in rows[header + 1 :] if any(row)]
    has_row_names = _has_row_names(body, len(rows[header]))
    if has_row_names:
        names = ["", *rows[header]]
    length, width = _checked_shape(text, delimiter, ends[header], len(names))
    names = names + [""] * (width - len(names))
    frame = _parse(text, delimiter, decimal, names, range(ends[header], ends[header] + length))
    if has_row_names and not frame.iloc[:, 0].is_unique:
        raise TPWDError(
            f"The rows of {text.name} have {counted(len(body[0]), 'cell')}, but the header on line "
            f"{ends[header]} has {len(rows[header])}. Add the name that is absent; a cell that "
            f"holds {delimiter!r} needs quotes. If the file is sound: {DELIMITER_REMEDY} "
            f"{HEADER_REMEDY}"
        )
    return frame


def _with_its_quoting(text: _Text, delimiter: str) -> _Text:
    """Take \\" for a quotation mark if that parses better: it may also end "C:\\"."""
    with text.open() as stream:
        if not any('\\"' in line for line in stream):
            return text

    def row_lengths(reading: _Text) -> float:
        with reading.open() as stream:
            try:
                return len({len(row) for _, row in _records(stream, delimiter, strict=True)})
            except csv.Error:
                return np.inf

    return min(text, replace(text, escapes_quotes=True), key=row_lengths)


def _has_row_names(body: list[list[str]], named: int) -> bool:
    """Whether rows have a cell more than the header, as from R, and not just a last delimiter."""
    longer = [row for row in body if len(row) == named + 1]
    return 2 * len(longer) > len(body) and sum(bool(row[-1]) for row in longer) > 1


def _parse(
    text: _Text, delimiter: str, decimal: str | None, names: list[str], lines: range
) -> pd.DataFrame:
    """The rows on these lines, counted from 0."""
    length, width = len(lines), len(names)

    def columns(floats: Iterable[int] = (), mark: str = ".", **options: Any) -> list[np.ndarray]:
        with text.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            frame = pd.read_csv(
                _Lines(islice(stream, lines.start, lines.stop)),
                sep=delimiter,
                header=None,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                dtype=dict.fromkeys(range(width), object) | dict.fromkeys(floats, np.float64),
                keep_default_na=False,
                na_values=dict.fromkeys(floats, numerals.NO_NUMBER),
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


def _records(
    lines: Iterable[str], delimiter: str, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of the line on which it ends."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for row in reader:
        yield reader.line_num, row


def _detect_delimiter(lines: list[str], name: str) -> str:
    """The character that splits the most lines, the header among them, into equally many cells."""
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])):
        return hint[1]
    scores = {}
    for delimiter in _DELIMITERS:
        by_width: Counter[int] = Counter()
        start = 0
        for end, row in _records(lines, delimiter):
            if len(row) > 1:
                by_width[len(row)] += end - start  # a quoted cell may have many lines
            start = end
        if by_width:
            width, count = by_width.most_common(1)[0]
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
    """The numbers of lines and columns of data, once no row is known to have cells out of place.

    pandas fills up a short row in silence, although its values may be in the wrong columns.
    """
    width, previous = named, header_end
    tail: deque[tuple[int, list[str]]] = deque(maxlen=TAIL_ROWS)
    ragged: tuple[int, list[str]] | None = None  # the first such record, which may yet be a note
    with text.open() as stream:
        for record in _records(_without_zero_bytes(stream, text.name), delimiter):
            end, row = record
            if end <= header_end:
                continue
            if end > previous + 1 and any(cell.count(delimiter) >= named - 1 for cell in row):
                _refuse_open_quote(row, delimiter, named, previous + 1, text.name)
            previous = end
            if any(row) or (tail and any(tail[-1][1])):  # one empty row stands for many
                tail.append(record)
            if len(row) != named:
                if not any(map(trim, row[named:] or row * (len(row) < named))):
                    width = max(width, len(row))
                elif ragged is None:
                    ragged = record
    last_rows = [[trim(cell) for cell in row] for _, row in tail]
    for _ in range(rows_of_notes(last_rows, named)):
        tail.pop()
    last = tail[-1][0] if tail else header_end
    if ragged and ragged[0] <= last:
        end, row = ragged
        remedy = (
            f"Correct or remove the line; a cell that holds {delimiter!r} needs quotes. If the "
            f"file is sound: {DELIMITER_REMEDY} {HEADER_REMEDY}"
        )
        if is_total(next(filter(None, row), "")):
            remedy = f"It {TOTALS}"
        elif end == header_end + 1 and is_row_of_units(row, last_rows):
            remedy = f"It {UNITS}"
        raise TPWDError(
            f"Line {end} of {text.name} has {counted(len(row), 'cell')}, but the header on line "
            f"{header_end} has {named}: {delimiter.join(row)[:80]!r}. {remedy}"
        )
    return last - header_end, width


def _refuse_open_quote(row: list[str], delimiter: str, named: int, line: int, name: str) -> None:
    """Raise if a cell of several lines holds rows of data, and not prose."""
    lines = delimiter.join(row).splitlines()
    if len(row) == named:
        holds_rows = 2 * sum(t.count(delimiter) == named - 1 for t in lines[1:]) >= len(lines[1:])
    else:
        holds_rows = any(row[1:]) or any(map(is_mostly_figures, lines))
    if holds_rows:
        raise TPWDError(
            f"A quotation mark on line {line} of {name} is not closed, so that the next lines "
            "become part of one cell. Close it or remove it."
        )


def _without_zero_bytes(lines: Iterable[str], name: str) -> Iterator[str]:
    """The lines, unless one has a zero byte, at which pandas would cut a cell short."""
    for number, line in enumerate(lines, start=1):
        if "\0" in line:
            raise TPWDError(
                f"Line {number} of {name} holds a zero byte, which is no part of text. Remove it, "
                f"or export the file again. If the file is sound: {encodings.REMEDY}"
            )
        yield line
