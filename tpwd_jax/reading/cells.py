"""Cells of text to a frame: which columns are numbers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.reading import numerals

# The key in `DataFrame.attrs` for the decimal mark of each column that stayed text. A stray word
# or an ambiguous number is an error only once a formula uses the column.
DECIMAL_MARKS = "decimal_marks"

_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
# These two search many cells at once, joined by zero bytes.
_PADDING = re.compile(rf"\0(?:[\s{_INVISIBLE}]|(?<=[\s{_INVISIBLE}]\0))")
_LEADING_ZERO = re.compile(r"\0[-+]?0\d+(?![^\0])")
_INTEGER = re.compile(r"-?\d+")
_FRACTION = re.compile(r"[.,]\d|\d[eE]|[iI]nf")


def typed_frame(
    names: Sequence[str],
    columns: Sequence[np.ndarray],
    decimal: str | None,
    fallback: str,
    shown: str | None = None,
) -> pd.DataFrame:
    """A frame of columns that are floats already or text, without empty rows and repeated headers.

    Text becomes numbers only where nothing is lost, so that the ids 01 and 1 stay apart.
    `fallback` says how to read 1.234 when nothing in the file shows its decimal mark, and `shown`
    is the mark that the columns of floats had.
    """
    coded = {j: _trimmed(column) for j, column in enumerate(columns) if column.dtype == object}
    empty = np.ones(len(columns[0]), dtype=bool)
    repeats_header = empty.copy()
    for j, column in enumerate(columns):
        codes, texts = coded.get(j, (None, None))
        empty &= np.isnan(column) if texts is None else (texts == "")[codes]
        repeats_header &= False if texts is None else (texts == names[j])[codes]
    if not (keep := ~(empty | repeats_header)).all():
        columns = [column[keep] for column in columns]
        coded = {j: _trimmed(columns[j]) for j in coded}

    signed = {j: _signed(texts.tolist()) for j, (_, texts) in coded.items()}
    evident = {j: numerals.evident_mark(texts) for j, texts in signed.items()}
    data: dict[int, Any] = dict(enumerate(columns))
    marks = {}
    for j, (codes, texts) in coded.items():
        mark = decimal or evident[j] or _mark_from_file(texts, {shown, *evident.values()}, fallback)
        numbers = lossless_numbers(signed[j], mark)
        data[j] = (pd.Index(texts) if numbers is None else numbers).take(codes)
        if numbers is None:
            marks[names[j]] = mark
            if "" in texts:
                data[j] = data[j].where((texts != "")[codes])
    unused = [j for j, (_, texts) in coded.items() if not names[j] and not any(texts)]
    frame = pd.DataFrame({j: data[j] for j in data if j not in unused}, copy=False)
    frame.columns = [names[j] or f"Unnamed: {j}" for j in frame.columns]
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
