"""The readings of periods that are numbers or text, such as 200107, 2001.7, 3Q01 and 7/31/01.

Numbers stand in their own order if that spaces them evenly. Otherwise each form of code that fits
them all is a rival. A rival is *telling* if counts would hardly fit it by chance; any other must
also put the periods on a much denser grid. Text has several readings if its fields can swap.
"""

import re
from collections.abc import Iterator, Sequence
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
from tpwd_jax.reading.numerals import YEARS, counts_after_the_mark, parse_numbers, usual_mark

_DAY_ORIGINS = (np.datetime64("1899-12-30"), np.datetime64("1960-01-01"))
_DATE_CODES = {"yymmdd": YEAR_FIRST, "ddmmyy": DAY_FIRST, "mmddyy": MONTH_FIRST}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ].*)?")
_CLOCK = re.compile(r"[ ,t]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([ap]m)?$")
_YEAR_DOT_PART = re.compile(r"\d{4}\.\d{1,2}")
_TWO_DIGITS = re.compile(r"\d\d")
_YEAR_WORDS = {"fy", "yr", "year"}
_PARTS_BY_WORD = {"h": 2, "s": 2, "q": 4, "qtr": 4, "m": 12, "w": 53, "wk": 53}
_SIGNED = re.compile(r"([^\d+-]*)([+-]?\d+)")
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {m[:n]: j for j, m in enumerate(_MONTHS.split(), start=1) for n in (3, 4, None)}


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
