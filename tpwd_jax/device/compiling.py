"""Running a step from the host: each is compiled once for its shapes, and kept in a bounded cache.

A compiled program holds memory and up to a few hundred memory mappings, of which Linux allows a
process 65,530. JAX keeps a program for as long as its function lives, so each gets a function of
its own, and the least recently used are dropped. JAX also keeps a trace of each `jax.numpy`
function at each shape, without limit, so its caches are emptied now and then.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import chain, count
from typing import Any

import jax
import numpy as np

from tpwd_jax.device.batching import in_batch, with_the_others
from tpwd_jax.device.compiler_options import cpu_options
from tpwd_jax.device.forking import refuse_after_fork
from tpwd_jax.device.memory import return_free_pages
from tpwd_jax.device.sharding import on_cpu, row_of_devices
from tpwd_jax.device.stacking import over_stack, stack, unstack
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.device.threads import end_if_abandoned

MOST_PROGRAMS = 64
PROGRAMS_BETWEEN_PURGES = 512
# XLA's older CPU emitters compile these steps in half the time, and the code is as fast.
_LEAN = {"xla_cpu_use_fusion_emitters": False}
# On a small panel a step runs in milliseconds however it is compiled, so what the user
# waits for is the compiler. Dividing such work among threads costs more than it gains.
_HASTY = _LEAN | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_multi_thread_eigen": False,
}
_WIDE = {"xla_cpu_prefer_vector_width": 512}  # by default XLA uses half of an AVX-512 register
_UNDIVIDED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# A stack's panels are too small to divide among threads. The newer emitters make its distances
# three times as fast, for twice the compilation, which only a study repays.
_STUDY = _WIDE | _UNDIVIDED | {"xla_cpu_multi_thread_eigen": False}
_STACKED = _LEAN | _STUDY
SMALL_CELLS = 100_000
_FLOATS_IN_STACK = 2**22
_CELLS_IN_STACK = 2**19  # about a second of the slowest step, which Ctrl-C has to wait for

_only_compiling = ContextVar("only_compiling", default=False)


def run(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`step(*arrays, **static)` under `jit`, as NumPy values. The first array is (N, T).

    In a batch, it runs once for all the fits that call it alike.
    """
    small = jax.tree.leaves(arrays[0])[0].size <= SMALL_CELLS
    return _run(step, static, _HASTY if small else _LEAN, _HASTY, arrays)


