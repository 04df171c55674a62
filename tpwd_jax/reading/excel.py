"""Excel workbooks."""

import io
import posixpath
import re
import warnings
import zipfile
from collections import defaultdict
from typing import IO, Any
from xml.etree.ElementTree import XML

import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion, warn
from tpwd_jax.reading.margins import HEAD_ROWS
from tpwd_jax.reading.numerals import trim
from tpwd_jax.reading.rows import frame_of_rows

# In place of the cell, so that using its column is an error, and other columns are unaffected.
UNCOMPUTED = "<a formula that Excel has yet to compute and save>"
_MERGED = re.compile(rb"""mergeCell\s[^>]*ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")


def read_excel(
    content: bytes, name: str, decimal: str | None, header_row: int | None, sheet: str | int | None
) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only sheet that has one."""
    import openpyxl

    stream = io.BytesIO(content)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which hold no data
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record wrong ones
        page = _choose_sheet(book, sheet, name)
        rows, valueless = [], set()
        for row in page.rows:
            rows.append([_cell_text(cell.value, decimal) for cell in row])
            valueless |= {(c.row - 1, c.column - 1) for c in row if _lacks_value(c)}
        width = max(map(len, rows), default=0)
        rows = [row + [""] * (width - len(row)) for row in rows]
        # openpyxl lists the merged cells only if it holds the whole sheet as objects.
        workbook, markup = _markup(stream, page.title)
        if _FORMULA.search(markup):
            page = openpyxl.load_workbook(stream, read_only=True)[page.title]
            _mark_uncomputed(page, rows, valueless, bool(_NOT_CALCULATED.search(workbook)))
    for merged in _MERGED.findall(markup):  # down the rows; across columns it is a title or a note
        left, top, _, bottom = openpyxl.utils.range_boundaries(merged.decode())
        for row in rows[top:bottom] if left <= width else ():
            row[left - 1] = rows[top - 1][left - 1]
    return frame_of_rows(enumerate(rows, 1), name, decimal, header_row)


def _markup(stream: IO[bytes], title: str) -> tuple[bytes, bytes]:
    """The XML of the workbook, and of its sheet with this title."""
    with zipfile.ZipFile(stream) as archive:
        workbook, links = map(archive.read, ["xl/workbook.xml", "xl/_rels/workbook.xml.rels"])
        sheet = next(s for s in XML(workbook).iterfind(".//{*}sheet") if s.get("name") == title)
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        path = next(link.attrib["Target"] for link in XML(links) if link.get("Id") == key)
        return workbook, archive.read(posixpath.join("xl", path).lstrip("/"))


def _mark_uncomputed(
    page: Any, rows: list[list[str]], valueless: set[tuple[int, int]], is_pending: bool
) -> None:
    """Mark the formulas that were saved without a value, or with zero in place of one.

    A program that cannot compute them writes zeros, and says that the workbook needs calculating.
    So do some that can, but then not every formula of a column is zero.
    """
    from openpyxl.worksheet.cell_range import CellRange

    page.reset_dimensions()
    formulas = defaultdict(list)  # by column, their rows
    for cell in (cell for row in page.rows for cell in row if cell.data_type == "f"):
        # An array formula stands in the first of its cells alone.
        for i, j in CellRange(getattr(cell.value, "ref", cell.coordinate)).cells:
            if i <= len(rows) and j <= len(rows[i - 1]):
                formulas[j - 1].append(i - 1)
    for j, own in formulas.items():
        are_zeros = is_pending and all(rows[i][j] in ("0", "", "00:00:00") for i in own)
        for i in own:
            if (i, j) in valueless or (are_zeros and rows[i][j]):
                rows[i][j] = UNCOMPUTED


def _lacks_value(cell: Any) -> bool:
    """Whether the file lists the cell without a value. A formula that gave "" has another type."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _choose_sheet(book: Any, sheet: str | int | None, name: str) -> Any:
    """A position counts every sheet, as Excel does: also charts, and those that are hidden."""
    pages, titles = {page.title: page for page in book.worksheets}, book.sheetnames
    places = {str(place): place for place in range(1, len(titles) + 1)}
    if sheet not in titles and (place := places.get(str(sheet))):
        sheet = titles[place - 1]
        if hidden := [repr(t) for t in titles[:place] if book[t].sheet_state != "visible"]:
            warn(
                f"Sheet {place} of {name} is {sheet!r}, counting the hidden {first_few(hidden)}. "
                "To be sure of the sheet, give its name."
            )
    if sheet is None:
        tables = [page for page in pages.values() if _holds_table(page)]
        if len(tables) <= 1:
            return (tables or book.worksheets)[0]
        problem = f"{name} has several sheets with tables."
    elif sheet in pages:
        return pages[sheet]
    elif sheet in titles:
        problem = f"The sheet {sheet!r} of {name} is a chart."
    else:
        problem = f"{name} has no sheet {sheet!r}.{suggestion(sheet, titles)}"
    raise TPWDError(
        f"{problem} Choose one of {first_few([repr(title) for title in pages], 12)} with --sheet "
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
