"""A column of the table, as numbers or as labels."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.panel.long_table import Table, distinct_values
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.reading import numerals
from tpwd_jax.reading.labels import codes_for_missing
from tpwd_jax.reading.marks import has_long_integers

_TWO_CAPITALS = re.compile("[A-Z]{2}")


def number_column(rows: PanelRows, name: str) -> np.ndarray:
    """(rows,) float64, finite or NaN. Text is read as numbers, and any other word is an error."""
    column = rows.table.column(name)
    is_numeric = column.dtype.kind in "biuf"
    numbers = (
        column.to_numpy(np.float64, na_value=np.nan) if is_numeric else _parsed_column(rows, name)
    )
    numbers = rows.arranged(numbers).view()
    numbers.flags.writeable = False  # it may be the user's own array
    if (infinite := np.isinf(numbers)).any():
        row = int(infinite.argmax())
        raise TPWDError(
            f"Column {name!r} is {numbers[row]} at {rows.describe(row)}. Values must be finite: "
            "correct it, or mark it as missing."
        )
    return numbers


def _parsed_column(rows: PanelRows, name: str) -> np.ndarray:
    column = rows.table.column(name)
    codes, values = distinct_values(column, name)
    as_categories = f"If it holds categories, write C({name}) to get a dummy for each but one."
    if isinstance(column.dtype, pd.CategoricalDtype) and values.dtype.kind in "iuf":
        raise TPWDError(
            f"Column {name!r} is categorical. {as_categories} To use its values as numbers, "
            "convert it with astype(float)."
        )
    if values.dtype.kind in "biuf":  # numbers held as objects
        return np.append(values.to_numpy(dtype=np.float64), np.nan)[codes]
    written = [str(value).strip() for value in values.tolist()]
    texts = numerals.with_minus_signs(written)
    mark = rows.table.decimal_marks.get(rows.table.spelling(name)) or numerals.usual_mark(texts)
    numbers = numerals.parse_numbers(texts, mark)
    if numbers is not None:
        return np.append(numbers, np.nan)[codes]

    stray = np.array([numerals.parse_number(text, mark) is None for text in texts] + [False])
    strays = np.flatnonzero(stray[codes := rows.arranged(codes)])
    text = texts[codes[strays[0]]]
    found = f"Column {name!r} holds {written[codes[strays[0]]]!r} at {rows.describe(strays[0])}"
    others = f" (the first of {len(strays):,} such cells)" if len(strays) > 1 else ""
    give = "Give the decimal mark with --decimal (decimal= in read_table), as ',' or '.'."
    if numerals.has_two_readings(text):
        why = f"ambiguous: the mark may set off decimals or thousands. {give}"
    elif numerals.with_minus_signs([text]) != [text]:
        why = (
            "ambiguous: brackets mark a negative number only in a column without minus signs. "
            "Write all negative numbers in one way."
        )
    elif numerals.evident_mark([text]):
        why = f"not a number with the decimal mark {mark!r}. Correct it. If it is right: {give}"
    else:
        why = (
            "not a number. Correct it, or mark it as missing with NA, an empty cell or "
            f"--na-values (na_values= in Python). {as_categories}"
        )
    raise TPWDError(f"{found}{others}, which is {why}")


def labelled_as_missing(table: Table, names: Iterable[str]) -> list[str]:
    """A warning for each of these columns with a code whose label says that it is missing."""
    warnings = []
    for name in map(table.spelling, names):
        labels = codes_for_missing(table.value_labels.get(name, {}))
        counts = table.column(name).value_counts().to_dict() if labels else {}
        if codes := [code for code in labels if counts.get(code)]:
            shown = first_few([f"{code} ({labels[code]!r})" for code in codes])
            rows = counted(sum(counts[code] for code in codes), "row")
            warnings.append(
                f"Column {name!r} holds {shown} in {rows}. "
                "The label says that the value is missing, but the code is used as data. To leave "
                f"those rows out, give na_values={codes} (--na-values {','.join(map(str, codes))})."
            )
    return warnings


def label_column(rows: PanelRows, name: str) -> Any:
    """(rows,) values as they are, for C() and comparisons: numbers, dates or a categorical."""
    column = rows.table.column(name)
    if column.dtype.kind in "biuf" and not has_long_integers(column):
        return number_column(rows, name)
    codes, values = distinct_values(column, name)
    codes = rows.arranged(codes)
    if values.dtype.kind in "mM" or isinstance(values, pd.PeriodIndex):
        return values.array.take(codes, allow_fill=True)
    levels = [v for v in values if not (isinstance(v, str) and v.strip() in numerals.MISSING)]
    if levels and "NA" in values and all(_TWO_CAPITALS.fullmatch(str(level)) for level in levels):
        levels.append("NA")  # North America or Namibia
    if is_categorical := isinstance(column.dtype, pd.CategoricalDtype):
        known = column.cat.categories
        ordered = known[known.isin(levels) | ~known.isin(values)]
    else:
        ordered = pd.Index(
            sorted(levels, key=lambda level: (isinstance(level, str), level)), tupleize_cols=False
        )
    codes = np.append(ordered.get_indexer(values), -1)[codes]
    return pd.Categorical.from_codes(codes, ordered, ordered=is_categorical and column.cat.ordered)
