"""Options for XLA's CPU compiler, which change speed, and results by rounding at most."""

from enum import Enum, auto
from functools import cache
from typing import Any

import jax


class Effort(Enum):
    """How a program is compiled."""

    HASTY = auto()  # small, and seldom run: what the user waits for is the compiler
    BRISK = auto()  # small, and run often
    LEAN = auto()  # large, or with a long loop
    FULL = auto()  # with a hot loop
    UNDIVIDED = auto()  # likewise, for a caller that keeps the cores busy from several threads


# XLA's older emitters, where it still has them, compile in half the time. The code is as fast,
# but for a loop that updates an array in place.
_LEAN = {"xla_cpu_use_fusion_emitters": False}
_WIDE = {"xla_cpu_prefer_vector_width": 512}  # by default XLA uses half of an AVX-512 register
_UNDIVIDED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SMALL = {"xla_cpu_parallel_codegen_split_count": 1}  # dividing it costs more than it gains
# Compiling takes about as long for each kernel, and a third of them only split a sum in two.
# Float32 needs that for its digits.
_WHOLE_SUMS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
LEVEL = "xla_backend_optimization_level"
OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.HASTY: _LEAN | _SMALL | _UNDIVIDED | {LEVEL: 0},
    Effort.BRISK: _LEAN | _SMALL | _UNDIVIDED | _WIDE | {LEVEL: 1},
    Effort.LEAN: _LEAN,
    Effort.FULL: _WIDE,
    Effort.UNDIVIDED: _WIDE | _UNDIVIDED,
}


def options_for(effort: Effort) -> dict[str, Any] | None:
    """`compiler_options` for an outermost `jit` in this thread's precision."""
    has_whole_sums = effort in (Effort.HASTY, Effort.BRISK) and jax.enable_x64.value
    return cpu_options(**OPTIONS[effort] | (_WHOLE_SUMS if has_whole_sums else {}))


@cache
def cpu_options(**options: Any) -> dict[str, Any] | None:
    """The `options`, or None on another backend.

    XLA promises nothing about its option names, so each that this version lacks is left out.
    """
    if jax.default_backend() != "cpu":
        return None
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda value: value, compiler_options={name: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
