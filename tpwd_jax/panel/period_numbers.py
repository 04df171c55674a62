"""Periods that are numbers: counts, or codes such as 200107, 2001.7 and 991231.

Numbers stand in their own order if that spaces them evenly. Otherwise each form of code that fits
them all is a rival. A rival is *telling* if counts would hardly fit it by chance; any other must
also put the periods on a much denser grid.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.panel.period_scales import (
    DAY_FIRST,
    MONTH_FIRST,
    YEAR_FIRST,
    Reading,
    Scales,
    as_dates,
    date_scales,
    is_monthly,
    part_of_year,
    with_century,
    within,
    year_and_part,
)
from tpwd_jax.reading.numerals import YEARS

_DAY_ORIGINS = (np.datetime64("1899-12-30"), np.datetime64("1960-01-01"))
_DATE_CODES = {"yymmdd": YEAR_FIRST, "ddmmyy": DAY_FIRST, "mmddyy": MONTH_FIRST}


class _Rival(NamedTuple):
    form: str
    reading: Reading
    telling: bool


def number_readings(numbers: np.ndarray) -> list[Reading]:
    """Numbers as times. There are two readings where day and month can swap, as in 1022001."""
    plain = Reading(_number_scales(numbers))
    if ending_in_years := _year_last(numbers, plain):
        return ending_in_years
    if not within(numbers, 0, 999_999):
        return [plain]
    if (codes := _whole(numbers, 1)) is not None:
        if codes.max() <= 99:
            return [counts_or_years(codes)]
        return [_choose(plain, codes, _code_rivals(codes))]
    if (codes := _whole(numbers, 100)) is not None:
        return [_choose(plain, codes, _dotted_rivals(codes))]
    return [plain]


def counts_or_years(counts: np.ndarray) -> Reading:
    """Numbers below 100, which may be years on both sides of 2000: 98, 99, 0, 1."""
    plain, years = Reading([counts]), Reading([with_century(counts)])
    across = years.scales[0].min() < 2000 and within(years.scales[0], 1940, 2039)
    if not across or plain.is_even():
        return plain
    if len(years.uneven_steps()) < len(plain.uneven_steps()):
        return years._replace(ambiguity="two-digit years, not as plain numbers")
    widest_gap, gap_at_2000 = np.diff(np.unique(counts)).max(), 100 + counts.min() - counts.max()
    if widest_gap > 2 * gap_at_2000:
        return plain._replace(ambiguity="plain numbers, not as two-digit years")
    return plain


def _choose(plain: Reading, codes: np.ndarray, fitting: Iterator[_Rival]) -> Reading:
    """The likeliest reading, with its ambiguity if any. `codes` are the numbers' digits."""
    as_written = Reading([codes])
    if as_written.is_full():
        return plain
    rivals = [r for r in fitting if r.telling or r.reading.is_much_denser_than(as_written)]
    if not rivals:
        return plain
    even = [rival for rival in rivals if rival.reading.is_full()]
    rivals = sorted(even or rivals, key=lambda rival: rival.reading.grid_length())
    close = [
        r for r in rivals if r.telling and not rivals[0].reading.is_much_denser_than(r.reading)
    ]
    best = next((rival for rival in close if rival.reading.agrees_with(plain)), rivals[0])
    others = [] if even and best.telling else [_Rival("plain numbers", plain, False)]
    for other in others + rivals:
        if not other.reading.agrees_with(best.reading):
            return best.reading._replace(ambiguity=f"{best.form}, not as {other.form}")
    return best.reading if best.telling else plain


