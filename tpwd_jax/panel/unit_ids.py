"""Ids of units that are garbled, rounded, or spelt in two ways, also across a network's sides."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tpwd_jax.errors import first_few
from tpwd_jax.panel.grid import Placed, in_order, key_values
from tpwd_jax.panel.long_table import Table
from tpwd_jax.reading.margins import TOTALS, is_total
from tpwd_jax.reading.numerals import EXACT_INTEGERS
from tpwd_jax.reading.text import ENCODING_REMEDY, GUESSED_ENCODING

# Spaces, punctuation and accents, except where they are part of a number, as in -1 or 1.10.
_INCIDENTAL = re.compile(r"(?<!\d)(?!^-\d)[^\w+]+|[^\w+]+(?![^\w+]|\d)|_(?!\d)|(?<!\d)_")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")


def unit_warnings(table: Table, units: pd.Index, present: np.ndarray) -> Iterator[str]:
    """About the `units` of a grid with the `present` cells (N, T)."""
    if units.dtype.kind != "O":
        # Stata's float, its default type, holds whole numbers only up to 16,777,216.
        dtype = table.column(str(units.name)).dtype
        exact = 2**24 if getattr(dtype, "itemsize", 8) <= 4 else EXACT_INTEGERS
        if dtype.kind == "f" and abs(units).max() >= exact:
            yield (
                f"The ids in {units.name!r} are floats, which are rounded from {exact:,} on, so "
                "that different units may have merged. Make the column again, as text or integers."
            )
        return
    ids, guessed = [str(value) for value in units.tolist()], table.attrs.get(GUESSED_ENCODING)
    if guessed and (foreign := [repr(text) for text in ids if not text.isascii()]):
        yield (
            f"The file is not UTF-8 and was read as {guessed}, which gives names such as "
            f"{first_few(foreign, 3)}. Are they wrong? {ENCODING_REMEDY}"
        )
    if twins := [ascii(ids[i]) for i in _split_units(ids, present)]:
        yield (
            f"Ids in {units.name!r} that look alike are taken as different units: "
            f"{first_few(twins)}. If they are the same, spell them alike, with any leading zeros."
        )
    if total := next(filter(is_total, ids), None):
        yield f"{total!r} in {units.name!r} is taken as a unit, but it {TOTALS}"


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


def sorted_sides(table: Table, sender: str, receiver: str) -> tuple[Placed, Placed, list[str]]:
    """Both sides, with one id for a unit, and warnings about ids that the two write differently.

    Where the ids are respelt, so are the table's columns, which a formula may compare.
    """
    sending, senders = key_values(table, sender, "sender")
    receiving, receivers = key_values(table, receiver, "receiver")
    ids, warnings = [table.named(senders), table.named(receivers)], []
    named = [side.name for side in ids if side.dtype.kind not in "iuf"]
    are_codes = senders.dtype.kind in "iuf" and receivers.dtype.kind in "iuf"
    if are_codes and len(named) == 1 and senders.isin(receivers).any():
        ids = [senders, receivers]
        warnings.append(
            f"Only the labels of {named[0]!r} give each unit its own name, so senders and "
            f"receivers go by their codes. Give {sender!r} and {receiver!r} the same labels."
        )
    elif named:
        if alike := _spelt_alike(ids):
            ids, warnings = alike
            for rows, side in zip((sending, receiving), ids, strict=True):
                table.respelt[str(side.name)] = pd.Series(pd.Categorical.from_codes(rows, side))
        warnings += _look_alikes(*ids)
    return in_order(sending, ids[0]), in_order(receiving, ids[1]), warnings


def _spelt_alike(sides: list[pd.Index]) -> tuple[list[pd.Index], list[str]] | None:
    """Both sides as text, with 004 for 4 and "4". None if no shared code has two spellings."""
    texts = [side.map(str) for side in sides]
    numbers = [pd.Series(own, own.map(as_plain_number)) for own in texts]
    # A side that has both 01 and 1 means two units by them.
    sole = [own[~own.index.duplicated(keep=False)] for own in numbers]
    pairs = [sorted(pair, key=len) for pair in pd.concat(sole, axis=1, join="inner").to_numpy()]
    fuller = {short: full for short, full in pairs if len(short) < len(full)}
    is_same = not fuller and set(sides[0]) & set(sides[1]) == set(texts[0]) & set(texts[1])
    if is_same or not all(own.is_unique for own in texts):  # 1 beside "1" is refused later
        return None
    examples = first_few([f"{short} is {full}" for short, full in sorted(fuller.items())], 3)
    warning = (
        f"{sides[0].name!r} and {sides[1].name!r} write some codes differently, as when leading "
        f"zeros are lost. They are taken as the same units: {examples}. If they are not, give one "
        "column a prefix."
    )
    return [own.map(lambda text: fuller.get(text, text)) for own in texts], [warning] * bool(fuller)


def _look_alikes(senders: pd.Index, receivers: pd.Index) -> list[str]:
    only_receive = {plain(str(value)): value for value in receivers[~receivers.isin(senders)]}
    twins = [
        f"{value!a} and {only_receive[key]!a}"
        for value in senders[~senders.isin(receivers)].tolist()
        if (key := plain(str(value))) in only_receive
    ]
    warning = (
        f"Ids in {senders.name!r} and {receivers.name!r} that look alike are taken as different "
        f"units: {first_few(twins, 3)}. If they are the same, spell them alike."
    )
    return [warning] * bool(twins)
