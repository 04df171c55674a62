"""What surrounds a table's data: titles and the header above it, notes and totals below."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.numerals import MISSING, NO_NUMBER, YEAR_IN_TEXT, is_date_or_number

HEAD_ROWS = 200  # how far down a file the header is looked for
TOTALS = "seems to be a row of totals. Remove it, and any others like it."
UNITS = "seems to be a row of units of measurement, or a second header. Remove it."
DELIMITER_REMEDY = "Give the delimiter with --delimiter (delimiter= in read_table)."
HEADER_REMEDY = "Give the header's row, from 1, with --header-row (header_row= in read_table)."

_UNIT_OF_MEASURE = re.compile(r"[(\[].*[)\]]|(?:US)?[%$\N{EURO SIGN}\N{POUND SIGN}]|USD|EUR|GBP")
_TOTAL = re.compile(r"(sub-?)?total[se]?|sum(me)?|(ins)?gesamt")
_LABELLED = re.compile(r"(?:data )?(?:sources?|(?:foot)?notes?)\s*:|#(?: |$)", re.IGNORECASE)
_PROSE = re.compile(r"[*(\[\N{COPYRIGHT SIGN}\N{DAGGER}]|.*:")
_WORD = re.compile(r"[^\s,;|]+")


def find_header(rows: Sequence[Sequence[str]], header_row: int | None, name: str) -> int:
    """The position of the header among the first rows of a file, whose cells are trimmed.

    It is the fullest row of words above the first row of data: titles and notes fill fewer cells.
    In a wide table it is a row of periods.
    """
    filled = [[cell for cell in row if cell] for row in rows]
    if header_row is not None:
        if header_row > len(rows) or not filled[header_row - 1]:
            raise TPWDError(f"Row {header_row} of {name} is empty. {HEADER_REMEDY}")
        return header_row - 1
    counts = sorted(len(cells) for cells in filled if cells)
    if not counts:
        raise TPWDError(f"{name} is empty. It needs a header and a row for each unit and period.")
    typical = counts[len(counts) // 2]
    numeric = [sum(map(is_date_or_number, cells)) for cells in filled]
    wide = [i for i, cells in enumerate(filled) if 2 * len(cells) > typical]
    words = [i for i in wide if not numeric[i]]
    usual_numeric = Counter(numeric[i] for i in wide).most_common(1)[0][0]
    if usual_numeric == 0:  # nothing but text: no header stands out
        return next(i for i in wide if len(filled[i]) >= typical - 1)
    first_data = next(i for i in wide if numeric[i] >= usual_numeric)
    fullest = max((i for i in wide if i <= first_data), key=lambda i: len(filled[i]))
    if _names_periods(filled[fullest]) and all(
        len(filled[i]) < len(filled[fullest]) - 1 for i in words if i <= first_data + 1
    ):
        return fullest
    # A header may have some numbers for names, and a row of data may lack most of its numbers.
    above = [i for i in words if i < first_data] or [i for i in wide if i < first_data]
    if not above:
        raise TPWDError(
            f"{name} seems to have no header: row {first_data + 1} already holds data "
            f"({', '.join(filled[first_data][:4])}). Add a row of column names, with a column for "
            f"the unit and one for the period. If it has one: {HEADER_REMEDY} {DELIMITER_REMEDY}"
        )

    def likeness(i: int) -> tuple[bool, int, bool, int]:
        spaces = sum(cell.count(" ") for cell in filled[i])  # a title with commas is prose
        return (
            len(rows[i]) == len(rows[first_data]),
            sum(cell not in MISSING for cell in rows[i]),
            not any(map(_UNIT_OF_MEASURE.fullmatch, filled[i])),
            -spaces,
        )

    return max(above, key=likeness)


def _names_periods(cells: Sequence[str]) -> bool:
    """Whether a row's numbers could head the columns of a wide table: years, dates or 1, 2, 3."""
    figures = [cell for cell in cells if is_date_or_number(cell)]
    if len(figures) < 2 or len(set(figures)) < len(figures):
        return False
    if all(map(YEAR_IN_TEXT.search, figures)) and not any(
        re.fullmatch(r".*[.,]\d{3}|[-+].*", figure) for figure in figures
    ):
        return True
    whole = len(figures) > 2 and all(map(str.isdecimal, figures))
    return whole and set(np.diff([int(figure) for figure in figures])) == {1}


def is_row_of_units(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row has words or nothing wherever the rows `below` it have numbers."""
    numeric = {j for other in below for j, cell in enumerate(other) if is_date_or_number(cell)}
    words = [cell for j, cell in enumerate(row) if j in numeric and cell not in NO_NUMBER]
    return bool(words) and not any(map(is_date_or_number, words))


def rows_of_notes(rows: Sequence[Sequence[str]], named: int) -> int:
    """How many of the last rows, whose cells are trimmed, are notes under `named` columns."""
    seen: set[tuple[int, str]] = set()  # the cells of data so far, each with its column
    numeric: set[int] = set()  # the columns that have held a number

    def is_note(row: Sequence[str], set_off: bool) -> bool:
        """Whether a row is labelled as a note, or unlike data. `set_off`: by an empty row above."""
        cells = [(j, cell) for j, cell in enumerate(row) if cell]
        first = cells[0][1]
        if cells[0] not in seen and _LABELLED.match(first):
            return True
        if is_mostly_figures(" ".join(row)):
            return False
        like_data = sum((j, c) in seen or c in NO_NUMBER or is_date_or_number(c) for j, c in cells)
        if numeric and (set_off or _PROSE.match(first)) and len(cells) != named:
            return like_data <= 1
        cut_short = rows[end - 1][0].startswith(first)  # the file ends within a unit's name
        words_fit = len(row) >= named and not any(j in numeric for j, _ in cells)
        return not (like_data or cut_short or (words_fit and len(cells) > 1))

    end = 0
    for position, row in enumerate(rows):
        if any(row) and not (end and is_note(row, not all(map(any, rows[end:position])))):
            seen.update(enumerate(row))
            numeric.update(j for j, cell in enumerate(row) if is_date_or_number(cell))
            end = position + 1
    return len(rows) - end


def is_total(cell: object) -> bool:
    """Whether a cell is the label of a row of totals, such as "Total (all)" or "Asia total"."""
    words = cell.partition("(")[0].rstrip(": ") if isinstance(cell, str) else ""
    return bool(_TOTAL.fullmatch(words.rpartition(" ")[2].lower()))


def is_mostly_figures(line: str) -> bool:
    """Whether a line is a row of data under some delimiter, if not under the file's."""
    words = _WORD.findall(line)
    return sum(map(is_date_or_number, words)) >= max(2, len(words) / 2)