def run_often(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`run` for a small step that a batch calls often enough to repay optimisation."""
    return _run(step, static, _HASTY, _STACKED, arrays)


def run_loop(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`run` for a step that iterates long enough to repay optimisation on any panel."""
    return _run(step, static, _LEAN, _STACKED, arrays)


def run_on_each_device(step: Callable[..., Any], calls: list[tuple], static: dict) -> list[Any]:
    """`step` on each of the `calls`' arrays, which are alike, and at most one for each device."""
    layout, leaves = jax.tree.structure(calls[0]), [jax.tree.leaves(call) for call in calls]
    return _run_stacked(step, static, layout, _STACKED, leaves, 1, False)()


def _run(
    step: Callable[..., Any], static: dict, options: dict, stacked: dict, arrays: tuple
) -> Any:
    leaves, layout = jax.tree.flatten(arrays)
    if not in_batch() or leaves[0].size > SMALL_CELLS:
        return fetch(_call(step, static, options, *arrays))
    key = (step, layout, *static.items(), *_shapes(leaves))
    return with_the_others(key, partial(_run_stacked, step, static, layout, stacked), leaves)


def _run_stacked(
    step: Callable[..., Any],
    static: dict,
    layout: Any,
    options: dict,
    panels: list[Any],
    room: int,
    is_study: bool,
) -> Callable[[], list[Any]]:
    """Start the step; the function returned waits for its results.

    A step takes room for distances between its N rows, which bounds a stack.
    """
    mesh, first = row_of_devices(), panels[0][0]
    floats = sum(np.size(leaf) for leaf in panels[0]) + len(first) ** 2
    most = min(_FLOATS_IN_STACK // floats, _CELLS_IN_STACK // max(first.size, 1))
    room = min(room, mesh.size << max(most, 1).bit_length() - 1)
    room += -room % mesh.size
    settings = {"step": step, "static": (*static.items(),), "layout": layout, "mesh": mesh}
    shares = [panels[at : at + room] for at in range(0, len(panels), room)]
    options = _STUDY if is_study else options
    started = (_call(_stacked, settings, options, *stack(share, room, mesh)) for share in shares)
    running = chain([next(started)], started)
    x64, device = jax.enable_x64.value, jax.default_device.value

    def results() -> list[Any]:
        with jax.enable_x64(x64), jax.default_device(device):
            pairs = zip(running, shares, strict=True)
            return [own for found, share in pairs for own in unstack(fetch(found), len(share))]

    return results


def _stacked(*arrays: Any, step: Callable[..., Any], static: tuple, layout: Any, mesh: Any) -> Any:
    return over_stack(partial(step, **dict(static)), layout, mesh)(*arrays)


def _shapes(leaves: list[Any]) -> list[tuple]:
    return [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]


def keep(arrays: Any) -> Any:
    """`arrays`, the first of them (N, ...), where later steps take them most cheaply.

    That is the device, but for a small panel, which may be stacked with others on the host.
    """
    refuse_after_fork()
    return arrays if jax.tree.leaves(arrays)[0].size <= SMALL_CELLS else jax.device_put(arrays)


def program(step: Callable[..., Any], **static: Hashable) -> Callable[..., Any]:
    """`step` as a fully optimised function of its arrays, whose results stay on the device."""
    return partial(_call, step, static, _WIDE)


def lean_program(step: Callable[..., Any], **static: Hashable) -> Callable[..., Any]:
    """`program` for a step without a hot loop, which the older emitters serve as well."""
    return partial(_call, step, static, _LEAN)


def undivided_program(step: Callable[..., Any], **static: Hashable) -> Callable[..., Any]:
    """`program` for a caller that keeps the cores busy with calls from several threads."""
    return partial(_call, step, static, _WIDE | _UNDIVIDED)


def fetch(values: Any) -> Any:
    """Device arrays as NumPy ones, which are read-only."""
    if _only_compiling.get():
        return jax.tree.map(lambda value: np.zeros(value.shape, value.dtype), values)
    # Copies from an accelerator are best started together; on a CPU there is nothing to copy.
    return jax.tree.map(np.asarray, values) if on_cpu() else jax.device_get(values)


@contextmanager
def only_compiling() -> Iterator[None]:
    """The scope in which steps are compiled and not run. What is fetched from them is zero."""
    before = _only_compiling.set(True)
    try:
        yield
    finally:
        _only_compiling.reset(before)


class _Program:
    def __init__(self, step: Callable[..., Any], static: dict, options: dict) -> None:
        def bound(*arrays: Any) -> Any:
            return step(*arrays, **static)

        bound.__name__ = getattr(step, "__name__", "step")
        self._jitted = jax.jit(bound, compiler_options=cpu_options(**options))
        self._compiling = threading.Lock()
        self._ready = False

    @default_rules()
    def __call__(self, *arrays: Any) -> Any:
        if _only_compiling.get():
            with self._compiling:
                return self._jitted.lower(*arrays).compile().out_info
        if not self._ready:
            with self._compiling:  # a second thread waits, and does not compile it again
                values = self._jitted(*arrays)
                self._ready = True
                return values
        return self._jitted(*arrays)


_programs: OrderedDict[Hashable, _Program] = OrderedDict()
_lock = threading.Lock()
_dropped = count(1)


def _call(step: Callable[..., Any], static: dict, options: dict, *arrays: Any) -> Any:
    leaves, layout = jax.tree.flatten(arrays)
    refuse_after_fork()
    end_if_abandoned()
    key = (step, layout, *static.items(), *options, *_shapes(leaves))
    with _lock:
        found = _programs.get(key)
        if found is None:
            found = _programs[key] = _Program(step, static, options)
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
                _tidy(next(_dropped))
        _programs.move_to_end(key)
    return found(*arrays)


def _tidy(n_dropped: int) -> None:
    if n_dropped % PROGRAMS_BETWEEN_PURGES == 0:
        jax.clear_caches()
    if n_dropped % MOST_PROGRAMS == 0:
        return_free_pages()
