"""What a design and an estimator run and read, as digests that are the same in every process.

Each value has a digest of its own, under the path that leads to it, so that a change can be named.
Stored cells hold these digests, so the way to make them must not change.
"""

import dis
import enum
import functools
import hashlib
import inspect
import json
import os
import random
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.report.pandas_parts import take_apart

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_MOST_NAMED_KEYS = 100  # a larger dict gets one digest
# SciPy's distributions and `from random import gauss` hold these, and each process seeds its own.
_GLOBAL_GENERATORS = (np.random.mtrand._rand, random._inst)


class Fingerprint(NamedTuple):
    python: str
    values: dict[str, str]  # by path, such as "estimator > SETTINGS['bias']"
    bytecode: dict[str, str]  # by the path of each function of the user's


def fingerprint_of(design: Callable, estimator: Callable) -> Fingerprint:
    walk = _Walk({_package(design), _package(estimator)} - {"tpwd_jax"})
    walk.note("design", design)
    walk.note("estimator", estimator)
    bytecode = {path: _Walk(set()).describe(code, "") for path, code in walk.codes.items()}
    return Fingerprint(sys.version, walk.values, bytecode)


def changes(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The paths at which the two differ. Bytecode counts only under one version of Python.

    A path that only one of them has needs no look: what holds it differs too.
    """
    pairs = [(old.values, new.values), *[(old.bytecode, new.bytecode)] * (old.python == new.python)]
    changed = (path for was, now in pairs for path in was if now.get(path, was[path]) != was[path])
    return list(dict.fromkeys(changed))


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


def variables_read(function: FunctionType) -> dict[str, Any]:
    """The globals, the enclosing variables and the attributes of its own that it may read."""
    code, scope = function.__code__, function.__globals__
    steps = (step for nested in _nested(code) for step in dis.get_instructions(nested))
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    reads = {name: scope[name] for name in names if name in scope} | vars(function)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not bound yet
            reads[name] = cell.cell_contents
    return reads


def attributes_read(code: CodeType) -> dict[str, set[str]]:
    """The attributes taken of each variable that is used for nothing else."""
    attributes: dict[str, set[str]] = {}
    used_whole = set()
    for nested in _nested(code):
        steps = (step for step in dis.get_instructions(nested) if step.opname != "EXTENDED_ARG")
        for step, following in pairwise(steps):
            if step.opname not in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
                continue
            if following.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.setdefault(step.argval, set()).add(following.argval)
            else:
                used_whole.add(step.argval)
    return {name: taken for name, taken in attributes.items() if name not in used_whole}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def is_written(name: str, member: Any) -> bool:
    """Whether the user wrote this member, and not Python, `enum` or `dataclass`."""
    if not (name.startswith("_") and name.endswith("_")):
        return True
    if isinstance(member, FunctionType) and member.__code__.co_qualname == member.__qualname__:
        return True
    return name == "__call__"
