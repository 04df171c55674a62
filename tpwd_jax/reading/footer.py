"""Where a table ends: the notes under the data. A row that may hold a value is never a note."""

import re
from collections.abc import Sequence

from tpwd_jax.reading.numerals import NO_NUMBER, is_date_or_number

TAIL_ROWS = 500  # how far up from the end of a file notes are looked for
TOTALS = "seems to be a row of totals. Remove it, and any others like it."

_TOTAL = re.compile(r"(sub-?)?total[se]?|sum(me)?|(ins)?gesamt")
_LABELLED = re.compile(r"(?:data )?(?:sources?|(?:foot)?notes?)\s*:|#(?: |$)", re.IGNORECASE)
_PROSE = re.compile(r"[*(\[\N{COPYRIGHT SIGN}\N{DAGGER}]|.*:")
_WORD = re.compile(r"[^\s,;|]+")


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
