"""What a design and an estimator run and read, as digests that are the same in every process.

Each value has a digest of its own, under the path that leads to it, so that a change can be named.
Code has two: bytecode is what runs, but only source text outlasts a version of Python.
"""

import enum
import functools
import hashlib
import inspect
import json
import os
import random
import re
import sys
from collections.abc import Callable, Mapping
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.montecarlo.introspection import (
    attributes_read,
    is_written,
    source_text,
    variables_read,
)
from tpwd_jax.report.pandas_parts import take_apart

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_MOST_NAMED_KEYS = 100  # a larger dict gets one digest
# SciPy's distributions and `from random import gauss` hold these, and each process seeds its own.
_GLOBAL_GENERATORS = (np.random.mtrand._rand, random._inst)


class Fingerprint(NamedTuple):
    python: str
    values: dict[str, str]  # by path, such as "estimator > SETTINGS['bias']"
    bytecode: dict[str, str]  # by the path of each function of the user's
    source: dict[str, str | None]  # None for a function that has no file


def fingerprint_of(design: Callable, estimator: Callable) -> Fingerprint:
    walk = _Walk({_package(design), _package(estimator)} - {"tpwd_jax"})
    walk.note("design", design)
    walk.note("estimator", estimator)
    bytecode = {path: _Walk(set()).describe(code, "") for path, code in walk.codes.items()}
    texts = {path: source_text(code) for path, code in walk.codes.items()}
    source = {path: text and digest(text) for path, text in texts.items()}
    return Fingerprint(sys.version, walk.values, bytecode, source)


