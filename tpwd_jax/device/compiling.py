"""Running a core step from the host, with as much compiler effort as the work repays."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from tpwd_jax.device.compiler_options import cpu_options

# XLA's older CPU emitters compile these steps in half the time, and the code is as fast.
_LEAN = {"xla_cpu_use_fusion_emitters": False}
# On a small panel a step runs in about a millisecond however it is compiled, so what the user
# waits for is the compiler.
_HASTY = _LEAN | {"xla_backend_optimization_level": 0}
_SMALL_CELLS = 10_000


def run(step: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`step(*arrays, **static)` under `jit`, as NumPy values. The first array is (N, T)."""
    small = jax.tree.leaves(arrays)[0].size <= _SMALL_CELLS
    return jax.device_get(_jitted(step, tuple(static), small)(*arrays, **static))


def run_loop(step: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`run` for a step that iterates long enough to repay optimisation on any panel."""
    return jax.device_get(_jitted(step, tuple(static), False)(*arrays, **static))


@cache
def _jitted(step: Callable[..., Any], static: tuple[str, ...], small: bool) -> Callable[..., Any]:
    options = cpu_options(**(_HASTY if small else _LEAN))
    return jax.jit(step, static_argnames=static, compiler_options=options)
