"""The estimators that TPWD is usually compared with, called alike: `gfe(y, x, n_groups, seed)`.

y is (N, T), and x is (N, T, K), (N, T) or None.
"""

import sys

from tpwd_jax.comparators.comparison import Comparison
from tpwd_jax.comparators.grouped import gfe, gfe_bic
from tpwd_jax.comparators.interactive import ife
from tpwd_jax.comparators.known_groups import oracle
from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.comparators.side_by_side import compare
from tpwd_jax.comparators.spectral_groups import post_spectral
from tpwd_jax.comparators.spectral_slope import spectral

__all__ = [
    "ComparatorResult",
    "Comparison",
    "compare",
    "gfe",
    "gfe_bic",
    "ife",
    "oracle",
    "post_spectral",
    "spectral",
]

# Pickles of a `ComparatorResult` may name its module so.
sys.modules[f"{__name__}.result"] = sys.modules[ComparatorResult.__module__]
