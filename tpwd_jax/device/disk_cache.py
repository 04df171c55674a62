"""JAX's persistent compilation cache, so that a second run on the same shapes compiles less."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "TPWD_CACHE_DIR"
_SETTINGS = {
    "JAX_COMPILATION_CACHE_MAX_SIZE": str(128 * 2**20),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}


def use_compilation_cache() -> None:
    """Set the cache through the environment, which JAX reads on import and workers inherit."""
    chosen = os.environ.get(VARIABLE, platformdirs.user_cache_dir("tpwd-jax", appauthor=False))
    if chosen in ("", "off") or "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    with suppress(OSError):  # under a read-only home, the run is merely slower
        folder = Path(os.path.expanduser(chosen), "programs")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        # JAX runs what it finds there, so the folder must be this user's alone.
        status = folder.stat()
        if sys.platform == "win32" or (status.st_uid, status.st_mode & 0o77) == (os.geteuid(), 0):
            os.environ.update(_SETTINGS | dict(os.environ), JAX_COMPILATION_CACHE_DIR=str(folder))
