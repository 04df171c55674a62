"""Numbers written as text: missing-value markers, decimal marks and digit grouping."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from string import ascii_lowercase

import numpy as np
import pandas as pd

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
# The key in `DataFrame.attrs` for the decimal mark of each column that stayed text. A stray word
# or an ambiguous number is an error only once a formula uses the column.
DECIMAL_MARKS = "decimal_marks"

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b\u200e\u200f\x1a"
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_GROUPERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
_TWO_READINGS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DATE_OR_NUMBER = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,/: eE]*\)?")
_BRACKETED = re.compile(r"\( ?([.,]?\d[^()]*?) ?\)")
_NEGATIVE = re.compile(r"[-\u2212][.,]?\d")
_TWO_COUNTS = re.compile(r"([0-9]{1,4})[.,]([1-9][0-9]?)")
_FRACTION = re.compile(r"[.,]\d|\d[eE]|[iI]nf")
_LEADING_ZERO = re.compile(r"\n[-+]?0\d+$", re.MULTILINE)
_PLAIN = re.compile(r"[-+0-9eEna]*")
_ENOUGH_VOTES = 100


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


def trim(text: str) -> str:
    """A cell without the spaces and invisible marks around it."""
    return text.strip(_SPACES)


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
    votes, thousands = {".": 0, ",": 0}, {".": 0, ",": 0}
    for text in (text for text in texts if "." in text or "," in text):
        if has_two_readings(text):
            thousands["." if "," in text else ","] += 1
        elif len(fitting := [mark for mark in votes if _PATTERNS[mark].fullmatch(text)]) == 1:
            votes[fitting[0]] += 1
        if _ENOUGH_VOTES in votes.values():
            break
    mark = max(votes, key=votes.__getitem__)
    return mark if votes[mark] > thousands[mark] / 2 else None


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
    plain = ["nan" if text in NO_NUMBER else text for text in texts]
    if _PLAIN.fullmatch("".join(plain).replace(mark, "")):  # sooner, if no digits are grouped
        with suppress(ValueError):
            return np.array([t.replace(",", ".") for t in plain] if mark == "," else plain, float)
    numbers = takewhile(lambda found: found is not None, (parse_number(t, mark) for t in texts))
    return parsed if len(parsed := np.fromiter(numbers, float)) == len(texts) else None


def lossless_numbers(texts: list[str], mark: str) -> np.ndarray | None:
    """Distinct texts as numbers, unless they may be ids or periods that would merge or change."""
    signed = with_minus_signs(texts)
    has_fractions = any(map(_FRACTION.search, signed))
    numbers = parse_numbers(signed if has_fractions else texts, mark)  # (1) and (2) may be ids
    if numbers is None or _LEADING_ZERO.search("\n".join(["", *texts])):
        return None
    known = numbers[~np.isnan(numbers)]
    if (largest := np.abs(known).max(initial=0)) >= EXACT_INTEGERS and not has_fractions:
        fits = largest < 9e18 and all(text.removeprefix("-").isdecimal() for text in texts)
        return np.array([int(text) for text in texts]) if fits else None
    merges = len(pd.unique(known.view(np.int64))) < len(known)  # by bits, so that -0.0 may stay
    return None if merges or counts_after_the_mark(texts) else whole_if_possible(numbers)


def whole_if_possible(numbers: np.ndarray) -> np.ndarray:
    """Floats as int64 if all are whole and exact, so that the year 1970.0 is labelled 1970."""
    whole = (np.abs(numbers) <= EXACT_INTEGERS) & (numbers == np.round(numbers))
    return numbers.astype(np.int64) if whole.all() else numbers
