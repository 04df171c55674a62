"""Tables with a column for each period or each unit, which need reshaping."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.reading.numerals import YEAR_IN_TEXT

_NUMBERED = re.compile(r"(\D*)(\d.*)")
_NEEDED = "A panel needs a row for each unit and period."


def refuse_wide(
    names: Sequence[str], keys: Sequence[str | None], column: Callable[[str], pd.Series]
) -> None:
    """Raise if it is for being wide that a table lacks one of its `keys`, a unit and a time."""
    if len(keys) != 2:
        return
    unit, time = keys
    if time not in names:
        one_row_each = unit in names and _all_differ(column(str(unit)))
        by_stub = _columns_of_periods(names, any_number=one_row_each)
        others = [name for name in names if not any(name in own for own in by_stub.values())]
        if not by_stub or (time and suggestion(time, others)):
            return
        # A long table may have a dummy for each year.
        if one_row_each or "" in by_stub or _has_measurements(column(min(by_stub.values())[0])):
            ids = str(unit) if unit in names else next(iter(others), "unit")
            raise TPWDError(_by_period(by_stub, others, ids, time or "year"))
    elif unit and len(names) > 3 and not suggestion(unit, names) and _all_differ(column(str(time))):
        units = [repr(name) for name in names if name != time]
        raise TPWDError(
            f"The table has no column {unit!r}, and a single row for each period. It seems to be "
            f"wide, with a column for each unit: {first_few(units, 3)}. {_NEEDED} Reshape it to "
            f"long with frame.melt(id_vars={time!r}, var_name={unit!r}, value_name='y') in pandas."
        )


def _all_differ(column: pd.Series) -> bool:
    return bool(column.astype(str).is_unique)


def _has_measurements(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not column.dropna().isin([0, 1]).all()


def _columns_of_periods(names: Sequence[str], any_number: bool) -> dict[str, list[str]]:
    """Columns such as 2001, 2002 or gdp_2001, gdp_2002, by what stands before the period."""
    by_stub = defaultdict(list)
    for name in names:
        match = None if name.startswith("Unnamed: ") else _NUMBERED.fullmatch(name)
        if match and (any_number or YEAR_IN_TEXT.search(name)):
            by_stub[match[1]].append(name)
    return {stub: own for stub, own in by_stub.items() if len(own) > 1}


def _by_period(by_stub: dict[str, list[str]], others: list[str], unit: str, time: str) -> str:
    periods = [repr(name) for own in by_stub.values() for name in own]
    if "" in by_stub:
        way = (
            f"frame.melt(id_vars={others}, var_name={time!r}, value_name='y') in pandas, and then "
            "pivot if each row is a variable; or with reshape long in Stata"
        )
    else:
        way = (
            f"pandas.wide_to_long(frame, {list(by_stub)}, i={unit!r}, j={time!r}, "
            f"suffix=r'\\d.*'), or in Stata with reshape long {' '.join(by_stub)}, "
            f"i({unit}) j({time})"
        )
    return (
        f"The table has no column {time!r}. It seems to be wide, with a column for each period: "
        f"{first_few(periods, 3)}. {_NEEDED} Reshape it to long with {way}. tpwd.read_table gives "
        "the frame of a file."
    )
