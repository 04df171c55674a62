"""Numbers written as text: missing-value markers, decimal marks and digit grouping."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from string import ascii_lowercase

import numpy as np

BLANK = frozenset({"", ".", "..", "#N/A"})  # missing in any column, even among ids
MISSING = BLANK | {"NA", "NaN", "nan", "<NA>"} | {f".{letter}" for letter in ascii_lowercase}
# Missing among numbers, though among words each may be a category. A single dash is not here, nor
# "None": tables write them for zero too. Eurostat puts a flag after its colon.
NO_NUMBER = (
    MISSING
    | {":", "--", "---", "...", "\N{HORIZONTAL ELLIPSIS}", "\\N", "#NA", "#NULL!", "-nan", "NAN"}
    | {case(mark) for mark in ("n/a", "n.a.", "null") for case in (str.lower, str.upper, str.title)}
    | {f": {flag}" for flag in ascii_lowercase}
)
YEARS = (1800, 2200)  # the numbers that are taken for years
YEAR_IN_TEXT = re.compile(r"(?<!\d)(?:18|19|20|21)\d\d(?=(?:[01]\d(?:[0-3]\d)?)?(?!\d))")
EXACT_INTEGERS = 2**53  # from here on, two integers may be the same float
UNDECIDED = "?"  # in place of a decimal mark: 1.234 and 1,234 could each be read in two ways

_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_GROUPERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
_TWO_READINGS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DATE_OR_NUMBER = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,/: eE]*\)?")
_BRACKETED = re.compile(r"\( ?([.,]?\d[^()]*?) ?\)")
_NEGATIVE = re.compile(r"[-\u2212][.,]?\d")
_TWO_COUNTS = re.compile(r"([0-9]{1,4})[.,]([1-9][0-9]?)")
_ENOUGH_VOTES = 100
_NOT_PLAIN = re.compile(r"[^-+0-9eE]")


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPERS}]\d{{3}})+"
    return re.compile(
        rf"[-+\u2212]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\N{MINUS SIGN}": "-"} | dict.fromkeys(other + _GROUPERS))
    for mark, other in (".,", ",.")
}


def is_date_or_number(text: str) -> bool:
    """Whether the text is made of digits and the signs that go between them."""
    return _DATE_OR_NUMBER.fullmatch(text) is not None


def with_minus_signs(texts: list[str]) -> list[str]:
    """A column's texts with -1.5 for the accountant's (1.5).

    Where the column has minus signs too, its brackets mean something else, and stay.
    """
    if "(" not in "".join(texts) or any(map(_NEGATIVE.match, texts)):
        return texts
    return [f"-{found[1]}" if (found := _BRACKETED.fullmatch(text)) else text for text in texts]


def has_two_readings(text: str) -> bool:
    """Whether the text is like 1,234: a decimal fraction to some, a thousand to others."""
    return _TWO_READINGS.fullmatch(text) is not None


def counts_after_the_mark(texts: Iterable[str]) -> bool:
    """Whether the texts are like 2000.9 and 2000.10, which are months and not fractions.

    What writes the fraction .9 would not write .10, but .1.
    """
    parts = set()
    for text in texts:
        if not (match := _TWO_COUNTS.fullmatch(text)):
            return False
        parts.add(part := int(match[2]))
        if part > (53 if YEARS[0] <= int(match[1]) <= YEARS[1] else 12):
            return False
    return any(part % 10 == 0 for part in parts) and min(parts) < 10


def evident_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of most of the texts that are numbers under only one mark.

    None if they are few beside the texts that it would turn into thousands: a single 1,5 among
    values like 1.234 may be a slip.
    """
    votes, messages = {".": 0, ",": 0}, {".": 0, ",": 0}
    for text in texts:
        if "." not in text and "," not in text:
            continue
        if has_two_readings(text):
            messages["." if "," in text else ","] += 1
        else:
            fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
                if votes[fitting[0]] == _ENOUGH_VOTES:
                    break
    mark = max(votes, key=votes.__getitem__)
    return mark if votes[mark] > messages[mark] / 2 else None


def usual_mark(texts: Sequence[str]) -> str:
    """The mark for texts of unknown origin: the evident one, else a point unless commas occur."""
    return evident_mark(texts) or (UNDECIDED if any("," in text for text in texts) else ".")


def parse_number(text: str, mark: str) -> float | None:
    """The number in a trimmed text, NaN for a missing-value marker, None for anything else."""
    if text in NO_NUMBER:
        return np.nan
    if mark == UNDECIDED:
        return None if has_two_readings(text) else parse_number(text, ".")
    if _PATTERNS[mark].fullmatch(text):
        return float(text.translate(_TO_PLAIN[mark]))
    return _WORDS.get(text.lower())


def parse_numbers(texts: Sequence[str], mark: str) -> np.ndarray | None:
    """The numbers in trimmed texts, or None if one of them is neither a number nor missing."""
    joined = "".join(text for text in texts if text not in NO_NUMBER)
    if not _NOT_PLAIN.search(joined.replace(mark, "") if mark != UNDECIDED else joined):
        with suppress(ValueError):
            return np.array(
                [np.nan if t in NO_NUMBER else float(t.replace(",", ".")) for t in texts]
            )
    numbers = np.empty(len(texts))
    for position, text in enumerate(texts):
        if (number := parse_number(text, mark)) is None:
            return None
        numbers[position] = number
    return numbers


def dates_from(counts: np.ndarray, unit: str, origin: str) -> np.ndarray:
    """From days ("D") or seconds ("s") since `origin`. NaT for what is no date, such as inf."""
    microseconds = counts * {"D": 86_400e6, "s": 1e6}[unit]
    microseconds = np.where(np.abs(microseconds) < 2.0**62, microseconds.round(), np.nan)
    return np.datetime64(origin) + microseconds.astype("timedelta64[us]")


def whole_if_possible(numbers: np.ndarray) -> np.ndarray:
    """Floats as int64 if all are whole and exact, so that the year 1970.0 is labelled 1970."""
    whole = (np.abs(numbers) <= EXACT_INTEGERS) & (numbers == np.round(numbers))
    return numbers.astype(np.int64) if whole.all() else numbers