def changes(old: Fingerprint, new: Fingerprint) -> tuple[list[str], list[str]]:
    """The paths at which the two differ, and those whose code cannot be compared.

    A path that only one of them has needs no look: what holds it differs too.
    """
    changed = [path for path, value in old.values.items() if new.values.get(path, value) != value]
    unknown = []
    for path in sorted(old.bytecode.keys() & new.bytecode.keys()):
        if old.python == new.python:
            changed += [path] * (old.bytecode[path] != new.bytecode[path])
        elif old.source[path] and new.source[path]:
            changed += [path] * (old.source[path] != new.source[path])
        else:
            unknown.append(path)
    return list(dict.fromkeys(changed)), unknown


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class _Walk:
    """Follows the user's functions, classes and modules. A library's are known by name alone."""

    def __init__(self, own_packages: set[str]) -> None:
        self.values: dict[str, str] = {}
        self.codes: dict[str, CodeType] = {}
        self._own_packages = own_packages | {"__main__"}
        # By id, what stands for each object met so far. Holding the object keeps its id its own.
        self._met: dict[int, tuple[str, Any]] = {
            id(shared): ("global generator", shared) for shared in _GLOBAL_GENERATORS
        }

    def note(self, path: str, value: Any, attributes: set[str] | None = None) -> None:
        """Give `value` a digest. Of a module, only the `attributes` count, if they are known."""
        if isinstance(value, ModuleType) and self._is_own(value.__name__) and attributes:
            for name in sorted(attributes & vars(value).keys()):
                self.note(f"{path}.{name}", vars(value)[name])
            value = value.__name__
        self.values[path] = digest(self.describe(value, path, named=True))

    def describe(self, value: Any, path: str, named: bool = False) -> str:
        """A text that stands for `value`. If `named`, its parts get digests of their own."""
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if id(value) not in self._met:
            self._met[id(value)] = (type(value).__name__, value)  # for a value that holds itself
            try:
                description = self._describe(value, path, named)
            except Exception:  # it does not give up its state: a lock, a ufunc, a key of JAX's
                description = _ADDRESS.sub("", repr(value))
            self._met[id(value)] = (digest(description), value)
        return self._met[id(value)][0]

    def _describe(self, value: Any, path: str, named: bool) -> Any:
        if type(value) in (list, tuple):
            return [self.describe(item, f"{path}[{j}]") for j, item in enumerate(value)]
        if isinstance(value, set | frozenset):
            return sorted(self.describe(item, path) for item in value)
        if isinstance(value, Mapping) and not self._is_own(type(value).__module__):
            return self._describe_mapping(value, path, named)
        if isinstance(value, CodeType):
            return [value.co_code.hex(), value.co_names, self.describe(value.co_consts, path)]
        if isinstance(value, FunctionType | type | ModuleType):
            return self._follow(value, path)
        if is_own := self._is_own(type(value).__module__):
            self.note(f"{path} > class", type(value))
        named = named and (is_own or isinstance(value, SimpleNamespace) or callable(value))
        return [type(value).__name__, self.describe(_state(value), path, named)]

    def _describe_mapping(self, mapping: Mapping, path: str, named: bool) -> Any:
        keys = {self.describe(key, path): key for key in mapping}
        if not named or len(keys) > _MOST_NAMED_KEYS:
            return {k: self.describe(mapping[keys[k]], f"{path}[{k}]") for k in sorted(keys)}
        for text in sorted(keys):
            self.note(f"{path}[{text}]", mapping[keys[text]])
        return sorted(keys)

    def _follow(self, value: Any, path: str) -> Any:
        if isinstance(value, ModuleType):
            home, name = value.__name__, value.__name__
        else:  # a decorator lends its wrapper the module of what it wraps, but not its globals
            scope = getattr(value, "__globals__", {})
            home, name = scope.get("__name__", value.__module__), value.__qualname__
        if not self._is_own(home):
            if isinstance(value, FunctionType) and hasattr(value, "__wrapped__"):
                return [value.__code__.co_name, self.describe(value.__wrapped__, path)]
            return [home.partition(".")[0], name]  # libraries move things between their modules
        if isinstance(value, FunctionType):
            self.codes[path] = value.__code__
            attributes = attributes_read(value.__code__)
            for name, read in sorted(variables_read(value).items()):
                self.note(f"{path} > {name}", read, attributes.get(name))
            return ["function", self.describe([value.__defaults__, value.__kwdefaults__], path)]
        members = {name: member for name, member in vars(value).items() if is_written(name, member)}
        for name in sorted(members):
            self.note(f"{path}.{name}", members[name])
        public = sorted(name for name in members if not name.startswith("_"))
        return [public, self.describe(getattr(value, "__bases__", ()), f"{path}.bases")]

    def _is_own(self, module: str | None) -> bool:
        package = (module or "__main__").partition(".")[0]
        if package in sys.stdlib_module_names or package.startswith(("tpwd_jax", "_cython")):
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        installed = "site-packages" in file or "dist-packages" in file
        return package in self._own_packages or not installed


def _package(function: Any) -> str:
    """Where a design or an estimator comes from, which is the user's even if it is installed."""
    while isinstance(function, functools.partial):
        function = function.func
    return (getattr(function, "__module__", None) or "").partition(".")[0]


def _state(value: Any) -> Any:
    """What makes an object what it is, in simpler objects."""
    if parts := take_apart(value):
        return list(parts)
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args} | value.keywords
    if isinstance(value, property | functools.cached_property):
        return value.fget if isinstance(value, property) else value.func
    if isinstance(value, enum.Enum):
        return [value.name, value.value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if inspect.ismethod(value):
        return {"function": value.__func__, "self": value.__self__}
    if hasattr(value, "__wrapped__"):  # as `jax.jit`, `functools.cache` and `staticmethod` leave it
        return value.__wrapped__
    if hasattr(value, "__array__") and hasattr(value, "shape"):
        array = np.asarray(value)
        if array.dtype.hasobject:
            return array.tolist()
        mask = value.mask if isinstance(value, np.ma.MaskedArray) else None
        return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest(), mask]
    pickled = value.__reduce_ex__(4)
    if isinstance(pickled, str):
        return pickled
    _, arguments, state, items, pairs = (*pickled, None, None, None)[:5]
    attributes = state if isinstance(state, dict) else {"state": state}
    return attributes | {"()": [arguments, list(items or ()), list(pairs or ())]}
