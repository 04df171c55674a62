"""Rows of cells, from text or a workbook, to a frame with columns of numbers and of text."""

from collections import deque
from collections.abc import Iterator
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.reading import margins
from tpwd_jax.reading.numerals import (
    DECIMAL_MARKS,
    UNDECIDED,
    evident_mark,
    has_two_readings,
    lossless_numbers,
    parse_numbers,
    trim,
    with_minus_signs,
)

Record = tuple[int, list[str]]  # the line on which a row ends, and its cells
TAIL_ROWS = 500  # how far up from the end of a file notes are looked for
_BLOCK = 1000  # rows that are held as separate strings at a time


class _Header(NamedTuple):
    names: list[str]
    line: int
    file: str
    sep: str

    def data(self, records: Iterator[Record], first_rows: list[list[str]]) -> Iterator[list[str]]:
        """The rows that are neither notes, nor empty, nor the header again, all equally long."""
        width, suspects = len(self.names), ("", self.names[0])  # of a row's first cell
        for line, row in self._above_notes(records):
            if len(row) == width and trim(row[0]) not in suspects:
                yield row
            elif any(cells := [*map(trim, row)]) and cells[:width] != self.names:
                if len(row) < width or any(cells[width:]):
                    is_units = margins.is_row_of_units(row, first_rows[1:])
                    raise self.misfit(line, row, is_units and line == self.line + 1)
                yield row[:width]

    def misfit(self, line: int, row: list[str], is_units: bool = False) -> TPWDError:
        remedy = f"Correct the line, or the header; a cell that holds {self.sep!r} needs quotes."
        if margins.is_total(next(filter(None, row), "")) or is_units:
            remedy = f"It {margins.UNITS if is_units else margins.TOTALS}"
        return TPWDError(
            f"Line {line} of {self.file} has {counted(len(row), 'cell')}, but the header on line "
            f"{self.line} has {len(self.names)}: {self.sep.join(row)[:80]!r}. {remedy} If the file "
            f"is sound: {margins.DELIMITER_REMEDY} {margins.HEADER_REMEDY}"
        )

    def _above_notes(self, records: Iterator[Record]) -> Iterator[Record]:
        """Holds back the last rows, among which a run of empty ones counts as one."""
        tail: deque[Record] = deque([(previous := self.line, [])])
        for record in records:
            line, row = record
            if line > previous + 1:
                self._require_closed_quote(row, previous + 1)
            if (row and row[0].isalnum()) or trim("".join(row)) or trim("".join(tail[-1][1])):
                tail.append(record)
            if len(tail) > TAIL_ROWS:
                yield tail.popleft()
            previous = line
        last_rows = [[*map(trim, row)] for _, row in tail]
        notes = margins.rows_of_notes(last_rows, sum(map(bool, self.names)))
        yield from islice(tail, len(tail) - notes)

    def _require_closed_quote(self, row: list[str], line: int) -> None:
        """A cell may span lines, but not lines that look like rows."""
        gaps, lines = len(self.names) - 1, self.sep.join(row).splitlines()
        if len(row) == len(self.names):
            swallows = 2 * sum(text.count(self.sep) == gaps for text in lines[1:]) >= len(lines) - 1
        else:
            swallows = any(row[1:]) or any(map(margins.is_mostly_figures, lines))
        if swallows and any(cell.count(self.sep) >= gaps for cell in row):
            raise TPWDError(
                f"A quotation mark on line {line} of {self.file} is not closed, so that the next "
                "lines become part of one cell. Close it or remove it."
            )


def frame_of_rows(
    records: Iterator[Record], name: str, decimal: str | None, header_row: int | None, sep: str = ""
) -> pd.DataFrame:
    """Without a delimiter `sep`, the rows are equally long, as a workbook's."""
    head = list(islice(records, margins.HEAD_ROWS + (header_row or 0)))
    rows = [[*map(trim, row)] for _, row in head]
    rows = [[] if sep and not header_row and row and row[0][:2] == "# " else row for row in rows]
    at = margins.find_header(rows, header_row, name)
    names, body = rows[at], [*filter(any, rows[at + 1 :])]
    header = _Header(names, head[at][0], name, sep)
    longer = [row[-1] for row in body if len(row) == len(names) + 1]
    if has_row_names := 2 * len(longer) > len(body) and sum(map(bool, longer)) > 1:  # as from R
        names = ["", *names]
    elif sep:
        names = names[: max(j for j, text in enumerate(names) if text) + 1]
    data = header._replace(names=names).data(chain(head[at + 1 :], records), body)
    # A column is held as one string for each block, which takes no more memory than the file.
    columns: list[list[str]] = [[] for _ in names]
    while cells := list(chain.from_iterable(islice(data, _BLOCK))):
        for j, blocks in enumerate(columns):
            blocks.append("\0".join(cells[j :: len(names)]))
    frame = _typed_frame(names, columns, decimal, sep)
    if has_row_names and not frame.iloc[:, 0].is_unique:
        raise header.misfit(*head[rows.index(body[0], at + 1)])
    return frame


def _typed_frame(
    names: list[str], columns: list[list[str]], decimal: str | None, sep: str
) -> pd.DataFrame:
    """Text becomes numbers only where nothing is lost, so that the ids 01 and 1 stay apart."""

    @cache
    def marks_shown() -> set[str | None]:
        return {evident_mark(with_minus_signs(_distinct(own)[1])) for own in columns} - {None}

    def decimal_mark(texts: list[str]) -> str:
        """The column's own, or else the one that all other columns show."""
        if (own := evident_mark(texts)) or not any(map(has_two_readings, texts)):
            return own or "."
        if sep != ";" and not any("," in text for text in texts):
            # Points that group thousands go with decimal commas throughout a file.
            return UNDECIDED if marks_shown() == {","} else "."
        return next((mark for mark in ".," if marks_shown() == {mark}), UNDECIDED)

    data, marks = {}, {}
    for j, blocks in enumerate(columns):
        if len(blocks) > 1 and (numbers := _measurements(blocks, decimal)) is not None:
            data[j] = numbers
            continue
        codes, texts = _distinct(blocks)
        mark = decimal or decimal_mark(with_minus_signs(texts))
        if (numbers := lossless_numbers(texts, mark)) is None:
            data[j], marks[names[j]] = pd.Index([text or np.nan for text in texts])[codes], mark
        elif names[j] or any(texts):  # and so is no empty margin
            data[j] = numbers[codes]
    frame = pd.DataFrame(data, copy=False)
    frame.columns = [names[j] or f"Unnamed: {j}" for j in data]
    frame.attrs[DECIMAL_MARKS] = marks
    return frame


def _measurements(blocks: list[str], decimal: str | None) -> np.ndarray | None:
    """A shortcut for a long column of mostly distinct fractions, which are no ids or periods."""
    if not (mark := evident_mark(blocks[0].split("\0"))) or decimal not in (None, mark):
        return None
    parts: list[Any] = [parse_numbers(block.split("\0"), mark) for block in blocks]
    if any(part is None for part in parts):
        return None
    numbers = np.concatenate(parts)
    return numbers if 2 * len(pd.unique(numbers)) > len(numbers) else None


def _distinct(blocks: list[str]) -> tuple[np.ndarray, list[str]]:
    """A column's codes by row, and its distinct trimmed texts."""
    codes, written = pd.factorize(np.array("\0".join(["", *blocks]).split("\0")[1:], object))
    if (texts := [*map(trim, written)]) == written.tolist():
        return codes, texts
    merged, distinct = pd.factorize(np.array(texts, object))
    return merged[codes], distinct.tolist()
