"""A column of the table laid on the grid, as numbers or as labels."""

import re

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.long_table import Table, distinct_values
from tpwd_jax.reading import numerals

_TWO_CAPITALS = re.compile("[A-Z]{2}")


def number_column(table: Table, name: str, grid: Grid) -> np.ndarray:
    """(N * T,) float64, finite or NaN. Text is read as numbers, and any other word is an error."""
    column = table.column(name)
    if column.dtype.kind in "biuf":
        flat = grid.spread(column.to_numpy(dtype=np.float64, na_value=np.nan), np.nan)
    else:
        flat = _parsed_column(table, name, grid)
    infinite = np.isinf(flat)
    if infinite.any():
        cell = int(infinite.argmax())
        raise TPWDError(
            f"Column {name!r} is {flat[cell]} at {grid.describe(cell)}. Values must be finite: "
            "correct it, or mark it as missing."
        )
    return flat


def _parsed_column(table: Table, name: str, grid: Grid) -> np.ndarray:
    column = table.column(name)
    codes, values = distinct_values(column, name)
    as_categories = f"If it holds categories, write C({name}) to get a dummy for each but one."
    if isinstance(column.dtype, pd.CategoricalDtype) and values.dtype.kind in "iuf":
        raise TPWDError(
            f"Column {name!r} is categorical. {as_categories} To use its values as numbers, "
            "convert it with astype(float)."
        )
    if values.dtype.kind in "biuf":  # numbers held as objects
        return grid.spread(np.append(values.to_numpy(dtype=np.float64), np.nan)[codes], np.nan)
    texts = [str(value).strip() for value in values.tolist()]
    mark = table.decimal_marks.get(name) or numerals.usual_mark(texts)
    numbers = numerals.parse_numbers(texts, mark)
    if numbers is not None:
        return grid.spread(np.append(numbers, np.nan)[codes], np.nan)

    stray = np.array([numerals.parse_number(text, mark) is None for text in texts] + [False])
    rows = np.flatnonzero(stray[codes])
    row = rows[grid.cells[rows].argmin()]
    text = texts[codes[row]]
    found = f"Column {name!r} holds {text!r} at {grid.describe(grid.cells[row])}"
    if numerals.has_two_readings(text):
        raise TPWDError(
            f"{found}, which is ambiguous: the mark may set off decimals or thousands. Give the "
            "decimal mark with --decimal (decimal= in read_table), as ',' or '.'."
        )
    others = f" (the first of {len(rows):,} such cells)" if len(rows) > 1 else ""
    if numerals.evident_mark([text]):
        raise TPWDError(
            f"{found}{others}, which is not a number with the decimal mark {mark!r}. Correct it, "
            "or give the mark with --decimal (decimal= in read_table)."
        )
    raise TPWDError(
        f"{found}{others}, which is not a number. Correct it, or mark it as missing with NA, an "
        f"empty cell or --na-values (na_values= in Python). {as_categories}"
    )


def label_column(table: Table, name: str, grid: Grid) -> pd.Series:
    """(N * T,) values as they are, for C() and comparisons: numbers, dates or a categorical."""
    column = table.column(name)
    if column.dtype.kind in "biuf":
        return pd.Series(number_column(table, name, grid), copy=False)
    codes, values = distinct_values(column, name)
    codes = grid.spread(codes, -1)
    if values.dtype.kind in "mM":
        return pd.Series(values.array.take(codes, allow_fill=True))
    levels = [v for v in values if not (isinstance(v, str) and v.strip() in numerals.MISSING)]
    if levels and "NA" in values and all(_TWO_CAPITALS.fullmatch(str(level)) for level in levels):
        levels.append("NA")  # North America or Namibia
    if isinstance(column.dtype, pd.CategoricalDtype):
        ordered = column.cat.categories[column.cat.categories.isin(levels)]
    else:
        ordered = pd.Index(
            sorted(levels, key=lambda level: (isinstance(level, str), level)), tupleize_cols=False
        )
    codes = np.append(ordered.get_indexer(values), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, ordered))
