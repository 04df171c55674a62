"""Rows of cells, from text or a workbook, to a frame: the header, the data and the notes below."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.reading import numerals
from tpwd_jax.reading.cells import BLANKS, compact, joined, measurement_mark, trim, typed_frame
from tpwd_jax.reading.footer import TAIL_ROWS, TOTALS, is_mostly_figures, is_total, rows_of_notes
from tpwd_jax.reading.header import (
    DELIMITER_REMEDY,
    HEAD_ROWS,
    HEADER_REMEDY,
    UNITS,
    find_header,
    is_row_of_units,
)
from tpwd_jax.reading.limits import SMALLER_FILE, require_memory

Record = tuple[int, list[str]]  # the line on which a row ends, and its cells
_BLOCK = 1000  # rows that are held as Python's strings at a time
_BYTES_PER_ROW = 180  # while one column is made into numbers or distinct texts


def frame_of_rows(
    records: Iterator[Record], name: str, decimal: str | None, header_row: int | None, sep: str = ""
) -> pd.DataFrame:
    """Without a delimiter `sep`, the rows are equally long, as a workbook's."""
    head = list(islice(records, HEAD_ROWS + (header_row or 0)))
    rows = [[*map(trim, row)] for _, row in head]
    rows = [[] if sep and not header_row and row and row[0][:2] == "# " else row for row in rows]
    header = find_header(rows, header_row, name)
    names, first_line, body = rows[header], head[header][0], [*filter(any, rows[header + 1 :])]
    longer = [row[-1] for row in body if len(row) == len(names) + 1]
    if has_row_names := 2 * len(longer) > len(body) and sum(map(bool, longer)) > 1:  # as from R
        names = ["", *names]
    elif sep:
        names = names[: max(j for j, text in enumerate(names) if text) + 1]

    def misfit(line: int, row: list[str], named: int) -> TPWDError:
        remedy = f"Correct the line, or the header; a cell that holds {sep!r} needs quotes."
        if is_total(next(filter(None, row), "")):
            remedy = f"It {TOTALS}"
        elif line == first_line + 1 and is_row_of_units(row, body[1:]):
            remedy = f"It {UNITS}"
        return TPWDError(
            f"Line {line} of {name} has {counted(len(row), 'cell')}, but the header on line "
            f"{first_line} has {named}: {sep.join(row)[:80]!r}. {remedy} If the file is sound: "
            f"{DELIMITER_REMEDY} {HEADER_REMEDY}"
        )

    def cells(block: list[Record]) -> np.ndarray:
        """(width, rows), without the empty rows and those that repeat the header."""
        for line, row in block:
            if row and len(row) != width and (len(row) < width or any(map(trim, row[width:]))):
                raise misfit(line, row, width)
        filled = [row[:width] if len(row) > width else row for _, row in block if row]
        columns = np.array(filled, object).reshape(-1, width).T
        alike = np.flatnonzero(columns[-1] == head[header][1][width - has_row_names - 1])
        return np.delete(columns, [i for i in alike if [*map(trim, filled[i])] == names], axis=1)

    marks: list[str | None] = [None] * (width := len(names))
    blocks: list[list[np.ndarray]] = []
    records = _checked(chain(head[header + 1 :], records), first_line, width, sep, name)
    last = list(islice(records, _BLOCK + TAIL_ROWS))
    while more := list(islice(records, _BLOCK)):
        columns, last = cells(last[:_BLOCK]), last[_BLOCK:] + more
        marks = marks if blocks else [measurement_mark(column, decimal) for column in columns]
        blocks.append([*map(compact, columns, marks)])
    notes = rows_of_notes(
        [[*map(trim, row)] for _, row in last[-TAIL_ROWS:]], sum(map(bool, names))
    )
    blocks.append([*map(compact, cells(last[: len(last) - notes]), marks)])
    require_memory(_BYTES_PER_ROW * _BLOCK * len(blocks), f"Reading {name}", SMALLER_FILE)
    whole = [joined([block.pop(0) for block in blocks], mark) for mark in marks]
    frame = typed_frame(names, whole, decimal, numerals.UNDECIDED if sep == ";" else ".", marks)
    if has_row_names and not frame.iloc[:, 0].is_unique:
        raise misfit(*head[rows.index(body[0], header + 1)], width - 1)
    return frame


def _checked(
    records: Iterator[Record], previous: int, width: int, sep: str, name: str
) -> Iterator[Record]:
    """With one row of no cells for each run of empty ones. No open quote may swallow rows."""
    is_empty = False
    for line, row in records:
        if line > previous + 1 and any(cell.count(sep) >= width - 1 for cell in row):
            lines = sep.join(row).splitlines()
            like_rows = 2 * sum(text.count(sep) == width - 1 for text in lines[1:]) >= len(
                lines[1:]
            )
            if like_rows if len(row) == width else any([*row[1:], *map(is_mostly_figures, lines)]):
                raise TPWDError(
                    f"A quotation mark on line {previous + 1} of {name} is not closed, so that the "
                    "next lines become part of one cell. Close it or remove it."
                )
        previous, was_empty = line, is_empty
        is_empty = not (row and (row[0].isalnum() or "".join(row).strip(BLANKS)))
        if not (is_empty and was_empty):
            yield line, [] if is_empty else row
