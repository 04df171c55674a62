"""The distances as SciPy's condensed vector on the host."""

from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from tpwd_jax.core.distances.square import square_distances


def condensed_distances(
    v: ArrayLike, witnesses: ArrayLike, kind: str, advance: Callable[[float], None] | None = None
) -> np.ndarray:
    """The N (N - 1) / 2 distances between the rows of `v`, in float64 and SciPy's order."""
    square = np.asarray(square_distances(v, witnesses, kind))
    if advance is not None:
        advance(1.0)
    return square[np.triu_indices(len(square), 1)].astype(np.float64)


def peak_bytes(n_units: int, dtype: DTypeLike) -> int:
    """A bound on the memory that `condensed_distances` allocates."""
    return n_units**2 * (2 * np.dtype(dtype).itemsize + 16)
