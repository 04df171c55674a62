"""Where a table ends: the notes under the data. A row that may hold a value is never a note."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from tpwd_jax.reading.numerals import NO_NUMBER, is_date_or_number

TAIL_ROWS = 500  # how far up from the end of a file notes are looked for
TOTALS = "seems to be a row of totals. Remove it, and any others like it."

_TOTAL = {
    "total",
    "totals",
    "subtotal",
    "sub-total",
    "sum",
    "totale",
    "summe",
    "gesamt",
    "insgesamt",
}
_LABELLED = re.compile(r"(?:data )?(?:sources?|(?:foot)?notes?)\s*:|#(?: |$)", re.IGNORECASE)
_PROSE = re.compile(r"[*(\[\N{COPYRIGHT SIGN}\N{DAGGER}]|.*:")
_WORD = re.compile(r"[^\s,;|]+")


def rows_of_notes(rows: Sequence[Sequence[str]], named: int) -> int:
    """How many of the last rows, whose cells are trimmed, are notes under `named` columns."""
    data, end, set_off = _Data(named), 0, False
    for position, row in enumerate(rows):
        if not any(row):
            set_off = True
        elif not end or not data.is_note(row, set_off):
            data.add(row)
            end, set_off = position + 1, False
    return len(rows) - end


@dataclass
class _Data:
    """What the rows of data so far are like."""

    named: int
    cells: set[tuple[int, str]] = field(default_factory=set)  # each with its column
    numeric: set[int] = field(default_factory=set)  # the columns that have held a number
    last_start: str = ""

    def add(self, row: Sequence[str]) -> None:
        self.cells.update(enumerate(row))
        self.numeric.update(j for j, cell in enumerate(row) if is_date_or_number(cell))
        self.last_start = row[0]

    def is_note(self, row: Sequence[str], set_off: bool) -> bool:
        """Whether a row is labelled as a note, or unlike data. `set_off`: by an empty row above."""
        cells = [(j, cell) for j, cell in enumerate(row) if cell]
        first = cells[0][1]
        if cells[0] not in self.cells and _LABELLED.match(first):
            return True
        if is_mostly_figures(" ".join(row)):
            return False
        like_data = sum(
            (j, cell) in self.cells or cell in NO_NUMBER or is_date_or_number(cell)
            for j, cell in cells
        )
        if self.numeric and (set_off or _PROSE.match(first)) and len(cells) != self.named:
            return like_data <= 1
        cut_short = self.last_start.startswith(first)  # the file ends within a unit's name
        words_fit = len(row) >= self.named and not any(j in self.numeric for j, _ in cells)
        return not (like_data or cut_short or (words_fit and len(cells) > 1))


def is_total(cell: object) -> bool:
    """Whether a cell is the label of a row of totals, such as "Total (all)" or "Asia total"."""
    words = cell.partition("(")[0].rstrip(": ") if isinstance(cell, str) else ""
    return words.rpartition(" ")[2].lower() in _TOTAL


def is_mostly_figures(line: str) -> bool:
    """Whether a line is a row of data under some delimiter, if not under the file's."""
    words = _WORD.findall(line)
    return sum(map(is_date_or_number, words)) >= max(2, len(words) / 2)
