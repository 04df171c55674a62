"""A study's directory: its settings, and one file for each finished cell and estimator."""

import functools
import hashlib
import inspect
import json
import os
import re
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib

from tpwd_jax.errors import TPWDError, TPWDWarning
from tpwd_jax.results.atomic import write_atomically

FORMAT_VERSION = 1
_SETTINGS = "study.json"

Record = dict[str, Any]  # one draw's scores, or why it has none


class RunDirectory:
    """Keeps finished work, and refuses to mix it with work done under other settings."""

    def __init__(self, path: str | os.PathLike, seed: int, replications: int) -> None:
        self.path = Path(path).expanduser()
        self._replications = replications
        self._release = metadata.version("tpwd-jax")
        settings = {"format_version": FORMAT_VERSION, "seed": seed, "replications": replications}
        if not os.path.exists(self.path / _SETTINGS):
            write_atomically(self.path / _SETTINGS, json.dumps(settings, indent=2) + "\n")
            return
        stored = _read(self.path / _SETTINGS)
        for name, value in settings.items():
            if stored.get(name) != value:
                raise TPWDError(
                    f"{self.path} holds a run with {name} {stored.get(name)}, but this one has "
                    f"{value}. Resume with the same settings, or choose another directory."
                )

    def load(self, cell: str, estimator: str, recipe: str) -> list[Record] | None:
        """The draws of a finished cell, or None if it is still to do."""
        file = self._file(cell, estimator)
        if not file.exists():
            return None
        stored = _read(file)
        if stored.get("recipe") != recipe:
            raise TPWDError(
                f"{file} holds {estimator!r} on {cell!r} as defined earlier: the design, the "
                "estimator or the settings have changed. Delete it, or choose another directory."
            )
        draws = stored.get("draws")
        if not isinstance(draws, list) or len(draws) != self._replications:
            raise TPWDError(f"{file} does not hold all its draws. Delete it to compute it again.")
        if stored.get("release") != self._release:
            warnings.warn(
                f"{self.path} holds cells from tpwd-jax {stored.get('release')}, and this is "
                f"{self._release}. They are kept; use a new directory to compute them anew.",
                TPWDWarning,
                stacklevel=3,
            )
        return draws

    def save(self, cell: str, estimator: str, recipe: str, draws: list[Record]) -> None:
        content = {"format_version": FORMAT_VERSION, "cell": cell, "estimator": estimator}
        content |= {"release": self._release, "recipe": recipe, "draws": draws}
        write_atomically(self._file(cell, estimator), json.dumps(content, allow_nan=False))

    def _file(self, cell: str, estimator: str) -> Path:
        # The digest keeps apart names that differ only in case or punctuation.
        readable = re.sub(r"[^a-z0-9]+", "-", f"{cell} {estimator}".lower()).strip("-")[:80]
        return self.path / "cells" / f"{readable}-{_digest([cell, estimator])[:8]}.json"


def recipe_of(design: Callable, estimator: Callable, seed: int) -> str:
    """A digest that changes with the two functions' source and the values bound to them."""
    return _digest([_describe(design, ()), _describe(estimator, ()), seed])


def _describe(value: Any, callers: tuple) -> Any:
    """`value` as JSON that is the same in every process."""
    if any(value is caller for caller in callers):
        return "recursion"
    describe = functools.partial(_describe, callers=(*callers, value))
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if inspect.ismodule(value):
        return value.__name__
    if inspect.iscode(value):
        return [value.co_code.hex(), value.co_names, describe(value.co_consts)]
    if callable(value) and hasattr(value, "__wrapped__"):  # as `jax.jit` leaves it
        return describe(value.__wrapped__)
    if inspect.isfunction(value):
        if (value.__module__ or "").startswith("tpwd_jax."):  # the release stands for its code
            return value.__qualname__
        code = value.__code__
        bound = [cell.cell_contents for cell in value.__closure__ or ()]
        constants = {name: value.__globals__.get(name) for name in code.co_names}
        plain = {name: v for name, v in constants.items() if isinstance(v, str | int | float)}
        return describe([code, value.__defaults__, value.__kwdefaults__, bound, plain])
    try:
        return joblib.hash(value)
    except Exception:  # it cannot be pickled, for a reason of its own
        return type(value).__qualname__


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _read(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise TPWDError(
            f"Cannot read {file}: {error}. Delete it, or choose another directory."
        ) from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if version != FORMAT_VERSION:
        raise TPWDError(
            f"{file} has format version {version}, and this release reads {FORMAT_VERSION}. "
            "Use the release that wrote it, or choose another directory."
        )
    return content
