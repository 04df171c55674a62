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

from tpwd_jax.device.batching import ROOM, in_batch, with_the_others
from tpwd_jax.device.compiler_options import Effort, options_for
from tpwd_jax.device.forking import refuse_after_fork
from tpwd_jax.device.memory import return_free_pages
from tpwd_jax.device.sharding import on_cpu, row_of_devices
from tpwd_jax.device.stacking import Stack, has_free_room
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.device.threads import end_if_abandoned

MOST_PROGRAMS = 64
PROGRAMS_BETWEEN_PURGES = 512
SMALL_CELLS = 100_000
_SMALL_ROOM = 32  # for a few panels, where empty places are computed or filled
_FLOATS_IN_STACK = 2**22
_CELLS_IN_STACK = 2**19  # about a second of the slowest step, which Ctrl-C has to wait for

_only_compiling = ContextVar("only_compiling", default=False)
_in_study = ContextVar("in_study", default=False)


def run(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`step(*arrays, **static)` under `jit`, as NumPy values. The first array is (N, T).

    In a batch, it runs once for all the fits that call it alike.
    """
    return _run(step, static, Effort.BRISK if _in_study.get() else Effort.HASTY, arrays)


def run_often(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`run` for a small step that repays optimisation.

    On one CPU a single fit is a stack of one, so that its program serves a batch too.
    """
    return _run(step, static, Effort.BRISK, arrays, always_stacked=True)


def run_loop(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`run` for a step that iterates long enough to repay all optimisation on any panel."""
    return _run(step, static, Effort.LEAN, arrays)


def run_on_each_device(step: Callable[..., Any], calls: list[tuple], static: dict) -> list[Any]:
    """`step` on each of the `calls`' arrays, which are alike, and at most one for each device."""
    if row_of_devices().size == 1:
        return [fetch(_call(step, static, Effort.BRISK, *calls[0]))]
    layout, leaves = jax.tree.structure(calls[0]), [jax.tree.leaves(call) for call in calls]
    return _start_stack(step, static, layout, Effort.BRISK, leaves, room=1)()


def _run(
    step: Callable[..., Any],
    static: dict,
    effort: Effort,
    arrays: tuple,
    always_stacked: bool = False,
) -> Any:
    leaves, layout = jax.tree.flatten(arrays)
    if leaves[0].size > SMALL_CELLS:
        return fetch(_call(step, static, Effort.LEAN, *arrays))
    in_stack = Effort.HASTY if effort is Effort.HASTY else Effort.BRISK
    start = partial(_start_stack, step, static, layout, in_stack)
    if in_batch():
        return with_the_others(_signature(step, static, layout, leaves), start, leaves)
    if always_stacked and has_free_room(row_of_devices()):
        return start([leaves])()[0]
    return fetch(_call(step, static, effort, *arrays))


def _start_stack(
    step: Callable[..., Any],
    static: dict,
    layout: Any,
    effort: Effort,
    panels: list[Any],
    room: int = ROOM,
) -> Callable[[], list[Any]]:
    """Start the step; the function returned waits for its results.

    A step takes room for distances between its N rows, which bounds a stack.
    """
    mesh, like = row_of_devices(), panels[0]
    floats = sum([getattr(leaf, "size", 1) for leaf in like]) + len(like[0]) ** 2
    most = min(_FLOATS_IN_STACK // floats, _CELLS_IN_STACK // max(like[0].size, 1))
    room = min(room, mesh.size << max(most, 1).bit_length() - 1)
    if len(panels) <= _SMALL_ROOM and not has_free_room(mesh):
        room = min(room, _SMALL_ROOM)
    room += -room % mesh.size

    def make() -> _Program:
        stack = Stack(partial(step, **static), layout, like, room, mesh)
        return _Program(stack, _name(step), effort, donated=(0,))

    program = _cached((*_signature(step, static, layout, like), effort, room, mesh), make)
    stack: Any = program.function
    shares = [panels[at : at + room] for at in range(0, len(panels), room)]
    started = (program(*stack.arguments(share)) for share in shares)
    running = chain([next(started)], started)
    x64, device = jax.enable_x64.value, jax.default_device.value

    def results() -> list[Any]:
        with jax.enable_x64(x64), jax.default_device(device):
            pairs = zip(running, shares, strict=True)
            return [
                own for found, share in pairs for own in stack.results(found, fetch, len(share))
            ]

    return results


def keep(arrays: Any) -> Any:
    """`arrays`, the first of them (N, ...), where later steps take them most cheaply.

    That is the device, but for a small panel, which may be stacked with others on the host.
    """
    refuse_after_fork()
    return arrays if jax.tree.leaves(arrays)[0].size <= SMALL_CELLS else jax.device_put(arrays)


def program(step: Callable[..., Any], effort: Effort, **static: Hashable) -> Callable[..., Any]:
    """`step` as a function of its arrays, whose results stay on the device."""
    return partial(_call, step, static, effort)


def fetch(values: Any) -> Any:
    """Device arrays as NumPy ones, which are read-only."""
    if _only_compiling.get():
        return jax.tree.map(lambda value: np.zeros(value.shape, value.dtype), values)
    # Ctrl-C ends this wait, and would not end a copy's. A program's results are ready together.
    jax.block_until_ready(jax.tree.leaves(values)[:1])
    # Copies from an accelerator are best started together; on a CPU there is nothing to copy.
    return jax.tree.map(np.asarray, values) if on_cpu() else jax.device_get(values)


def only_compiling() -> Any:
    """The scope in which steps are compiled and not run. What is fetched from them is zero."""
    return _while_set(_only_compiling)


def as_study() -> Any:
    """The scope in which there are so many fits that all their steps repay optimisation."""
    return _while_set(_in_study)


@contextmanager
def _while_set(flag: ContextVar[bool]) -> Iterator[None]:
    before = flag.set(True)
    try:
        yield
    finally:
        flag.reset(before)


class _Program:
    def __init__(
        self, function: Callable[..., Any], name: str, effort: Effort, donated: tuple[int, ...] = ()
    ) -> None:
        def named(*arrays: Any) -> Any:
            return function(*arrays)

        self.function, named.__name__ = function, name
        self._jitted = jax.jit(named, donate_argnums=donated, compiler_options=options_for(effort))
        self._compiling = threading.Lock()
        self._ready = False

    @default_rules()
    def __call__(self, *arrays: Any) -> Any:
        end_if_abandoned()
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


def _call(step: Callable[..., Any], static: dict, effort: Effort, *arrays: Any) -> Any:
    leaves, layout = jax.tree.flatten(arrays)
    key = (*_signature(step, static, layout, leaves), effort)
    return _cached(key, lambda: _Program(partial(step, **static), _name(step), effort))(*arrays)


def _signature(step: Callable[..., Any], static: dict, layout: Any, leaves: list[Any]) -> tuple:
    shapes = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
    return step, layout, jax.enable_x64.value, *static.items(), *shapes


def _name(step: Callable[..., Any]) -> str:
    return getattr(step, "__name__", "step")


def _cached(key: Hashable, make: Callable[[], _Program]) -> _Program:
    refuse_after_fork()
    with _lock:
        found = _programs.get(key)
        if found is None:
            found = _programs[key] = make()
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
                _tidy(next(_dropped))
        _programs.move_to_end(key)
    return found


def _tidy(n_dropped: int) -> None:
    if n_dropped % PROGRAMS_BETWEEN_PURGES == 0:
        jax.clear_caches()
    if n_dropped % MOST_PROGRAMS == 0:
        return_free_pages()
