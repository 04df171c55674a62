"""Branches that stay branches under `vmap`.

There a `cond` on a batched condition runs both sides, and cannot be differentiated in reverse from
within a custom derivative. One on the whole batch's condition has neither fault.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from tpwd_jax.device.linalg import AnyArray


@custom_vmap
def for_any(condition: Array) -> Array:
    """The scalar `condition`; under `vmap`, whether it holds anywhere in the batch."""
    return condition


@for_any.def_vmap
def _over_the_batch(size: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any(condition.any()), False


def when(condition: AnyArray, step: Callable[[], Any], otherwise: Any) -> Any:
    """What `step` gives if the `condition` holds; else `otherwise`, or what that gives.

    A condition that is not traced leaves no dead branch to compile.
    """
    if not isinstance(condition, Array):
        return step() if condition else otherwise() if callable(otherwise) else otherwise
    if callable(otherwise):
        return lax.cond(condition, step, otherwise)

    def where_it_holds() -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), step(), otherwise)

    return lax.cond(for_any(condition), where_it_holds, lambda: otherwise)
