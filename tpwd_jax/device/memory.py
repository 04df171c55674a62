"""How much memory this process may still take, and leaving the rest to others."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tpwd_jax.errors import TPWDError

VARIABLE = "TPWD_AVAILABLE_MEMORY"
# Ends every message that refuses work for lack of memory.
OVERRIDE = f"If more memory is free than that, say how much: {VARIABLE}=16GiB in the environment."

_CELLS_IN_STRIP, _LEAST_ROWS = 2**14, 64
_SIZE = re.compile(r"(\d+(?:\.\d*)?) ?([kmgt])(b|ib)?", re.IGNORECASE)
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_Files = tuple[str, str, tuple[str, ...]]
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For each version of control groups: the limit, the use, and the parts of the use that are
# caches, which the kernel gives back on demand. A file that was read twice counts as active.
_VERSION_2: _Files = (
    "memory.max",
    "memory.current",
    ("inactive_file", "active_file", "slab_reclaimable"),
)
_VERSION_1: _Files = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)


def available_bytes() -> int:
    """The machine's available memory, or less where a container or a batch job sets a limit."""
    if given := os.environ.get(VARIABLE, "").strip():
        return _parsed_size(given)
    import psutil

    return max(0, min([psutil.virtual_memory().available, *_cgroup_headrooms()]))


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """The rows of (..., N, T), a few at a time: new memory costs more than the arithmetic on it."""
    length = max(_CELLS_IN_STRIP // shape[-1], _LEAST_ROWS)
    return (slice(first, first + length) for first in range(0, shape[-2], length))


def return_free_pages() -> None:
    """glibc keeps the pages that are freed amid its heap, as a dropped program's are."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def sharing_the_device(shared: bool) -> Iterator[None]:
    """The scope in which a process that starts, or first uses a GPU, leaves room for others.

    By default JAX takes three quarters of a GPU's memory at once. The user's own setting stands.
    """
    ours = shared and _PREALLOCATE not in os.environ
    if ours:
        os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        if ours:
            os.environ.pop(_PREALLOCATE, None)


def _parsed_size(text: str) -> int:
    if not (size := _SIZE.fullmatch(text)):
        raise TPWDError(f"{VARIABLE} is {text!r}. Give a size with its unit: 16GiB, or 500MB.")
    base = 1000 if (size[3] or "").lower() == "b" else 1024  # 16G is 16GiB, as in Slurm and Docker
    return int(float(size[1]) * base ** ("kmgt".index(size[2].lower()) + 1))


def _cgroup_headrooms() -> list[int]:
    """Room under the limit of this process's control group and of each group above it."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return []
    rooms = []
    for _, controllers, name in memberships:
        if not controllers:
            root, files = _CGROUP_ROOT, _VERSION_2
        elif "memory" in controllers.split(","):
            root, files = _CGROUP_ROOT / "memory", _VERSION_1
        else:
            continue
        group = Path(name.lstrip("/"))
        rooms += [_headroom(root / folder, *files) for folder in (group, *group.parents)]
    return [room for room in rooms if room is not None]


def _headroom(folder: Path, limit_file: str, use_file: str, caches: tuple[str, ...]) -> int | None:
    try:
        room = int((folder / limit_file).read_text()) - int((folder / use_file).read_text())
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return None
    try:
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return room + sum(int(counters.get(cache, 0)) for cache in caches)
    except (OSError, ValueError):
        return room
