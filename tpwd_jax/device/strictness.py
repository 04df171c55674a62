"""JAX's checks for a user's own code, which ours is exempt from.

Our steps rely on NumPy's rules for types and ranks, and use NaN for what is missing or has failed.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def default_rules() -> Iterator[None]:
    """The scope, or the decorator, under which JAX has its default rules in the calling thread."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
