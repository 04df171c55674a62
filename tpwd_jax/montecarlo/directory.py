"""A study's directory: its settings, and one file for each finished cell and estimator."""

import hashlib
import json
import math
import os
import re
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import cloudpickle

from tpwd_jax.errors import TPWDError, warn
from tpwd_jax.report.atomic import write_atomically

FORMAT_VERSION = 1
_SETTINGS = "study.json"

Record = dict[str, Any]  # one draw's scores, or why it has none


class RunDirectory:
    """Keeps finished work, and refuses to mix it with work done under other settings."""

    def __init__(self, path: str | os.PathLike, seed: int, replications: int) -> None:
        self.path = Path(path).expanduser()
        self._seed, self._replications = seed, replications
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

    def load(
        self, cell: str, name: str, digest: str | None, first_draw: Callable[[], list] | None
    ) -> list[Record]:
        """The draws of a finished cell; none if it is still to do.

        A digest alone would refuse a cell for a new comment, and miss a new data file. So the
        `first_draw` is computed again, and the digest only decides whether a doubt remains.
        """
        if not (file := self._file(cell, name)).exists():
            return []
        stored = _read(file)
        draws = stored.get("draws")
        if not isinstance(draws, list) or len(draws) != self._replications:
            raise TPWDError(f"{file} does not hold all its draws. Delete it to compute it again.")
        changed, doubt = stored.get("seed", self._seed) != self._seed, None
        if stored.get("release") != self._release or "digest" not in stored:
            doubt = f"it holds cells from tpwd-jax {stored.get('release')}, another release"
        elif first_draw and not _agree(now := first_draw()[0], draws[0]):
            changed = _agree(now, first_draw()[0])
            doubt = f"{name!r} gives another result each time on the same draw and seed"
        elif digest is None or digest != stored["digest"]:
            doubt = f"the code or settings of {name!r} may differ, though a first draw does not"
        if changed:
            raise TPWDError(
                f"{file} holds {name!r} on {cell!r} as defined earlier: its first draw has "
                "changed. Delete it, or choose another directory."
            )
        if doubt:
            warn(
                f"The cells in {self.path} are kept, but cannot be checked: {doubt}. If a design "
                "or an estimator has changed, use a new directory."
            )
        return draws

    def save(self, cell: str, name: str, digest: str | None, draws: list[Record]) -> None:
        content = {"format_version": FORMAT_VERSION, "cell": cell, "estimator": name}
        content |= {"release": self._release, "seed": self._seed, "digest": digest, "draws": draws}
        write_atomically(self._file(cell, name), json.dumps(content, allow_nan=False))

    def _file(self, cell: str, estimator: str) -> Path:
        # The suffix keeps apart names that differ only in case or punctuation.
        readable = re.sub(r"[^a-z0-9]+", "-", f"{cell} {estimator}".lower()).strip("-")[:80]
        suffix = hashlib.sha256(json.dumps([cell, estimator]).encode()).hexdigest()[:8]
        return self.path / "cells" / f"{readable}-{suffix}.json"


def digest_of(*functions: Callable) -> str | None:
    """Of the user's code and all that it reads; None if some of that cannot be pickled."""
    libraries = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]) + os.sep)
    own = [
        module
        for name, module in sys.modules.copy().items()
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and not (file.startswith(libraries) or "-packages" in file)
        and name == module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    ]
    for module in own:  # which would otherwise count by their names alone
        cloudpickle.register_pickle_by_value(module)
    try:
        return hashlib.sha256(cloudpickle.dumps(functions)).hexdigest()
    except Exception:  # each object that refuses has an error of its own
        return None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _agree(first: Record, second: Record) -> bool:
    """Up to the rounding in which two machines differ."""
    if "failure" in first or first.keys() != second.keys():
        return first.keys() == second.keys()
    return all(math.isclose(first[k], second[k], rel_tol=1e-6, abs_tol=1e-9) for k in first)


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
