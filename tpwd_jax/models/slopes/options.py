"""Which slopes differ by group. The other options are those of the model with one slope."""

import re
from typing import NamedTuple

import numpy as np

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.linear.effects import Effects
from tpwd_jax.options import COMMON, EVERY_SLOPE
from tpwd_jax.panel.data import Panel


class Model(NamedTuple):
    effects: Effects
    own: tuple[bool, ...]  # (K,): whether each term's slope differs by group
    lagged_outcome: bool
    instruments: tuple[bool, ...] = ()  # (L,): the same for them, the exogenous terms first
    n_endogenous: int = 0


def model_of(panel: Panel, effects: Effects, slopes: str | tuple[str, ...]) -> Model:
    """The excluded instruments differ by group if an endogenous slope does."""
    own, (_, excluded, _, count) = own_terms(panel, slopes), panel.specification
    marks = own[:-count] + (any(own[-count:]),) * excluded.shape[-1] if count else ()
    return Model(effects, own, panel.lagged_outcome, marks, count)


def own_terms(panel: Panel, slopes: str | tuple[str, ...]) -> tuple[bool, ...]:
    """(K,): the terms that `slopes` names. A categorical term stands for all its levels, and a
    variable that is no term itself for its products with functions of time."""
    terms = panel.terms
    if slopes != COMMON and not terms:
        raise TPWDError("The model has no regressors, so no slopes can differ. Leave out slopes.")
    if isinstance(slopes, str):
        return (slopes == EVERY_SLOPE,) * len(terms)
    own = np.zeros(len(terms), bool)
    for name in slopes:
        named = [name == term for term in terms]
        if not any(named):
            spellings = ((term, re.sub(r"\[[^]]*]", "", term)) for term in terms)
            named = [
                "".join(name.split()) in ["".join(s.split()) for s in two] for two in spellings
            ]
        if not any(named) and panel.source:
            named = [term in panel.source.curves.get(name, ()) for term in terms]
        if not any(named):
            hint = suggestion(name, [*terms, COMMON, EVERY_SLOPE])
            raise TPWDError(
                f"slopes names {name!r}, which is no term of the model.{hint} Give "
                f'"{COMMON}", "{EVERY_SLOPE}", or a list of some of {first_few(terms, 10)}.'
            )
        own |= named
    return tuple(own.tolist())
