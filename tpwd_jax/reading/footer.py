"""Where a table ends: the notes under the data. A row that may hold a value is never a note."""

import re
from collections.abc import Sequence

from tpwd_jax.reading.numerals import NO_NUMBER, is_date_or_number

TAIL_ROWS = 500  # how far up from the end of a file notes are looked for

_LABELLED = re.compile(r"(?:data )?(?:sources?|(?:foot)?notes?)\s*:|#(?: |$)", re.IGNORECASE)
_PROSE = re.compile(r"[*(\[\N{COPYRIGHT SIGN}\N{DAGGER}]|.*:")
_WORD = re.compile(r"[^\s,;|]+")


def rows_of_notes(rows: Sequence[Sequence[str]], named: int) -> int:
    """How many of the last rows, whose cells are trimmed, are notes under `named` columns.

    A cell looks like data if it is a number, a date or a missing value, or if its column has it
    higher up. A note has no such cell; or one, if it reads as prose or an empty row sets it off.
    """
    seen: set[tuple[int, str]] = set()
    last_data, set_off = None, False
    for position, row in enumerate(rows):
        cells = [(j, cell) for j, cell in enumerate(row) if cell]
        if not cells:
            set_off = True
            continue
        if last_data is not None:
            first = cells[0][1]
            like_data = sum(
                (j, cell) in seen or cell in NO_NUMBER or is_date_or_number(cell)
                for j, cell in cells
            )
            # A file that was cut short ends in the first letters of a unit.
            cut_short = not set_off and any(c.startswith(first) for c in rows[last_data][:1])
            apart = (set_off or _PROSE.match(first)) and len(cells) != named
            if (cells[0] not in seen and _LABELLED.match(first)) or not (
                like_data > bool(apart) or cut_short or is_mostly_figures(" ".join(row))
            ):
                continue
        seen.update(cells)
        last_data, set_off = position, False
    return 0 if last_data is None else len(rows) - 1 - last_data


def is_mostly_figures(line: str) -> bool:
    """Whether a line is a row of data under some delimiter, if not under the file's."""
    words = _WORD.findall(line)
    return sum(map(is_date_or_number, words)) >= max(2, len(words) / 2)