def _code_rivals(codes: np.ndarray) -> Iterator[_Rival]:
    """Whole numbers as codes, which may have lost their leading zeros."""
    head, tail = np.divmod(codes, 100)
    if within(codes, *YEARS) or (within(head, *YEARS) and within(tail, 1, 53)):
        return
    year, part = np.divmod(codes, np.where(codes < 10**5, 10, 100))
    if within(year, *YEARS) and within(part, 1, 53):
        yield _Rival("a year and an unpadded part of it", part_of_year(year, part), True)
        return
    if within(head, 0, 99) and within(tail, 1, 12):
        yield _Rival("yymm", part_of_year(head, tail), head.max() > 30)
    if within(head, 1, 12):
        yield _Rival("mmyy", part_of_year(tail, head), False)
    if within(head, 0, 9) and within(codes % 10, 1, 4):
        yield _Rival("yyq", part_of_year(*np.divmod(codes, 10)), False)
    fields = np.array([*np.divmod(head, 100), tail])
    for form, order in _DATE_CODES.items():
        # Days as Stata and Excel count them have five digits, and often pass for such dates.
        yield from (_Rival(form, dates, codes.max() >= 10**5) for dates in as_dates(fields, order))


def _dotted_rivals(codes: np.ndarray) -> Iterator[_Rival]:
    """Fractions, given in hundredths, as a year and its part: 2001.07, 2001.7, 99.4 or 7.99."""
    head, tail = np.divmod(codes, 100)
    in_full = within(head, *YEARS)
    if not in_full and head.max() > 99:
        return
    unpadded = np.where(tail % 10 == 0, tail // 10, tail)
    if tail.min() >= 10 and within(unpadded, 1, 53):
        yield _Rival("year.month", part_of_year(head, unpadded), in_full and unpadded.max() <= 12)
        # As a number, 2000.10 is 2000.1. Only a first year has an October and no January.
        october = (head == head.min()) & (tail == 10)
        late_start = part_of_year(head, np.where(october, 10, unpadded))
        if october.any() and late_start.is_full():
            yield _Rival("year.month, .1 being October", late_start, in_full and 11 in tail)
    # 2000.3, 2000.4, 2001.1 are no weeks 30, 40 and 10.
    if within(tail, 1, 53) and (tail % 10).any():
        padded = tail.min() < 10 or tail.max() <= 12
        yield _Rival("year.month with two decimals", part_of_year(head, tail), in_full and padded)
    if within(head, 1, 12):
        yield _Rival("month.year", part_of_year(tail, head), False)


def _year_last(numbers: np.ndarray, plain: Reading) -> list[Reading]:
    """The readings of numbers that all end in a year: 7.2001, 72001 or 31072001."""
    if not within(numbers, 1, 10**8):
        return []
    codes = _whole(numbers, 1 if numbers.max() > 10**4 else 10**4)
    if codes is None:
        return []
    lead, year = np.divmod(codes, 10**4)
    if not within(year, *YEARS) or lead.min() == 0:
        return []
    if lead.max() <= 53 and not within(lead, 18, 21):  # 201903 starts with its year
        return [Reading(year_and_part(year, lead) + plain.scales)]
    fields = np.array([*np.divmod(lead, 100), year])
    return as_dates(fields, DAY_FIRST) + as_dates(fields, MONTH_FIRST)


def _whole(numbers: np.ndarray, factor: int) -> np.ndarray | None:
    """`numbers * factor` if all are whole, but for the rounding of Stata's four-byte floats."""
    scaled = numbers.astype(np.float64) * factor
    rounded = np.round(scaled)
    error = 0 if factor == 1 else np.minimum(rounded * 2.0**-23, 0.05)
    return rounded.astype(np.int64) if (np.abs(scaled - rounded) <= error).all() else None


def _number_scales(numbers: np.ndarray) -> Scales:
    """The numbers themselves, and what they mean if they are codes like 20013 or 20010731."""
    scales = [numbers]
    if numbers.dtype.kind in "iu":
        low, high = numbers.min(), numbers.max()
        for width in (10, 100):
            if 1000 * width < low and high < 3000 * width:
                scales += year_and_part(*np.divmod(numbers.astype(np.int64), width))
        if low > 3000 and high < 80_000:  # days, as Excel and Stata count them
            for origin in _DAY_ORIGINS:
                dates = pd.DatetimeIndex(origin + numbers.astype("timedelta64[D]"))
                if is_monthly(dates):
                    scales += date_scales(dates)
        if low > 10**7 and high < 3 * 10**7:
            dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
            scales += [] if dates.hasnans else date_scales(dates)
    return scales
