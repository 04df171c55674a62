"""Periods as numbers, dates or text, turned into positions in time.

A *scale* gives each value a number that grows with time. A *reading* is a list of scales: the
first sets the order, and the periods are evenly spaced if they are so on any of them (month ends
are uneven in days but even in months). Text has several readings when day and month can swap.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tpwd_jax.reading.numerals import parse_numbers, usual_mark

Reading = list[np.ndarray]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, month in enumerate(_MONTHS.split(), start=1)
    for spelling in (month, month[:3], month[:4])
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ].*)?")
_CLOCK = re.compile(r"[ ,t]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([ap]m)?$")
_YEAR_DOT_PART = re.compile(r"\d{4}\.\d{1,2}")
_TWO_DIGITS = re.compile(r"\d\d")
_YEAR_WORDS = {"fy", "yr", "year"}
_SIGNED = re.compile(r"([^\d+-]*)([+-]?\d+)")
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_DAY_ORIGINS = (np.datetime64("1899-12-30"), np.datetime64("1960-01-01"))
_PARTS_IN_A_YEAR = (2, 4, 12, 52, 53)
_YEARS = (1800, 2200)


def odd_steps(times: np.ndarray) -> np.ndarray:
    """Positions of the steps between successive times that differ from the median step."""
    steps = np.diff(times).astype(np.float64)
    if len(steps) == 0:
        return np.arange(0)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    # The tolerance covers fractions of a year that were rounded, such as 2001.083.
    return np.flatnonzero((np.abs(steps - usual) > 0.02 * usual) | (steps <= 0))


def _is_even(scale: np.ndarray) -> bool:
    return len(odd_steps(np.unique(scale))) == 0


def number_readings(numbers: np.ndarray) -> list[Reading]:
    """Numbers as they stand, unless all end in a year: 7.2001, 72001 or 31072001."""
    as_written = _number_scales(numbers)
    codes = numbers.astype(np.float64)
    codes = codes if np.all(codes == np.round(codes)) else np.round(codes * 10**4, 6)
    if not np.all((codes == np.round(codes)) & (codes > 10**4) & (codes < 10**8)):
        return [as_written]
    lead, year = np.divmod(codes.astype(np.int64), 10**4)
    if year.min() < _YEARS[0] or year.max() > _YEARS[1]:
        return [as_written]
    if lead.max() <= 53 and not np.all((lead >= 18) & (lead <= 21)):  # 201903 starts with its year
        return [_year_and_part(year, lead) + as_written]
    fields = np.array([*np.divmod(lead, 100), year])
    as_dates = _date_readings(fields, np.zeros_like(year), _date_orders([2], None, False))
    return as_dates or [as_written]


def _number_scales(numbers: np.ndarray) -> Reading:
    """The numbers themselves, and what they mean if they are codes like 20013 or 20010731."""
    scales = [numbers]
    if numbers.dtype.kind in "iu":
        low, high = numbers.min(), numbers.max()
        for width in (10, 100):
            if 1000 * width < low and high < 3000 * width:
                scales += _year_and_part(*np.divmod(numbers.astype(np.int64), width))[1:]
        if low > 3000 and high < 80_000:  # days, as Excel and Stata count them
            for origin in _DAY_ORIGINS:
                dates = pd.DatetimeIndex(origin + numbers.astype("timedelta64[D]"))
                if len(set(dates.day)) == 1 or dates.is_month_end.all():
                    scales += date_scales(dates)
        if low > 10**7 and high < 3 * 10**7:
            dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
            scales += [] if dates.hasnans else date_scales(dates)
    return scales


def date_scales(dates: pd.DatetimeIndex) -> Reading:
    """Dates as instants, as times on the local clock, in months, and in working days."""
    local = dates.tz_localize(None)
    scales = [dates.asi8, local.asi8, (12 * local.year + local.month).to_numpy()]
    if (local.day_of_week < 5).all():
        days = local.to_numpy().astype("datetime64[D]")
        scales.append(np.busday_count(days.min(), days))
    return scales


def text_readings(texts: Sequence[str]) -> list[Reading]:
    """Every plausible reading of trimmed texts; none if they do not share a known form."""
    numbers = parse_numbers(texts, usual_mark(texts))
    if numbers is not None and np.isfinite(numbers).all():
        # 2001.1 and 2001.10 side by side are January and October.
        as_months = len(set(numbers)) < len(texts) and all(map(_YEAR_DOT_PART.fullmatch, texts))
        if not as_months and not all(map(_TWO_DIGITS.fullmatch, texts)):
            whole = all(map(str.isdigit, texts)) and numbers.max() < 2**53
            return number_readings(numbers.astype(np.int64) if whole else numbers)
    if all(map(_ISO_DATE.fullmatch, texts)):
        dates = pd.to_datetime(list(texts), format="ISO8601", utc=True, errors="coerce")
        return [] if dates.hasnans else [date_scales(dates)]
    folded = [text.casefold() for text in texts]
    if len(texts) > 1 and all(text.startswith("t-") for text in folded):
        return []  # counting down to an event, or up?
    return _event_time_readings(folded) or _field_readings(folded)


def _event_time_readings(texts: Sequence[str]) -> list[Reading]:
    """t-2, t-1, t0, t+1: the dash is a sign, unless all have it, as in wave-1, wave-2."""
    matches = [match for text in texts if (match := _SIGNED.fullmatch(text))]
    if len(matches) < len(texts) or len({match[1] for match in matches}) > 1:
        return []
    dashes = sum("-" in text for text in texts)
    return [[np.array([float(match[2]) for match in matches])]] if 0 < dashes < len(texts) else []


def _field_readings(texts: Sequence[str]) -> list[Reading]:
    """Texts that share their words and differ in their numbers and names of months."""
    forms, rows, seconds = set(), [], []
    for text in texts:
        clock = _CLOCK.search(text)
        seconds.append(_seconds(clock) if clock else 0)
        tokens = _FIELD.findall(text[: clock.start()] if clock else text)
        forms.add(tuple("#" if n else "month#" if w in _MONTH_NUMBERS else w for n, w in tokens))
        rows.append([n or f"{_MONTH_NUMBERS[w]}" for n, w in tokens if n or w in _MONTH_NUMBERS])
    if len(forms) > 1 or not rows[0] or any(len(field) > 18 for row in rows for field in row):
        return []
    form = forms.pop()
    kinds = [token for token in form if token.endswith("#")]
    month = kinds.index("month#") if "month#" in kinds else None
    widths = [{len(field) for field in column} for column in zip(*rows, strict=True)]
    fields = np.array(rows, dtype=np.int64).T
    years = [j for j, width in enumerate(widths) if width == {4}]
    if len(kinds) == 3 and (years == [0] or (len(form) == 3 and len(years) <= 1)):
        dashed = "-" in texts[0]
        return _date_readings(fields, np.array(seconds), _date_orders(years, month, dashed))
    if any(seconds):
        return []
    if len(kinds) == 2 and years:
        return [_year_and_part(fields[years[0]], fields[1 - years[0]])]
    if len(kinds) == 2 and month is not None:
        return _month_readings(fields[month], fields[1 - month], widths[1 - month] == {2})
    varying = [j for j, field in enumerate(fields) if len(set(field)) > 1] or [0]
    if len(varying) > 1 or (varying != [0] and "." in texts[0]):  # is v1.5 before v1.25?
        return []
    counts = fields[varying[0]]
    if widths[varying[0]] == {2}:
        as_years = _with_century(counts)
        if _YEAR_WORDS & set(form) or (_is_even(as_years) and not _is_even(counts)):
            return [[as_years]]
    return [[counts]]


def _month_readings(months: np.ndarray, numbers: np.ndarray, two_digits: bool) -> list[Reading]:
    """Jan-05 is a month of 2005 or a day of January; evenly spaced months settle it."""
    as_years = [_year_and_part(_with_century(numbers), months)] if two_digits else []
    if as_years and _is_even(12 * _with_century(numbers) + months):
        return as_years
    fields = np.array([np.full_like(months, 2000), months, numbers])
    return as_years + _date_readings(fields, np.zeros_like(months), [(0, 1, 2)])


def _seconds(clock: re.Match[str]) -> int:
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)


def _date_orders(years: list[int], month: int | None, dashed: bool) -> list[tuple[int, int, int]]:
    """The places of (year, month, day) that people use and that the text allows."""
    orders = [(2, 1, 0), (2, 0, 1)]
    if years == [0] or (not years and dashed and month is None):
        orders.append((0, 1, 2))
    return [order for order in orders if years in ([], [order[0]]) and month in (None, order[1])]


def _date_readings(
    fields: np.ndarray, seconds: np.ndarray, orders: list[tuple[int, int, int]]
) -> list[Reading]:
    readings = []
    for year, month, day in orders:
        parts = zip(_with_century(fields[year]), fields[month], fields[day], strict=True)
        written = [f"{y}-{m}-{d}" for y, m, d in parts]
        dates = pd.to_datetime(written, format="%Y-%m-%d", errors="coerce")
        if not dates.hasnans:
            readings.append(date_scales(dates + pd.to_timedelta(seconds, unit="s")))
    return readings


def _year_and_part(year: np.ndarray, part: np.ndarray) -> Reading:
    """Quarters, months or weeks of a year, or the ends of spans such as 1990-94."""
    order = year * (part.max() + 1) + part
    counts = [count for count in _PARTS_IN_A_YEAR if part.min() > 0 and part.max() <= count]
    return [order, year, *(year * count + part for count in counts)]


def _with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years in the centuries that put them closest together: 98, 99, 00, 01."""
    if years.max() > 99:
        return years
    distinct = np.unique(years)
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    first = distinct[gaps.argmax()]
    return np.where(years >= first, 1900, 2000) + years if first > distinct[0] else 2000 + years
