"""Options for XLA's CPU compiler, which change speed and no result."""

from functools import cache
from typing import Any

import jax


@cache
def cpu_options(**options: Any) -> dict[str, Any] | None:
    """`compiler_options` for an outermost `jit`, or None on another backend.

    XLA promises nothing about its option names, so each that this version lacks is left out.
    """
    if jax.default_backend() != "cpu":
        return None
    if _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda value: value, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
