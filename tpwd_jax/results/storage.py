"""What a pickled result holds: a versioned tree of plain values that names none of our classes.

Code may then move freely. A change to the fields of a stored type needs a new `FORMAT_VERSION`
and a migration in `restore`, unless the new field has a default.
"""

import dataclasses
from typing import Any

import pandas as pd

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.errors import TPWDError
from tpwd_jax.estimator.first_step import Start
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.records import Round
from tpwd_jax.inference.diagnostics import Diagnostics
from tpwd_jax.inference.solution import Solution
from tpwd_jax.mixture.law import ErrorLaw
from tpwd_jax.panel import LeftOut, Panel, Source

FORMAT_VERSION = 1
_KIND = "__kind__"
_TYPES: dict[str, Any] = {
    "solution": Solution,
    "panel": Panel,
    "source": Source,
    "left_out": LeftOut,
    "options": Options,
    "law": ErrorLaw,
    "start": Start,
    "round": Round,
    "dendrogram": Dendrogram,
    "diagnostics": Diagnostics,
}
_KINDS = {stored: kind for kind, stored in _TYPES.items()}
_READERS = _TYPES | {"text": pd.Index}


def store(solution: Solution) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "solution": _to_plain(solution)}


def restore(state: dict[str, Any]) -> Solution:
    if state["format_version"] > FORMAT_VERSION:
        raise TPWDError(
            f"This result was stored in format {state['format_version']}, and this version of "
            f"tpwd-jax reads up to {FORMAT_VERSION}. Upgrade tpwd-jax."
        )
    return _from_plain(state["solution"])


def _to_plain(value: Any) -> Any:
    if isinstance(value, pd.Index) and isinstance(value.dtype, pd.StringDtype):
        # pandas keeps text in Arrow where it can, and the reader may not have pyarrow.
        return {_KIND: "text", "data": value.tolist(), "name": value.name}
    if type(value) in _KINDS:
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {_KIND: _KINDS[type(value)]} | {n: _to_plain(getattr(value, n)) for n in names}
    return tuple(map(_to_plain, value)) if type(value) is tuple else value


def _from_plain(value: Any) -> Any:
    if isinstance(value, dict) and _KIND in value:
        fields = {name: _from_plain(part) for name, part in value.items() if name != _KIND}
        return _READERS[value[_KIND]](**fields)
    return tuple(map(_from_plain, value)) if type(value) is tuple else value
