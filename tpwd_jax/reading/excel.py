"""Excel workbooks."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.reading.cells import trim, typed_frame
from tpwd_jax.reading.footer import TAIL_ROWS, rows_of_notes
from tpwd_jax.reading.header import HEAD_ROWS, find_header

# In place of the cell, so that using its column is an error, and other columns are unaffected.
_UNCOMPUTED = "<a formula that Excel has yet to compute and save>"
_MERGED = re.compile(rb"""mergeCell\s[^>]*ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_excel(
    file: Path, decimal: str | None, header_row: int | None, sheet: str | int | None
) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only sheet that has one."""
    import openpyxl

    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record wrong ones
        page = _choose_sheet(book.worksheets, sheet, file.name)
        rows, valueless = [], []
        for row in page.rows:
            rows.append([_cell_text(cell.value, decimal) for cell in row])
            valueless += [(c.row - 1, c.column - 1) for c in row if _may_be_uncomputed(c)]
        if valueless:
            source = openpyxl.load_workbook(stream, read_only=True)[page.title]
            source.reset_dimensions()
            formulas = list(source.values)
            for row, column in valueless:
                if formulas[row][column] is not None:
                    rows[row][column] = _UNCOMPUTED
        _fill_merged_cells(page, rows)
    header = find_header(rows[: HEAD_ROWS + (header_row or 0)], header_row, file.name)
    while not any(rows[-1]):  # formatted, but empty
        rows.pop()
    width = max(map(len, rows[header:]))
    names, *body = (row + [""] * (width - len(row)) for row in rows[header:])
    notes = rows_of_notes(body[-TAIL_ROWS:], sum(map(bool, names)))
    cells = np.array([names, *body[: len(body) - notes]], dtype=object)
    return typed_frame(names, list(cells[1:].T), decimal, ".")


def _fill_merged_cells(page: Any, rows: list[list[str]]) -> None:
    """Give a merged cell's value to each of its rows. Across columns it is a title or a note."""
    from openpyxl.utils.cell import range_boundaries

    # openpyxl lists the merged cells only if it holds the whole sheet as objects.
    with page._get_source() as source:
        ranges = _MERGED.findall(source.read())
    for cells in ranges:
        left, top, _, bottom = range_boundaries(cells.decode())
        if top <= len(rows) and left <= len(rows[top - 1]):
            for row in rows[top:bottom]:
                row += [""] * (left - len(row))
                row[left - 1] = rows[top - 1][left - 1]


def _may_be_uncomputed(cell: Any) -> bool:
    """Whether the file lists the cell without a value. A formula that gave "" has another type."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _choose_sheet(pages: list[Any], sheet: str | int | None, name: str) -> Any:
    titles = [page.title for page in pages]
    if sheet is None:
        tables = [page for page in pages if _holds_table(page)]
        if len(tables) <= 1:
            return (tables or pages)[0]
        problem = f"{name} has several sheets with tables."
    elif sheet in titles:
        return pages[titles.index(sheet)]
    elif str(sheet).isdecimal() and 1 <= int(sheet) <= len(pages):
        return pages[int(sheet) - 1]
    else:
        problem = f"{name} has no sheet {sheet!r}.{suggestion(sheet, titles)}"
    raise TPWDError(
        f"{problem} Choose one of {first_few([repr(title) for title in titles], 12)} with --sheet "
        "(sheet= in read_table), by name or by position from 1."
    )


def _holds_table(page: Any) -> bool:
    """Whether the sheet could be a panel, with a unit, a period and a value, and not just notes."""
    rows = page.iter_rows(max_row=HEAD_ROWS, values_only=True)
    return sum(sum(value is not None for value in row) >= 3 for row in rows) >= 2


def _cell_text(value: object, decimal: str | None) -> str:
    """A cell as text that reads back exactly, so that workbooks and CSV are typed alike."""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        text = repr(value) + "0" * (len(repr(value).partition(".")[2]) == 3)
        return str(int(value)) if value.is_integer() else text.replace(".", decimal or ".")
    return "" if value is None else trim(str(value)).removesuffix(" 00:00:00")
