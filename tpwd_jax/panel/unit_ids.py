"""Warnings about the ids of units."""

import re
import unicodedata

import numpy as np
import pandas as pd

from tpwd_jax.errors import first_few
from tpwd_jax.panel.grid import Grid
from tpwd_jax.panel.long_table import Table
from tpwd_jax.reading import encodings

# Spaces, punctuation and accents, except where they are part of a number, as in -1 or 1.10.
_INCIDENTAL = re.compile(r"(?<!\d)(?!^-\d)[^\w+]+|[^\w+]+(?![^\w+]|\d)|_(?!\d)|(?<!\d)_")


def doubts_about_units(table: Table, grid: Grid) -> list[str]:
    """Warnings about ids that may be garbled, or two spellings of one."""
    units = grid.units
    if units.inferred_type != "string":
        return []
    ids, doubts = units.tolist(), []
    if table.guessed_encoding and (foreign := [repr(text) for text in ids if not text.isascii()]):
        doubts.append(
            f"The file is not UTF-8 and was read as {table.guessed_encoding}, which gives names "
            f"such as {first_few(foreign, 3)}. Are they wrong? {encodings.REMEDY}"
        )
    if twins := [ascii(ids[i]) for i in _split_units(ids, grid.present)]:
        doubts.append(
            f"Ids in {units.name!r} that look alike are taken as different units: "
            f"{first_few(twins)}. If they are the same, spell them alike."
        )
    return doubts


def _split_units(ids: list[str], present: np.ndarray) -> list[int]:
    """Ids that differ only in case, spaces, accents or punctuation, and that share no period."""
    incomplete = np.flatnonzero(~present.all(axis=1))
    plain = pd.Index([_plain(ids[i]) for i in incomplete])
    alike = plain.duplicated(keep=False)
    if not alike.any():
        return []
    overlap = pd.DataFrame(present[incomplete[alike]]).groupby(plain[alike]).transform("sum")
    return incomplete[alike][(overlap <= 1).all(axis=1)].tolist()


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text)
    return (text if text.isalnum() else _INCIDENTAL.sub("", text) or text).casefold()
