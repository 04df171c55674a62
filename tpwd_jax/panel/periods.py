"""The order of periods in time, and whether they are evenly spaced."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.panel.period_text import date_scales, number_scales, text_readings

_DATE_KINDS = ("date", "datetime", "datetime64")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Distinct values of a time column, put in order."""

    periods: pd.Index  # in order of time; two spellings of one period appear once
    positions: np.ndarray  # of each of the given values among `periods`
    uneven_step: int | None  # a position whose step to the next is not the usual one


def order_periods(values: pd.Index, declared: pd.Index | None = None) -> Timeline:
    """Order distinct values by time. `declared` is the order of an ordered categorical."""
    # Categories in alphabetical order may be an accident of how the column was made.
    if declared is not None and not declared.is_monotonic_increasing:
        return _timeline(values, [[declared.get_indexer(values)]])
    readings = _readings(values)
    if not readings and declared is not None:
        readings = [[declared.get_indexer(values)]]
    if not readings:
        raise TPWDError(
            f"The periods in column {values.name!r} cannot be put in order of time: "
            f"{first_few([repr(value) for value in _odd_ones_first(values)], 8)}. Write them all "
            "in one form, such as 2001, 2001Q3, 2001-07-31 or wave3, or make the column an "
            "ordered categorical."
        )
    return _timeline(values, readings)


def _readings(values: pd.Index) -> list[list[np.ndarray]]:
    """The ways to read the values as times; see `text_readings`."""
    if isinstance(values, pd.PeriodIndex | pd.TimedeltaIndex):
        return [[values.asi8]]
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy()
        return [number_scales(numbers.astype(np.int64) if numbers.dtype == bool else numbers)]
    if values.inferred_type in _DATE_KINDS:
        try:
            return [date_scales(pd.DatetimeIndex(values))]
        except (TypeError, ValueError):  # several time zones: their text says which
            pass
    return text_readings([str(value).strip() for value in values])


def _timeline(values: pd.Index, readings: list[list[np.ndarray]]) -> Timeline:
    orders = [np.unique(scales[0], return_inverse=True)[1] for scales in readings]
    positions = orders[0]
    for other in orders[1:]:
        if (differs := other != positions).any():
            raise TPWDError(
                f"The dates in column {values.name!r} are ambiguous: the order of "
                f"{first_few(sorted(repr(value) for value in values[differs]))} depends on which "
                "number is the day and which the month. Write them as year-month-day "
                "(2001-07-31), or convert the column with pandas.to_datetime and a format."
            )
    chosen = np.unique(positions, return_index=True)[1]
    if len(chosen) < len(values):  # the spelling that is kept must not depend on the row order
        by_spelling = values.map(str).argsort()
        chosen = by_spelling[np.unique(positions[by_spelling], return_index=True)[1]]
    odd = [_odd_steps(scale[chosen]) for scales in readings for scale in scales]
    fewest = min(odd, key=len)
    return Timeline(values[chosen], positions, int(fewest[0]) if len(fewest) else None)


def _odd_steps(times: np.ndarray) -> np.ndarray:
    """Positions of the steps that differ from the median step."""
    steps = np.diff(times).astype(np.float64)
    if len(steps) == 0:
        return np.arange(0)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    # The tolerance covers fractions of a year that were rounded, such as 2001.083.
    return np.flatnonzero((np.abs(steps - usual) > 0.02 * usual) | (steps <= 0))


def _odd_ones_first(values: pd.Index) -> list[str]:
    """The values with the rarest pattern of letters and digits first: a stray one is the cause."""
    texts = pd.Series(sorted(map(str, values)))
    patterns = texts.str.replace(r"\d+", "0", regex=True)
    return texts[patterns.map(patterns.value_counts()).argsort(kind="stable")].tolist()


def uneven_grid_warning(timeline: Timeline) -> list[str]:
    """What to tell someone who takes lags on this timeline."""
    if timeline.uneven_step is None:
        return []
    before, after = timeline.periods[timeline.uneven_step : timeline.uneven_step + 2]
    return [
        f"The periods in {timeline.periods.name!r} are unevenly spaced: lag and diff take "
        f"{before} as the period before {after}. If periods are absent from the whole table, add "
        "a row with missing values for each, so that no lag crosses the gap."
    ]


def match_periods(values: pd.Index, periods: pd.Index) -> np.ndarray:
    """The position of each value among `periods`, however either is spelt; -1 if it has none."""
    by_text = {str(period): position for position, period in enumerate(periods)}
    positions = np.array([by_text.get(str(value), -1) for value in values])
    if (unmatched := positions < 0).any():
        both = pd.Index([*periods, *values[unmatched]], name=periods.name, tupleize_cols=False)
        if readings := _readings(both):
            times = _timeline(both, readings).positions
            known, new = times[: len(periods)], times[len(periods) :]
            by_time = {time: position for position, time in enumerate(known)}
            positions[unmatched] = [by_time.get(time, -1) for time in new]
    return positions
