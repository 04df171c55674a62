"""Cells of text to a frame: which columns are numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.reading import numerals

# The key in `DataFrame.attrs` for the decimal mark of each column that stayed text. A stray word
# or an ambiguous number is an error only once a formula uses the column.
DECIMAL_MARKS = "decimal_marks"

_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
BLANKS = f" \t\n\xa0{_INVISIBLE}"
# These two search many cells at once, joined by zero bytes.
_PADDING = re.compile(rf"\0(?:[\s{_INVISIBLE}]|(?<=[\s{_INVISIBLE}]\0))")
_LEADING_ZERO = re.compile(r"\0[-+]?0\d+(?![^\0])")
_INTEGER = re.compile(r"-?\d+")
_FRACTION = re.compile(r"[.,]\d|\d[eE]|[iI]nf")


def measurement_mark(column: np.ndarray, decimal: str | None) -> str | None:
    """The decimal mark of a column of mostly distinct fractions, which cannot be ids or periods."""
    texts = pd.unique(column).tolist()
    mark = numerals.evident_mark(texts) if 2 * len(texts) > len(column) else None
    return mark if decimal in (None, mark) else None


def compact(column: np.ndarray, mark: str | None) -> np.ndarray:
    """Some rows of a column: measurements with their `mark` as floats, or each text held once."""
    if mark == ".":
        with suppress(ValueError):  # the same, and sooner, if no cell is missing or grouped
            return column.astype(np.float64)
    if mark and (numbers := numerals.parse_numbers(column.tolist(), mark)) is not None:
        return numbers
    codes, texts = pd.factorize(column)
    return texts[codes]


def joined(parts: list[np.ndarray], mark: str | None) -> np.ndarray:
    """The `compact` parts as one column, which is text if any of them is."""
    if mark and any(part.dtype == object for part in parts):
        parts = [
            p if p.dtype == object else np.array([_written(x, mark) for x in p], object)
            for p in parts
        ]
    return np.concatenate(parts)


def _written(number: float, mark: str) -> str:
    return "" if np.isnan(number) else str(number).replace(".", mark)


def typed_frame(
    names: Sequence[str],
    columns: Sequence[np.ndarray],
    decimal: str | None,
    fallback: str,
    shown: Sequence[str | None],
) -> pd.DataFrame:
    """A frame of columns that are floats already, or text.

    Text becomes numbers only where nothing is lost, so that the ids 01 and 1 stay apart.
    `fallback` says how to read 1.234 when nothing in the file shows its decimal mark, and `shown`
    has each column's `measurement_mark`.
    """
    coded = {j: _trimmed(column) for j, column in enumerate(columns) if column.dtype == object}
    signed = {j: _signed(texts.tolist()) for j, (_, texts) in coded.items()}
    evident = [mark or numerals.evident_mark(signed[j]) for j, mark in enumerate(shown)]
    data: dict[int, Any] = dict(enumerate(columns))
    marks = {}
    for j, (codes, texts) in coded.items():
        mark = decimal or evident[j] or _mark_from_file(texts, {*evident}, fallback)
        if (numbers := lossless_numbers(signed[j], mark)) is None:
            data[j], marks[names[j]] = pd.Index(texts).where(texts != "").take(codes), mark
        elif names[j] or any(texts):
            data[j] = numbers[codes]
        else:  # an empty margin
            del data[j]
    frame = pd.DataFrame(data, copy=False)
    frame.columns = [names[j] or f"Unnamed: {j}" for j in data]
    frame.attrs[DECIMAL_MARKS] = marks
    return frame


def trim(text: str) -> str:
    """A cell without the spaces and invisible marks around it."""
    return text.strip().strip(_INVISIBLE).strip()


def _trimmed(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes by row, and the distinct trimmed texts."""
    codes, raw = pd.factorize(column)
    if not _PADDING.search("\0" + "\0".join(raw) + "\0"):
        return codes, raw
    texts = np.array([trim(text) for text in raw], dtype=object)
    merged, texts = pd.factorize(texts)
    return merged[codes], texts


def _signed(texts: list[str]) -> list[str]:
    """Brackets as minus signs, but not among plain digits, which may be ids or periods."""
    signed = numerals.with_minus_signs(texts)
    return signed if signed is texts or any(map(_FRACTION.search, signed)) else texts


def _mark_from_file(texts: np.ndarray, evident: set[str | None], fallback: str) -> str:
    """The decimal mark of a column that does not show its own, going by the other columns."""
    shown = {mark for mark in evident if mark}
    if fallback == "." and not any("," in text for text in texts):
        # Points that group thousands go with decimal commas throughout a file.
        return numerals.UNDECIDED if shown == {","} else "."
    return shown.pop() if len(shown) == 1 else numerals.UNDECIDED


def lossless_numbers(texts: list[str], mark: str) -> np.ndarray | None:
    """Distinct texts as numbers, unless they may be ids or periods that would merge or change."""
    numbers = numerals.parse_numbers(texts, mark)
    if numbers is None or _LEADING_ZERO.search("\0" + "\0".join(texts)):
        return None
    if numerals.counts_after_the_mark(texts):
        return None
    known = numbers[~np.isnan(numbers)]
    if (np.abs(known) >= numerals.EXACT_INTEGERS).any() and not any(map(_FRACTION.search, texts)):
        fits = all(map(_INTEGER.fullmatch, texts)) and np.abs(known).max() < 9e18
        return np.array([int(text) for text in texts]) if fits else None
    if len(pd.unique(known.view(np.int64))) < len(known):  # by bits, so that -0.0 may stay
        return None
    return numerals.whole_if_possible(numbers)
