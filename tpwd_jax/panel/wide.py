"""Tables with a column for each period or each unit, which need reshaping."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.reading.numerals import YEAR_IN_TEXT

_NUMBERED = re.compile(r"(\D*)(\d.*)")


def refuse_wide(
    names: Sequence[str], unit: str | None, time: str | None, column: Callable[[str], pd.Series]
) -> None:
    """Raise if it is for being wide that a table lacks its `unit` or its `time` column."""
    absent, other = (unit, time) if time in names else (time, unit)
    one_row_each = other in names and column(str(other)).astype(str).is_unique
    by_stub = defaultdict(
        list
    )  # columns such as 2001 or gdp_2001, by what stands before the period
    for name in names:
        match = None if name.startswith("Unnamed: ") else _NUMBERED.fullmatch(name)
        if match and (one_row_each or YEAR_IN_TEXT.search(name)):
            by_stub[match[1]].append(name)
    stubs = [stub for stub, own in by_stub.items() if len(own) > 1 and time not in names]
    wide = [name for stub in stubs for name in by_stub[stub]]
    ids = [name for name in names if name not in wide]
    if absent and suggestion(absent, ids):
        return
    if time in names and unit and one_row_each and len(names) > 3:
        wide = [name for name in names if name != time]
        way = f"frame.melt(id_vars={time!r}, var_name={unit!r}, value_name='y')"
    elif "" in stubs:
        way = f"frame.melt(id_vars={ids}, var_name={time or 'year'!r}, value_name='y')"
    elif stubs and (one_row_each or column(wide[0]).nunique() > 2):  # not a dummy for each year
        keys = f"i={unit if unit in names else [*ids, 'unit'][0]!r}, j={time or 'year'!r}"
        way = f"pandas.wide_to_long(frame, {stubs}, {keys}, suffix=r'\\d.*')"
    else:
        return
    raise TPWDError(
        f"The table has no column {absent!r}. It seems to be wide, with a column for each "
        f"{'unit' if time in names else 'period'}: {first_few([*map(repr, wide)], 3)}. A panel "
        f"needs a row for each unit and period. Reshape it to long with {way}, where frame is "
        "what tpwd.read_table gives, or with reshape long in Stata."
    )
