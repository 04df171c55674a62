"""How much memory this process may still take."""

from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For each version of control groups: the limit, the use, and the part of the use that is file
# cache, which the kernel gives back on demand.
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_bytes() -> int:
    """The machine's available memory, or less where a container or a batch job sets a limit."""
    import psutil

    return max(0, min([psutil.virtual_memory().available, *_cgroup_headrooms()]))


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


def _headroom(folder: Path, limit_file: str, use_file: str, cache_key: str) -> int | None:
    try:
        room = int((folder / limit_file).read_text()) - int((folder / use_file).read_text())
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return None
    try:
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return room + int(counters.get(cache_key, 0))
    except (OSError, ValueError):
        return room
