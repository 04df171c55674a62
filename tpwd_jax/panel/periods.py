"""The order of periods in time, and whether they are evenly spaced."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.panel.period_forms import number_readings, text_readings
from tpwd_jax.panel.period_scales import Reading, date_scales


@dataclass(frozen=True, eq=False)
class Timeline:
    """Distinct values of a time column, put in order."""

    periods: pd.Index  # in order of time; two spellings of one period appear once
    positions: np.ndarray  # of each of the given values among `periods`
    warnings: tuple[str, ...] = ()  # that the order is in doubt
    lag_warnings: tuple[str, ...] = ()  # for someone who takes lags on uneven steps
    ticks: np.ndarray | None = None  # of `periods` on the calendar, which counts absent ones too


def order_periods(values: pd.Index, declared: pd.Index | None = None) -> Timeline:
    """Order distinct values by time. `declared` is the order of an ordered categorical."""
    readings = _readings(values)
    if declared is not None:
        as_declared = Reading([declared.get_indexer(values)])
        # Jul, ..., Dec, Jan is a fiscal year. But alphabetical order may be an accident, and years
        # speak for themselves.
        is_dated = any(re.search(r"\d{4}", str(category)) for category in declared)
        is_deliberate = not (is_dated or declared.is_monotonic_increasing)
        if len(readings) > 1:  # day and month could swap: the declared order may tell
            agreeing = [reading for reading in readings if _same_order(reading, as_declared)]
            readings = agreeing if agreeing and not declared.is_monotonic_increasing else readings
        elif not readings:
            readings = [as_declared]
        elif is_deliberate or (readings[0].ambiguity and declared.dtype.kind in "iuf"):
            agrees = _same_order(readings[0], as_declared)
            readings = [Reading(readings[0].scales) if agrees else as_declared]
    if not readings:
        texts = pd.Series(sorted(map(str, values)))
        forms = texts.str.replace(r"\d+", "0", regex=True)  # the rarest is likely to be the cause
        rare = texts[forms.map(forms.value_counts()).argsort(kind="stable")]
        raise TPWDError(
            f"The periods in column {values.name!r} cannot be put in order of time: "
            f"{first_few([*map(repr, rare)], 8)}. Write them all in one form, such as 2001, "
            "2001Q3, 2001-07-31 or wave3, or make the column an ordered categorical."
        )
    return _timeline(values, readings)


def elapsed(periods: pd.Index) -> np.ndarray:
    """(T,): the time since the first of `periods`, which are in order. Else their positions."""
    rising = [r for r in _readings(periods) if (np.diff(r.scales[0]) > 0).all()]
    if not rising:
        return np.arange(len(periods), dtype=float)
    # Where day and month could swap, the times are those that lie on the coarser grid.
    times = (min(rising, key=Reading.grid_length) if rising[1:] else rising[0]).scales[0]
    return (times - times[0]).astype(float)


def _same_order(first: Reading, second: Reading) -> bool:
    return np.array_equal(first.scales[0].argsort(), second.scales[0].argsort())


def _readings(values: pd.Index) -> list[Reading]:
    """The ways to read the values as times; see `text_readings`."""
    if len(values) == 1:
        return [Reading([np.zeros(1)])]
    if isinstance(values, pd.PeriodIndex | pd.TimedeltaIndex):
        return [Reading([values.astype("int64").to_numpy()])]
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy()
        return number_readings(numbers.astype(np.int64) if numbers.dtype == bool else numbers)
    if values.inferred_type == "date":  # through NumPy, as pandas 2 would stop at the year 1677
        return [Reading(date_scales(pd.DatetimeIndex(values.to_numpy().astype("datetime64[s]"))))]
    if values.inferred_type in ("datetime", "datetime64"):
        with suppress(TypeError, ValueError):  # several time zones: their text says which
            return [Reading(date_scales(pd.DatetimeIndex(values)))]
    return text_readings([str(value).strip() for value in values])


def _timeline(values: pd.Index, readings: list[Reading]) -> Timeline:
    positions, *others = (reading.ranks() for reading in readings)
    for other in others:
        if (differs := other != positions).any():
            raise TPWDError(
                f"The dates in column {values.name!r} are ambiguous: the order of "
                f"{first_few(sorted(repr(value) for value in values[differs]))} depends on which "
                "number is the day and which the month or year. Write them as year-month-day "
                "(2001-07-31), or convert the column with pandas.to_datetime and a format."
            )
    chosen = np.unique(positions, return_index=True)[1]
    if len(chosen) < len(values):  # the spelling that is kept must not depend on the row order
        by_spelling = values.map(str).argsort()
        chosen = by_spelling[np.unique(positions[by_spelling], return_index=True)[1]]
    periods, uneven = values[chosen], min((r.uneven_steps() for r in readings), key=len)
    shown = periods.tolist() if len(periods) <= 8 else [*periods[:4], "...", *periods[-3:]]
    in_doubt = (
        f"The order of the periods in {values.name!r} is in doubt. They are taken as "
        f"{readings[0].ambiguity}: {', '.join(map(str, shown))}. To settle it, write them in full, "
        "as in 2001, 2001Q3 or 2001-07-31, or make the column an ordered categorical.",
    )
    if_lagged = tuple(
        f"The periods in {values.name!r} are unevenly spaced: lag and diff take {periods[at]} as "
        f"the period before {periods[at + 1]}. If periods are absent from the whole table, add a "
        "row with missing values for each, so that no lag crosses the gap."
        for at in uneven[:1]
    )
    ticks = min((grid for r in readings for grid in r.ticks()), key=np.max, default=None)
    return Timeline(periods, positions, in_doubt if readings[0].ambiguity else (), if_lagged, ticks)


def match_periods(values: pd.Index, periods: pd.Index) -> np.ndarray:
    """The position of each value among `periods`, however either is spelt; -1 if it has none."""
    by_text = {str(period): position for position, period in enumerate(periods)}
    positions = np.array([by_text.get(str(value), -1) for value in values])
    if (unmatched := positions < 0).any():
        both = pd.Index([*periods, *values[unmatched]], name=periods.name, tupleize_cols=False)
        if readings := _readings(both):
            times = _timeline(both, readings).positions
            by_time = {time: position for position, time in enumerate(times[: len(periods)])}
            positions[unmatched] = [by_time.get(time, -1) for time in times[len(periods) :]]
    return positions
