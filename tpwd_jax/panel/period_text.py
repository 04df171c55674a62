"""Periods as numbers, dates or text, turned into positions in time.

A *scale* gives each value a number that grows with time. A *reading* is a list of scales: the
first sets the order, and the periods are evenly spaced if they are so on any of them (month ends
are uneven in days but even in months). Text has several readings when day and month can swap.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tpwd_jax.panel.numerals import parse_numbers, usual_mark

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
_SIGNED = re.compile(r"([^\d+-]*)([+-]?\d+)")
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_PARTS_IN_A_YEAR = (2, 4, 12, 52, 53)


def number_scales(numbers: np.ndarray) -> Reading:
    """The numbers themselves, and what they mean if they are codes like 20013 or 20010731."""
    scales = [numbers]
    if numbers.dtype.kind in "iu":
        low, high = numbers.min(), numbers.max()
        for width in (10, 100):
            if 1000 * width < low and high < 3000 * width:
                scales += _year_and_part(*np.divmod(numbers.astype(np.int64), width))[1:]
        if low > 10**7 and high < 3 * 10**7:
            dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
            scales += [] if dates.hasnans else date_scales(dates)
    return scales


def date_scales(dates: pd.DatetimeIndex) -> Reading:
    """Dates as instants, as times on the local clock, in months, and in working days."""
    local = dates.tz_localize(None)
    scales = [dates.asi8, local.asi8, (12 * local.year + local.month).to_numpy()]
    if (local.dayofweek < 5).all():
        days = local.to_numpy().astype("datetime64[D]")
        scales.append(np.busday_count(days.min(), days))
    return scales


def text_readings(texts: Sequence[str]) -> list[Reading]:
    """Every plausible reading of trimmed texts; none if they do not share a known form."""
    numbers = parse_numbers(texts, usual_mark(texts))
    if numbers is not None and np.isfinite(numbers).all():
        # 2001.1 and 2001.10 side by side are January and October.
        as_months = len(set(numbers)) < len(texts) and all(map(_YEAR_DOT_PART.fullmatch, texts))
        if not as_months:
            whole = all(map(str.isdigit, texts)) and numbers.max() < 2**53
            return [number_scales(numbers.astype(np.int64) if whole else numbers)]
    if all(map(_ISO_DATE.fullmatch, texts)):
        dates = pd.to_datetime(list(texts), format="ISO8601", utc=True, errors="coerce")
        return [] if dates.hasnans else [date_scales(dates)]
    folded = [text.casefold() for text in texts]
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
    if len(kinds) == len(form) == 3 and len(years) <= 1:
        dashed = "-" in texts[0]
        return _date_readings(fields, np.array(seconds), _date_orders(years, month, dashed))
    if any(seconds):
        return []
    if len(kinds) == 1:
        return [[_with_century(fields[0]) if widths[0] == {2} else fields[0]]]
    if len(kinds) == 2 and (years or month is not None):
        year = years[0] if years else 1 - kinds.index("month#")
        if not years and widths[year] != {2}:
            return []
        return [_year_and_part(_with_century(fields[year]), fields[1 - year])]
    varying = [field for field in fields if len(set(field)) > 1]
    return [[_with_century(varying[0])]] if len(varying) == 1 else []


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
