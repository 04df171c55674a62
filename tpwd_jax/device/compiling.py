"""Running a step from the host: each is compiled once for its shapes, and kept in a bounded cache.

A compiled program holds memory and up to a few hundred memory mappings, of which Linux allows a
process 65,530. JAX keeps a program for as long as its function lives, so each gets a function of
its own, and the least recently used are dropped. JAX also keeps a trace of each `jax.numpy`
function at each shape, without limit, so its caches are emptied now and then.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np

from tpwd_jax.device.compiler_options import Effort, options_for
from tpwd_jax.device.forking import refuse_after_fork
from tpwd_jax.device.memory import return_free_pages
from tpwd_jax.device.sharding import agreed, on_cpu
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.device.threads import end_if_abandoned, in_background

MOST_PROGRAMS = 64
PROGRAMS_BETWEEN_PURGES = 512
SMALL_CELLS = 100_000


def run(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`step(*arrays, **static)` under `jit`, as NumPy values. The first array is (N, T)."""
    return Call(step, arrays, static).run(Effort.HASTY)


def run_often(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`run` for a small step that repays optimisation."""
    return Call(step, arrays, static).run(Effort.BRISK)


def run_loop(step: Callable[..., Any], *arrays: Any, **static: Hashable) -> Any:
    """`run` for a step that iterates long enough to repay all optimisation on any panel."""
    return Call(step, arrays, static).run(Effort.LEAN)


class Call(NamedTuple):
    """The arguments of `run`."""

    step: Callable[..., Any]
    arrays: tuple  # the first is (N, T)
    static: dict[str, Hashable]

    @property
    def signature(self) -> Hashable:
        """What its program depends on."""
        leaves, layout = jax.tree.flatten(self.arrays)
        shapes = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
        return self.step, *self.static.items(), layout, *shapes

    def run(self, effort: Effort) -> Any:
        return agreed(fetch(self.start(effort)))

    def start(self, effort: Effort) -> Any:
        """`run`, with results that stay on the device."""
        return _program(self, self._at_least(effort))(*self.arrays)

    def prepare(self, effort: Effort) -> None:
        """Have another thread compile for arrays like these, while this one does earlier steps."""
        _program(self, self._at_least(effort)).prepare(self.arrays)

    def _at_least(self, effort: Effort) -> Effort:
        is_large = jax.tree.leaves(self.arrays)[0].size > SMALL_CELLS
        return Effort.LEAN if is_large and effort in (Effort.HASTY, Effort.BRISK) else effort


def keep(arrays: Any) -> Any:
    """`arrays`, the first of them (N, ...), where later steps take them most cheaply.

    That is the device, but for a small panel, which may be stacked with others on the host.
    """
    refuse_after_fork()
    return arrays if jax.tree.leaves(arrays)[0].size <= SMALL_CELLS else jax.device_put(arrays)


def fetch(values: Any) -> Any:
    """Device arrays as NumPy ones, which are read-only."""
    # Ctrl-C ends this wait, and would not end a copy's. A program's results are ready together.
    jax.block_until_ready(jax.tree.leaves(values)[:1])
    # Copies from an accelerator are best started together; on a CPU there is nothing to copy.
    return jax.tree.map(np.asarray, values) if on_cpu() else jax.device_get(values)


class _Program:
    def __init__(self, step: Callable[..., Any], static: dict, options: dict | None) -> None:
        def named(*arrays: Any) -> Any:
            return step(*arrays, **static)

        named.__name__ = getattr(step, "__name__", "step")
        self._jitted = jax.jit(named, compiler_options=options)
        self._lock = threading.Lock()  # a second thread waits, and does not compile it again
        self._compiling: list[Future] = []
        self._ready = False

    @default_rules()
    def prepare(self, arrays: tuple) -> None:
        """Tracing holds Python's lock, so only the compiler gains from a thread of its own."""
        with self._lock:
            if not (self._ready or self._compiling):
                self._compiling.append(in_background(self._jitted.lower(*arrays).compile))

    @default_rules()
    def __call__(self, *arrays: Any) -> Any:
        end_if_abandoned()
        if not self._ready:
            with self._lock:
                wait(self._compiling)  # JAX then finds the program among its own
                values = self._jitted(*arrays)
                self._ready = True
                return values
        return self._jitted(*arrays)


_programs: OrderedDict[Hashable, _Program] = OrderedDict()
_lock = threading.Lock()
_dropped = count(1)


def program(step: Callable[..., Any], effort: Effort, **static: Hashable) -> Callable[..., Any]:
    """`step` as a function of its arrays, whose results stay on the device."""
    return lambda *arrays: _program(Call(step, arrays, static), effort)(*arrays)


def _program(call: Call, effort: Effort) -> _Program:
    refuse_after_fork()
    options = options_for(effort)
    key = (call.signature, jax.enable_x64.value, *(options or {}).items())
    with _lock:
        if (found := _programs.get(key)) is None:
            found = _programs[key] = _Program(call.step, call.static, options)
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
