"""JAX's persistent compilation cache, so that a second run on the same shapes compiles nothing."""

import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tpwd_jax.errors import warn

VARIABLE = "TPWD_CACHE_DIR"
MOST_BYTES = 256 * 2**20
_ENTRIES = "*-cache"
_FAILURE = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'")


@contextmanager
def use_compilation_cache() -> Iterator[None]:
    """Set the cache through the environment, which JAX reads on import and workers inherit."""
    # A program that has loaded JAX before it calls the command keeps its own settings.
    folder = None if "jax" in sys.modules else cache_folder()
    if folder is None:
        yield
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES", "0")
    try:
        with _dropping_damaged_entries(folder):
            yield
    finally:
        prune(folder, MOST_BYTES)


def cache_folder() -> Path | None:
    """The folder, made if need be; None if the user chose otherwise or it would not be safe."""
    chosen = os.environ.get(VARIABLE)
    disabled = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false")
    if disabled or chosen in ("", "off") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    import platformdirs

    try:
        base = Path(chosen or platformdirs.user_cache_dir("tpwd-jax", appauthor=False))
        folder = (base.expanduser() / "compiled").resolve()
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        private = _is_private(folder)
    except (OSError, RuntimeError):  # no home, or a read-only one: the run is merely slower
        return None
    if not private:
        warn(
            f"Compiled code is not kept, because other users could change {folder}. Give it mode "
            f"700 inside a folder of your own, or set {VARIABLE} to another folder or to off."
        )
    return folder if private else None


def _is_private(folder: Path) -> bool:
    """JAX runs what it finds there, so nobody else may write to the folder or swap it."""
    if sys.platform == "win32":  # modes say nothing there, but a profile is its owner's alone
        return folder.is_relative_to(Path.home().resolve())
    own = folder.stat()
    above = [parent.stat().st_mode for parent in folder.parents]
    swappable = any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in above)
    return own.st_uid == os.geteuid() and own.st_mode & 0o777 == 0o700 and not swappable


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the entries used longest ago. JAX's own limit reads every entry at each write."""
    with suppress(OSError):  # another run may be pruning too
        entries = [(file.stat(), file) for file in folder.glob(_ENTRIES)]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        for status, file in entries:
            most_bytes -= status.st_size
            if most_bytes < 0:
                file.unlink()


@contextmanager
def _dropping_damaged_entries(folder: Path) -> Iterator[None]:
    """JAX never replaces an entry that a killed run cut short: it warns of it at every start."""
    show = warnings.showwarning

    def show_or_drop(message: Any, *where: Any, **more: Any) -> None:
        if not (failure := _FAILURE.match(str(message))):
            return show(message, *where, **more)
        for file in folder.glob(_ENTRIES):
            if file.name.startswith(f"{failure[1]}-"):
                with suppress(OSError):
                    file.unlink()
        return None

    warnings.showwarning = show_or_drop
    try:
        yield
    finally:
        warnings.showwarning = show
