"""The distances on the host, as SciPy's condensed vector or a square, some tiles at a time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.lib.stride_tricks import sliding_window_view

from tpwd_jax.core.distances.kernel import prepare
from tpwd_jax.core.distances.schedule import Schedule, ceil_div, even_part, plan
from tpwd_jax.core.distances.sharding import sharded_tiles
from tpwd_jax.core.distances.square import square_distances
from tpwd_jax.device.buckets import aligned, bucket, padded
from tpwd_jax.device.compiler_options import Effort
from tpwd_jax.device.compiling import program
from tpwd_jax.device.sharding import devices, on_cpu, replicate, row_of_devices
from tpwd_jax.device.threads import concurrently, cores

# Pairs times witnesses for one device between two reports of progress: a fraction of a second.
# It is not adapted to the clock, because all processes must make the same calls.
_CALL_WORK = 2**31
_CALLS_A_THREAD = 6  # at least, so that the threads end together
_MOST_THREADS = 16
# What XLA takes to compile the largest of the programs, with a margin.
_COMPILER_BYTES = 192 * 2**20


def condensed_distances(
    v: np.ndarray | Array,
    witnesses: np.ndarray | Array,
    kind: str,
    advance: Callable[[float], object] | None = None,
    *,
    _schedule: Schedule | None = None,
) -> np.ndarray:
    """The N (N - 1) / 2 distances between the rows of `v`, in float64 and SciPy's order.

    `v` and `witnesses` are (N, T) in one float dtype; row k of both belongs to unit k. With
    g_k = |mean_t (v_it - v_jt) w_kt|, `kind` is one of

    - "triad": the largest g_k over k not in {i, j};
    - "triad_mean": the mean of g_k over all k;
    - "euclidean": mean_t (v_it - v_jt)^2.

    `advance` receives shares of the work that sum to one. All of `sharding.devices()` take part.
    The programs depend on N only through its bucket, and do no work on the padding.
    """
    condensed = np.empty(len(v) * (len(v) - 1) // 2)
    _each_tile(partial(_store, condensed, len(v)), v, witnesses, kind, advance, _schedule)
    return condensed


def triads_on_host(v: np.ndarray) -> np.ndarray:
    """The same triad distances as a square (N, N) in the dtype of `v`."""
    square = aligned((len(v), len(v)), v.dtype, np.empty)

    def store(top: int, left: int, tile: np.ndarray) -> None:
        rows, columns = slice(top, top + len(tile)), slice(left, left + tile.shape[1])
        square[rows, columns], square[columns, rows] = tile, tile.T

    _each_tile(store, v, v, "triad")
    return square


def _each_tile(
    store: Callable[[int, int, np.ndarray], None],
    v: np.ndarray | Array,
    witnesses: np.ndarray | Array,
    kind: str,
    advance: Callable[[float], object] | None = None,
    schedule: Schedule | None = None,
) -> None:
    """Call `store` with the first pair and the distances of each tile, from any thread."""
    n_units, n_rows = len(v), bucket(len(v))
    schedule = schedule or _plan_here(n_rows, v.shape[1], kind, v.dtype)
    side, deal = schedule.side, _dealer(v, witnesses, kind, schedule)
    tiles, per_call = schedule.tiles(n_units), _batches_per_call(n_rows, schedule) * schedule.batch

    def work(first: int) -> float:
        share = tiles[first : first + per_call]
        found = np.asarray(deal(share)).reshape(-1, side, side)
        for (top, left), tile in zip((share * side).tolist(), found, strict=False):
            store(top, left, tile[: n_units - top, : n_units - left])
        return len(share) / len(tiles)

    calls = range(0, len(tiles), per_call)
    for done in concurrently(work, calls, _MOST_THREADS) if _in_threads() else map(work, calls):
        if advance:
            advance(done)


def _dealer(
    v: np.ndarray | Array, witnesses: np.ndarray | Array, kind: str, schedule: Schedule
) -> Callable[[np.ndarray], Array]:
    """A function from one call's tiles (tiles, 2) to their distances, followed by any filling."""
    n_rows = bucket(len(v))
    given = [padded(np.asarray(rows), n_rows) for rows in (v, witnesses)]
    given.append(np.array(len(v), np.int32))
    if schedule.side == n_rows:
        whole = program(square_distances, Effort.FULL, kind=kind, schedule=schedule)
        return lambda _: whole(*given)

    mesh, count = row_of_devices(), _batches_per_call(n_rows, schedule)
    copies = [replicate(array, mesh) for array in given]
    tables = program(prepare, Effort.LEAN, kind=kind, schedule=schedule)(*copies)
    effort = Effort.UNDIVIDED if _in_threads() else Effort.FULL
    deal = program(
        sharded_tiles, effort, kind=kind, schedule=schedule, mesh=mesh, gather=mesh.is_multi_process
    )
    return lambda tiles: deal(tables, replicate(schedule.batches(tiles, count), mesh))


def _in_threads() -> bool:
    """On a CPU the steps are too short to be divided among cores, so whole calls are."""
    return on_cpu() and not row_of_devices().is_multi_process


def peak_bytes(n_units: int, dtype: DTypeLike) -> int:
    """A bound on the host memory that `condensed_distances` takes, beyond arrays of size N T.

    Each device holds the Gram matrix, and its copy in 16 bits if that is screened, so they count
    here once for each CPU device.
    """
    n_rows = bucket(n_units)
    # The unscreened route has the larger workspace.
    schedule = plan(n_rows, 1, on_cpu(), len(devices()))
    # Two calls' results are alive at a time, each gathered and reordered, beside the workspace.
    batches = 4 * _batches_per_call(n_rows, schedule) + 6
    size = np.dtype(dtype).itemsize
    on_device = batches * schedule.batch * schedule.side**2 * size
    if on_cpu():
        schedule = _plan_here(n_rows, 1, "triad", dtype)
        entries = (n_rows + schedule.step) * schedule.blocks(n_rows) * schedule.side
        on_device += entries * size + (entries * 17 // 8 if schedule.lap else 0)
    return len(devices()) * on_device + 4 * n_units**2 + _COMPILER_BYTES


def _plan_here(n_rows: int, n_periods: int, kind: str, dtype: DTypeLike) -> Schedule:
    screen = kind == "triad" and np.dtype(dtype) == np.float64
    return plan(n_rows, n_periods, on_cpu(), len(devices()), screen, _in_threads())


def _batches_per_call(n_rows: int, schedule: Schedule) -> int:
    """The same number for each device, and such that the last call is nearly full."""
    blocks, n_devices = schedule.blocks(n_rows), len(devices())
    per_device = ceil_div(blocks * (blocks + 1) // 2, schedule.batch * n_devices)
    most = max(_CALL_WORK // (schedule.batch * schedule.side**2 * n_rows), 1)
    if _in_threads():
        most = min(most, ceil_div(per_device, _CALLS_A_THREAD * min(cores(), _MOST_THREADS)))
    return even_part(per_device, most) * n_devices


def _store(condensed: np.ndarray, n_units: int, top: int, left: int, tile: np.ndarray) -> None:
    """Copy the pairs i < j of the tile whose first pair is (top, left) to their places."""
    i = np.arange(top, top + len(tile), dtype=np.int64)
    starts = i * (2 * n_units - i - 1) // 2 + left - i - 1
    if top < left:
        sliding_window_view(condensed, tile.shape[1], writeable=True)[starts] = tile
    else:
        rows, columns = np.triu_indices(len(tile), 1)
        condensed[starts[rows] + columns] = tile[rows, columns]
