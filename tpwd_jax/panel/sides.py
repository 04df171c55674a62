"""The ids of senders and of receivers, so that a unit has the same id on both sides."""

from collections import Counter

import numpy as np
import pandas as pd

from tpwd_jax.errors import first_few
from tpwd_jax.panel.grid import in_order, key_values
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.unit_ids import as_plain_number, plain

Side = tuple[np.ndarray, pd.Index]  # each row's position among the sorted ids, and those ids


def sorted_sides(table: Table, sender: str, receiver: str) -> tuple[Side, Side, list[str]]:
    """Both sides, and warnings about ids that the two columns write differently.

    Where the ids are respelt, so are the table's columns, which a formula may compare.
    """
    sending, senders = key_values(table, sender, "sender")
    receiving, receivers = key_values(table, receiver, "receiver")
    codes = [senders, receivers]
    ids, warnings = [table.named(side) for side in codes], []
    is_number = [side.dtype.kind in "iuf" for side in ids]
    are_codes = all(side.dtype.kind in "iuf" for side in codes)
    if are_codes and is_number[0] != is_number[1] and senders.isin(receivers).any():
        ids = codes
        warnings.append(
            f"Only the labels of {ids[is_number[0]].name!r} give each unit its own name, so "
            f"senders and receivers go by their codes. Give {sender!r} and {receiver!r} the same "
            "labels."
        )
    if any(side.dtype.kind not in "iuf" for side in ids):
        if alike := _spelt_alike(ids):
            ids, warnings = alike
            for rows, side in zip((sending, receiving), ids, strict=True):
                table.respelt[str(side.name)] = pd.Series(pd.Categorical.from_codes(rows, side))
        warnings += _look_alikes(*ids)
    return in_order(sending, ids[0]), in_order(receiving, ids[1]), warnings


def _spelt_alike(sides: list[pd.Index]) -> tuple[list[pd.Index], list[str]] | None:
    """Both sides as text, with 004 for 4 and "4". None if no shared code has two spellings."""
    texts = [[str(value) for value in side.tolist()] for side in sides]
    spellings = []
    for side in texts:  # a side that has both 01 and 1 means two units by them
        numbers = Counter(map(as_plain_number, side))
        spellings.append({n: text for text in side if numbers[n := as_plain_number(text)] == 1})
    pairs = [(text, spellings[1][n]) for n, text in spellings[0].items() if n in spellings[1]]
    fuller = {
        min(pair, key=len): max(pair, key=len) for pair in pairs if len({*map(len, pair)}) > 1
    }
    if not fuller and set(sides[0]) & set(sides[1]) == set(texts[0]) & set(texts[1]):
        return None
    if any(len(set(side)) < len(side) for side in texts):  # 1 beside "1", which is refused later
        return None
    respelt = [
        pd.Index([fuller.get(text, text) for text in own], name=side.name)
        for own, side in zip(texts, sides, strict=True)
    ]
    examples = first_few([f"{short} is {full}" for short, full in sorted(fuller.items())], 3)
    warning = (
        f"{sides[0].name!r} and {sides[1].name!r} write some codes differently, as when leading "
        f"zeros are lost. They are taken as the same units: {examples}. If they are not, give one "
        "column a prefix."
    )
    return respelt, [warning] * bool(fuller)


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
