"""Rows that are no observations: totals, and the units of measurement under a header."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.long_table import Table, distinct_values
from tpwd_jax.reading.footer import TOTALS, is_total
from tpwd_jax.reading.header import UNITS, is_row_of_units
from tpwd_jax.reading.numerals import is_date_or_number

_ROWS_COMPARED = 5


@contextmanager
def naming_stray_rows(table: Table, keys: Sequence[str]) -> Iterator[None]:
    """Add to an error what seems to have caused it. Such a row fails in one of many ways."""
    try:
        yield
    except TPWDError as error:
        if set(keys) <= set(table.names) and (stray := _stray_row(table, keys)):
            raise TPWDError(f"{error} Data row {stray[0] + 1:,} {stray[1]}") from None
        raise


def _stray_row(table: Table, keys: Sequence[str]) -> tuple[int, str] | None:
    last = len(table.index) - 1
    first, *below = (table.row_as_text(row) for row in range(min(last, _ROWS_COMPARED) + 1))
    if is_row_of_units(first, below):
        return 0, UNITS
    lacks_keys = True
    for key in keys:
        codes, values = distinct_values(table.column(key), key)
        lacks_keys &= codes[last] < 0
        if totals := [code for code, value in enumerate(values) if is_total(value)]:
            return int((codes == totals[0]).argmax()), TOTALS
    cells = table.row_as_text(last)
    if any(map(is_total, cells)) or (lacks_keys and any(map(is_date_or_number, cells))):
        return last, TOTALS
    return None
