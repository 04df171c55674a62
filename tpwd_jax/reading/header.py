"""Where a table begins: the header, below any titles."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import numerals

HEAD_ROWS = 200  # how far down a file the header is looked for
UNITS = "seems to be a row of units of measurement, or a second header. Remove it."
DELIMITER_REMEDY = "Give the delimiter with --delimiter (delimiter= in read_table)."
HEADER_REMEDY = (
    "Give the header's row, counted from 1, with --header-row (header_row= in read_table)."
)
_UNIT_OF_MEASURE = re.compile(r"[(\[].*[)\]]|(?:US)?[%$\N{EURO SIGN}\N{POUND SIGN}]|USD|EUR|GBP")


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
    numeric = [sum(map(numerals.is_date_or_number, cells)) for cells in filled]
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
            sum(cell not in numerals.MISSING for cell in rows[i]),
            not any(map(_UNIT_OF_MEASURE.fullmatch, filled[i])),
            -spaces,
        )

    return max(above, key=likeness)


def is_row_of_units(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row has words or nothing wherever the rows `below` it have numbers."""
    over_numbers = [
        cell
        for j, cell in enumerate(row)
        if any(numerals.is_date_or_number(cell) for other in below for cell in other[j : j + 1])
    ]
    words = [cell for cell in over_numbers if cell not in numerals.NO_NUMBER]
    return bool(words) and not any(map(numerals.is_date_or_number, words))


def _names_periods(cells: Sequence[str]) -> bool:
    """Whether a row's numbers could head the columns of a wide table: years, dates or 1, 2, 3."""
    figures = [cell for cell in cells if numerals.is_date_or_number(cell)]
    if len(figures) < 2 or len(set(figures)) < len(figures):
        return False
    if all(map(numerals.YEAR_IN_TEXT.search, figures)) and not any(
        re.fullmatch(r".*[.,]\d{3}|[-+].*", figure) for figure in figures
    ):
        return True
    whole = len(figures) > 2 and all(map(str.isdecimal, figures))
    return whole and set(np.diff([int(figure) for figure in figures])) == {1}
