"""What a pickled result holds: a versioned tree of NumPy and built-in values.

It names no class of ours or of pandas, so code may move freely. A record is a dataclass or a named
tuple given to `register`. Its fields may hold records, arrays, pandas objects, and tuples,
lists, sets and dicts of those. A change to a record's fields needs a new `FORMAT_VERSION` and a
migration in `restore`, unless the new field has a default.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.specification import Factor, Specification
from tpwd_jax.panel import LeftOut, Panel, Source
from tpwd_jax.panel.data import SpecificationNames
from tpwd_jax.report import pandas_parts

FORMAT_VERSION = 2
_KIND = "__kind__"
_TYPES: dict[str, Any] = {}
_KINDS: dict[Any, str] = {}
# What a record that was stored without a field had in effect, where that is not the default.
_BEFORE_THE_FIELD: dict[str, dict[str, Any]] = {
    "options": {"vcov": "known_groups", "projection": "ols", "refine": False},
    "network_options": {"projection": "ols"},
}
_RENAMED = {"law": "noise"}  # fields, from their stored names
_BUILDERS: dict[str, Any] = pandas_parts.BUILDERS | {
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "set": lambda items, frozen: frozenset(items) if frozen else set(items),
    "text": pd.Index,  # of format 1, which left other pandas objects to pickle
}
_SCALARS = {type(None), bool, int, float, str, bytes}


def register(**types: Any) -> None:
    """Let these records be stored, each under a name that must never change."""
    assert not types.keys() & (_BUILDERS.keys() | _TYPES.keys()), "a name is taken"
    _TYPES.update(types)
    _KINDS.update({record: kind for kind, record in types.items()})


register(panel=Panel, source=Source, left_out=LeftOut)
register(specification=Specification, factor=Factor, specification_names=SpecificationNames)


def store(record: Any) -> dict[str, Any]:
    """The state to pickle for the record behind a result."""
    return {"format_version": FORMAT_VERSION, "solution": _to_plain(record)}


def restore(state: dict[str, Any]) -> Any:
    """The record that `store` was given, in this version or an earlier one."""
    if state["format_version"] > FORMAT_VERSION:
        raise TPWDError(
            f"This result was stored in format {state['format_version']}, and this version of "
            f"tpwd-jax reads up to {FORMAT_VERSION}. Upgrade tpwd-jax."
        )
    return _from_plain(state["solution"])


def _field_names(record_type: Any) -> list[str]:
    if dataclasses.is_dataclass(record_type):
        return [field.name for field in dataclasses.fields(record_type)]
    return list(record_type._fields)


def _to_plain(value: Any) -> Any:
    if type(value) in _SCALARS or isinstance(value, np.generic):
        return value
    if isinstance(value, Effects):
        return value.value
    if type(value) in (tuple, list):
        is_plain = _SCALARS.issuperset(map(type, value))  # a million ids take one pass
        return value if is_plain else type(value)(map(_to_plain, value))
    if parts := _take_apart(value):
        return {_KIND: parts[0]} | {name: _to_plain(part) for name, part in parts[1].items()}
    if isinstance(value, dict):
        return {key: _to_plain(part) for key, part in value.items()}
    if type(value).__module__.startswith("tpwd_jax."):
        raise TypeError(f"{type(value).__name__} cannot be stored until it is registered.")
    # What is left is an array, or an id such as a date, a decimal or an object of the user's.
    return np.asarray(value) if hasattr(value, "__array__") else value


def _take_apart(value: Any) -> pandas_parts.Parts | None:
    if kind := _KINDS.get(type(value)):
        return kind, {name: getattr(value, name) for name in _field_names(type(value))}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "objects", {"items": value.ravel().tolist(), "shape": value.shape}
    if isinstance(value, dict) and (_KIND in value or not _SCALARS.issuperset(map(type, value))):
        return "mapping", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, set | frozenset):
        return "set", {"items": list(value), "frozen": isinstance(value, frozenset)}
    return pandas_parts.take_apart(value)


def _from_plain(value: Any) -> Any:
    if type(value) in (tuple, list):
        is_plain = _SCALARS.issuperset(map(type, value))
        return value if is_plain else type(value)(map(_from_plain, value))
    if type(value) is not dict:
        return value
    parts = {name: _from_plain(part) for name, part in value.items()}
    kind = parts.pop(_KIND, None)
    if kind is None:
        return parts
    return _BUILDERS[kind](**parts) if kind in _BUILDERS else _record(kind, parts)


def _record(kind: str, fields: dict[str, Any]) -> Any:
    fields = {_RENAMED.get(name, name): value for name, value in fields.items()}
    names = _field_names(_TYPES[kind]) if kind in _TYPES else []
    if unknown := [name for name in fields if name not in names]:
        raise TPWDError(
            f"This result holds {kind}.{unknown[0]}, which a later version of tpwd-jax stored. "
            "Upgrade tpwd-jax."
        )
    earlier = _BEFORE_THE_FIELD.get(kind, {})
    return _TYPES[kind](**{name: earlier[name] for name in names if name in earlier} | fields)
