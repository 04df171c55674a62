"""Positions in time, from dates or from years and their parts.

A *scale* gives each value a number that grows with time. A *reading* has several: the first is
the time that has elapsed, and the periods are evenly spaced if they are so on any of them (weekdays
are uneven in days but even in working days).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

Scales = list[np.ndarray]
DateOrder = tuple[int, int, int]  # the places of the year, the month and the day
YEAR_FIRST, DAY_FIRST, MONTH_FIRST = (0, 1, 2), (2, 1, 0), (2, 0, 1)
_PARTS_IN_A_YEAR = (2, 4, 12, 52, 53)
_ROUNDING = 0.02  # of a step, for fractions of a year such as 2001.083
_MOST_TICKS_IN_A_STEP = 5  # in the shortest, as in surveys that are five or seven years apart


class Reading(NamedTuple):
    """One way to take some values as times."""

    scales: Scales
    ambiguity: str = ""  # if another order is plausible: completes "They are taken as ..."

    def ranks(self) -> np.ndarray:
        """Each value's position among the distinct periods."""
        return np.unique(self.scales[0], return_inverse=True)[1]

    def steps(self) -> Scales:
        """From each distinct period to the next, on each scale."""
        distinct = np.unique(self.scales[0], return_index=True)[1]
        return [np.diff(scale[distinct]) for scale in self.scales]

    def uneven_steps(self) -> np.ndarray:
        """Positions of the steps that are not as usual."""
        return min(map(_odd_steps, self.steps()), key=len)

    def is_even(self) -> bool:
        return len(self.uneven_steps()) == 0

    def grid_length(self) -> int:
        """The periods in the shortest even grid that holds them all. The scales must be whole."""
        return min(1 + s.sum() // max(np.gcd.reduce(s), 1) for s in self.steps() if (s > 0).all())

    def is_full(self) -> bool:
        """Whether the periods are evenly spaced to the digit."""
        return self.grid_length() == self.ranks().max() + 1

    def is_much_denser_than(self, other: "Reading") -> bool:
        """Whether the periods fill their grid so much better that it is hardly by chance."""
        return self.grid_length() <= min(4 * (self.ranks().max() + 1), other.grid_length() / 2)

    def agrees_with(self, other: "Reading") -> bool:
        return np.array_equal(self.ranks(), other.ranks())

    def ticks(self) -> Iterator[np.ndarray]:
        """The distinct periods' places, from 0, on each even grid that fits them."""
        for steps in (own.astype(np.float64) for own in self.steps() if (own > 0).all()):
            for parts in range(1, _MOST_TICKS_IN_A_STEP + 1):
                counts = parts * steps / steps.min(initial=np.inf)
                if (np.abs(counts - counts.round()) <= np.minimum(_ROUNDING * counts, 0.1)).all():
                    yield np.append(0, counts.round().astype(np.int64).cumsum())


def _odd_steps(steps: np.ndarray) -> np.ndarray:
    """Positions of those that differ from the median step."""
    usual = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 0
    return np.flatnonzero((np.abs(steps - usual) > _ROUNDING * usual) | (steps <= 0))


def date_scales(dates: pd.DatetimeIndex) -> Scales:
    """Dates as instants, on the local clock, in months, in working days and in Stata's weeks."""
    local = dates.tz_localize(None)
    months = (12 * local.year + local.month).to_numpy()
    scales = [*(each.astype("int64").to_numpy() for each in (dates, local)), months]
    if is_monthly(local) and len(set(months)) == len(set(dates)):  # each month counts the same
        scales = scales[::-1]
    if (local.day_of_week < 5).all():
        days = local.to_numpy().astype("datetime64[D]")
        scales.append(np.busday_count(days.min(), days))
    week, day = np.divmod(local.day_of_year.to_numpy() - 1, 7)
    if not day.any():  # Stata starts a week on each 1 January, and the 52nd is longer
        scales.append(52 * local.year.to_numpy() + week)
    return scales


def is_monthly(dates: pd.DatetimeIndex) -> bool:
    return len(set(dates.day)) == 1 or bool(dates.is_month_end.all())


def as_dates(fields: np.ndarray, order: DateOrder, seconds: np.ndarray | int = 0) -> list[Reading]:
    """The reading of (3, n) numbers as dates, or none if one of them is no date."""
    year, month, day = fields[list(order)]
    if not (within(month, 1, 12) and within(day, 1, 31)):
        return []
    written = [f"{y}-{m}-{d}" for y, m, d in zip(with_century(year), month, day, strict=True)]
    dates = pd.to_datetime(written, format="%Y-%m-%d", errors="coerce")
    return [] if dates.hasnans else [Reading(date_scales(dates + pd.to_timedelta(seconds, "s")))]


def year_and_part(year: np.ndarray, part: np.ndarray, least: int = 0) -> Scales:
    """Parts of a year, which has at `least` so many; or the ends of spans such as 1990-94."""
    year = with_century(year)
    counts = [count for count in _PARTS_IN_A_YEAR if within(part, 1, count)]
    if counts := [count for count in counts if count >= least]:
        return [*(year * count + part for count in counts), year]
    order = year * (part.max() + 1) + part
    return [year] if len(set(year)) == len(set(order)) else [order, year]


def part_of_year(year: np.ndarray, part: np.ndarray, least: int = 0) -> Reading:
    """`year_and_part` for parts from 1 to 53, where the years alone say nothing of the spacing."""
    return Reading(year_and_part(year, part, least)[:-1])


def with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years in the centuries that put them closest together: 98, 99, 00, 01."""
    if years.max() > 99:
        return years
    distinct = np.unique(years)
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    first = distinct[gaps.argmax()]
    return np.where(years >= first, 1900, 2000) + years if first > distinct[0] else 2000 + years


def within(numbers: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= numbers.min() and numbers.max() <= high)
