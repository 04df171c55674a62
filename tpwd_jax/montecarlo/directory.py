"""A study's directory: its settings, and one file for each finished cell and estimator."""

import json
import os
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from tpwd_jax.errors import TPWDError, first_few, warn
from tpwd_jax.montecarlo.fingerprint import Fingerprint, changes, digest, fingerprint_of
from tpwd_jax.report.atomic import write_atomically

FORMAT_VERSION = 1
_SETTINGS = "study.json"

Record = dict[str, Any]  # one draw's scores, or why it has none


class RunDirectory:
    """Keeps finished work, and refuses to mix it with work done under other settings."""

    def __init__(self, path: str | os.PathLike, seed: int, replications: int) -> None:
        self.path = Path(path).expanduser()
        self._seed, self._replications = seed, replications
        self._definitions: dict[tuple[str, str], tuple[Callable, Callable, Fingerprint]] = {}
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
        self, cell: str, name: str, design: Callable, estimator: Callable
    ) -> list[Record] | None:
        """The draws of a finished cell, or None if it is still to do. Call it before any fit."""
        now = fingerprint_of(design, estimator)
        self._definitions[cell, name] = design, estimator, now
        file = self._file(cell, name)
        if not file.exists():
            return None
        stored = _read(file)
        if difference := self._difference(stored, now):
            raise TPWDError(
                f"{file} holds {name!r} on {cell!r} as defined earlier: {difference}. Delete it, "
                "or choose another directory."
            )
        draws = stored.get("draws")
        if not isinstance(draws, list) or len(draws) != self._replications:
            raise TPWDError(f"{file} does not hold all its draws. Delete it to compute it again.")
        if stored.get("release") != self._release:
            warn(
                f"{self.path} holds cells from tpwd-jax {stored.get('release')}, and this is "
                f"{self._release}. They are kept; use a new directory to compute them anew."
            )
        return draws

    def save(self, cell: str, name: str, draws: list[Record]) -> None:
        design, estimator, before = self._definitions[cell, name]
        varying = changes(before, fingerprint_of(design, estimator))
        content = {"format_version": FORMAT_VERSION, "cell": cell, "estimator": name}
        content |= {"release": self._release, "seed": self._seed}
        content |= {"fingerprint": before._asdict(), "varying": varying, "draws": draws}
        write_atomically(self._file(cell, name), json.dumps(content, allow_nan=False))

    def _difference(self, stored: dict[str, Any], now: Fingerprint) -> str:
        """In words, how a stored cell's definition differs from today's; "" if it does not."""
        if stored.get("seed", self._seed) != self._seed:
            return "the seed has changed"
        if "fingerprint" not in stored:
            self._cannot_check(["their definition"], "they hold no record of it")
            return ""
        try:
            old = Fingerprint._make(stored["fingerprint"][name] for name in Fingerprint._fields)
            changed = changes(old, now)
        except (AttributeError, KeyError, TypeError):
            return "the record of that definition is damaged"
        # A counter or a cache differs from one moment to the next, and sets no result.
        varying = [path for path in changed if path in stored.get("varying", ())]
        if settings := [path for path in changed if path not in varying]:
            return f"{first_few(settings)} changed"
        self._cannot_check(varying, "the study itself alters it as it runs")
        if old.python != now.python:
            self._cannot_check(list(now.bytecode), "it was stored under another version of Python")
        return ""

    def _cannot_check(self, paths: list[str], reason: str) -> None:
        if paths:
            warn(
                f"The cells in {self.path} are kept, but {first_few(paths)} cannot be checked: "
                f"{reason}. If you have changed it, use a new directory."
            )

    def _file(self, cell: str, estimator: str) -> Path:
        # The digest keeps apart names that differ only in case or punctuation.
        readable = re.sub(r"[^a-z0-9]+", "-", f"{cell} {estimator}".lower()).strip("-")[:80]
        return self.path / "cells" / f"{readable}-{digest([cell, estimator])[:8]}.json"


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
