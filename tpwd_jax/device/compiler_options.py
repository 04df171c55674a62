"""Options for XLA's CPU compiler, which change speed and no result."""

from functools import cache
from typing import Any

import jax


@cache
def cpu_options(**options: Any) -> dict[str, Any] | None:
    """`compiler_options` for an outermost `jit`, or None on another backend.

    XLA promises nothing about its option names, so a version that lacks them goes without.
    """
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda value: value, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options
