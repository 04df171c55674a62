"""Periods that are text, as positions in time. They have several readings if fields can swap."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tpwd_jax.panel.period_numbers import counts_or_years, number_readings
from tpwd_jax.panel.period_scales import (
    DAY_FIRST,
    MONTH_FIRST,
    YEAR_FIRST,
    Reading,
    as_dates,
    date_scales,
    part_of_year,
    with_century,
    within,
    year_and_part,
)
from tpwd_jax.reading.numerals import counts_after_the_mark, parse_numbers, usual_mark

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
_PARTS_BY_WORD = {"h": 2, "s": 2, "q": 4, "qtr": 4, "m": 12, "w": 53, "wk": 53}
_SIGNED = re.compile(r"([^\d+-]*)([+-]?\d+)")
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")


def text_readings(texts: Sequence[str]) -> list[Reading]:
    """Every plausible reading of trimmed texts; none if they do not share a known form."""
    if counts_after_the_mark(texts):
        fields = np.array([re.split("[.,]", text) for text in texts], dtype=np.int64).T
        return [Reading(year_and_part(*fields))]
    numbers = parse_numbers(texts, usual_mark(texts))
    if numbers is not None and np.isfinite(numbers).all():
        # 2001.1 and 2001.10 side by side are January and October.
        as_months = len(set(numbers)) < len(texts) and all(map(_YEAR_DOT_PART.fullmatch, texts))
        if not as_months and not all(map(_TWO_DIGITS.fullmatch, texts)):
            whole = all(map(str.isdigit, texts)) and numbers.max() < 2**53
            return number_readings(numbers.astype(np.int64) if whole else numbers)
    if all(map(_ISO_DATE.fullmatch, texts)):
        dates = pd.to_datetime(list(texts), format="ISO8601", utc=True, errors="coerce")
        return [] if dates.hasnans else [Reading(date_scales(dates))]
    folded = [text.casefold() for text in texts]
    if len(texts) > 1 and all(text.startswith("t-") for text in folded):
        return []  # counting down to an event, or up?
    return _event_time_readings(folded) or _field_readings(folded)


def _event_time_readings(texts: Sequence[str]) -> list[Reading]:
    """t-2, t-1, t0, t+1: the dash is a sign, unless all have it, as in wave-1, wave-2."""
    matches = [match for text in texts if (match := _SIGNED.fullmatch(text))]
    if len(matches) < len(texts) or len({match[1] for match in matches}) > 1:
        return []
    if not 0 < sum("-" in text for text in texts) < len(texts):
        return []
    return [Reading([np.array([float(match[2]) for match in matches])])]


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
    words = set(form) - set(kinds)
    month = kinds.index("month#") if "month#" in kinds else None
    widths = [{len(field) for field in column} for column in zip(*rows, strict=True)]
    fields = np.array(rows, dtype=np.int64).T
    years = [j for j, width in enumerate(widths) if width == {4}]
    if len(kinds) == 3 and (years == [0] or (len(form) == 3 and len(years) <= 1)):
        return _date_readings(fields, np.array(seconds), years, month, "-" in texts[0])
    if any(seconds):
        return []
    if len(kinds) == 2 and years:
        least = max((_PARTS_BY_WORD.get(word, 0) for word in words), default=0)
        least = min(least, 52) if month is None else 12
        return [Reading(year_and_part(fields[years[0]], fields[1 - years[0]], least))]
    if len(kinds) == 2 and month is not None:
        return _month_readings(fields[month], fields[1 - month], widths[1 - month] == {2})
    if len(kinds) == 2 and (readings := _short_year_readings(fields, widths, words)):
        return readings
    varying = [j for j, field in enumerate(fields) if len(set(field)) > 1] or [0]
    if len(varying) > 1 or (varying != [0] and "." in texts[0]):  # is v1.5 before v1.25?
        return []
    return [_count_reading(fields[varying[0]], widths[varying[0]] == {2}, words)]


def _count_reading(counts: np.ndarray, two_digits: bool, words: set[str]) -> Reading:
    """The one number that varies, as in wave10 or FY99."""
    plain, years = Reading([counts]), Reading([with_century(counts)])
    if two_digits and (_YEAR_WORDS & words or (years.is_even() and not plain.is_even())):
        return years
    # Beside a word, only a number that 2000 to 2009 would give suggests years.
    return counts_or_years(counts) if not words or counts.min() < 10 else plain


def _short_year_readings(
    fields: np.ndarray, widths: list[set[int]], words: set[str]
) -> list[Reading]:
    """A two-digit year and a part of it, in either order: 3Q99, 99m10, 10/99; or a span: 99/00."""
    letters = words - _YEAR_WORDS
    if len(letters) > 1 or not letters <= _PARTS_BY_WORD.keys():
        return []
    most = max((_PARTS_BY_WORD[letter] for letter in letters), default=12)
    pairs = [(fields[j], fields[1 - j]) for j in (0, 1) if widths[j] == {2}]
    readings = [
        part_of_year(*pair, min(most, 52) * bool(letters))
        for pair in pairs
        if within(pair[1], 1, most)
    ]
    even = [reading for reading in readings if reading.is_full()]
    if letters:
        return even or readings
    if len(pairs) == 2 and len(set((fields[1] - fields[0]) % 100)) == 1:
        even.append(Reading([with_century(fields[0])]))
    return even  # or else 11/15 may as well be a month and a day


def _month_readings(months: np.ndarray, numbers: np.ndarray, two_digits: bool) -> list[Reading]:
    """Jan-05 is a month of 2005 or a day of January; evenly spaced months settle it."""
    as_years = [Reading(year_and_part(numbers, months, 12))] if two_digits else []
    if as_years and Reading([12 * with_century(numbers) + months]).is_even():
        return as_years
    return as_years + as_dates(np.array([np.full_like(months, 2000), months, numbers]), YEAR_FIRST)


def _date_readings(
    fields: np.ndarray, seconds: np.ndarray, years: list[int], month: int | None, dashed: bool
) -> list[Reading]:
    """Dates in the orders that people use, given the places of a full year and a named month."""
    year_first, day_first, month_first = (
        as_dates(fields, order, seconds)
        if years in ([], [order[0]]) and month in (None, order[1])
        else []
        for order in (YEAR_FIRST, DAY_FIRST, MONTH_FIRST)
    )
    usual = day_first + month_first
    if not usual or (dashed and month is None):
        return usual + year_first
    for reading in year_first:  # 01/10/31 is seldom in 2001, so the spacing has to show it
        if all(reading.is_much_denser_than(other) for other in usual):
            clear = reading.is_even() or all(map(reading.agrees_with, usual))
            return [reading if clear else reading._replace(ambiguity="year, month and day")]
    return usual


def _seconds(clock: re.Match[str]) -> int:
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)
