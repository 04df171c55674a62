"""Running a core step from the host, with as much compiler effort as the panel repays."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax

Value = TypeVar("Value")

# A step on a small panel runs in about a millisecond however it is compiled, so what the user
# waits for is the compiler. These settings make XLA's CPU compiler several times quicker.
_SMALL_CELLS = 10_000
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


def run(step: Callable[..., Value], *arrays: Any, **static: Any) -> Value:
    """`step(*arrays, **static)` under `jit`, as NumPy values. The first array is (N, T)."""
    small = jax.tree.leaves(arrays)[0].size <= _SMALL_CELLS
    return jax.device_get(_jitted(step, tuple(static), small)(*arrays, **static))


@cache
def _jitted(step: Callable[..., Any], static: tuple[str, ...], small: bool) -> Callable[..., Any]:
    quick = small and _can_compile_quickly()
    return jax.jit(step, static_argnames=static, compiler_options=_QUICK if quick else None)


@cache
def _can_compile_quickly() -> bool:
    """XLA promises nothing about its option names, so a version that lacks them goes without."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda value: value, compiler_options=_QUICK).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
