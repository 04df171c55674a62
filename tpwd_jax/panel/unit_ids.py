"""Warnings about the ids of units."""

import re
import unicodedata

import numpy as np
import pandas as pd

from tpwd_jax.errors import first_few
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.long_table import Table
from tpwd_jax.reading import encodings
from tpwd_jax.reading.footer import TOTALS, is_total

# Spaces, punctuation and accents, except where they are part of a number, as in -1 or 1.10.
_INCIDENTAL = re.compile(r"(?<!\d)(?!^-\d)[^\w+]+|[^\w+]+(?![^\w+]|\d)|_(?!\d)|(?<!\d)_")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")


def unit_warnings(table: Table, grid: Grid) -> list[str]:
    """Warnings about ids that may be garbled, rounded, two spellings of one, or no units at all."""
    units = grid.units
    if units.nlevels > 1:  # pairs, whose two sides are looked at apart
        return []
    if units.dtype.kind != "O":
        return _rounded_ids(table.column(str(units.name)), units)
    ids, warnings = [str(value) for value in units.tolist()], []
    if table.guessed_encoding and (foreign := [repr(text) for text in ids if not text.isascii()]):
        warnings.append(
            f"The file is not UTF-8 and was read as {table.guessed_encoding}, which gives names "
            f"such as {first_few(foreign, 3)}. Are they wrong? {encodings.REMEDY}"
        )
    if twins := [ascii(ids[i]) for i in _split_units(ids, grid.present)]:
        warnings.append(
            f"Ids in {units.name!r} that look alike are taken as different units: "
            f"{first_few(twins)}. If they are the same, spell them alike, with any leading zeros."
        )
    if total := next(filter(is_total, ids), None):
        warnings.append(f"{total!r} in {units.name!r} is taken as a unit, but it {TOTALS}")
    return warnings


def _rounded_ids(column: pd.Series, units: pd.Index) -> list[str]:
    """Stata's float, its default type, holds whole numbers only up to 16,777,216."""
    if column.dtype.kind != "f":
        return []
    exact = 2 ** (np.finfo(f"f{getattr(column.dtype, 'itemsize', 8)}").nmant + 1)
    warning = (
        f"The ids in {units.name!r} are floats, which are rounded from {exact:,} on, so that "
        "different units may have merged. Make the column again from its source, as text or "
        "integers."
    )
    return [warning] if abs(units).max() >= exact else []


def _split_units(ids: list[str], present: np.ndarray) -> list[int]:
    """Ids that are the same once `plain`, and that share no period, each beside its twins."""
    incomplete = np.flatnonzero(~present.all(axis=1))
    keys = pd.Index([plain(ids[i]) for i in incomplete])
    alike = keys.duplicated(keep=False)
    if not alike.any():
        return []
    overlap = pd.DataFrame(present[incomplete[alike]]).groupby(keys[alike]).transform("sum")
    return sorted(incomplete[alike][(overlap <= 1).all(axis=1)], key=lambda i: plain(ids[i]))


def as_plain_number(text: str) -> str:
    """A code without the zeros that a trip through a number takes or adds: 4 for 004 or 4.0."""
    return found[1] if (found := _WHOLE_NUMBER.fullmatch(text.strip())) else text


def plain(text: str) -> str:
    """An id without its case, spaces, accents, punctuation and leading zeros."""
    text = as_plain_number(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text)
    return (text if text.isalnum() else _INCIDENTAL.sub("", text) or text).casefold()
