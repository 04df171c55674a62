"""The estimators that TPWD is usually compared with, called alike: `gfe(y, x, n_groups, seed)`.

y is (N, T), and x is (N, T, K), (N, T) or None.
"""

import sys

from tpwd_jax.comparators.grouped import gfe, gfe_bic, oracle
from tpwd_jax.comparators.interactive import ife
from tpwd_jax.comparators.outcome import ComparatorResult, Comparison
from tpwd_jax.comparators.side_by_side import compare
from tpwd_jax.comparators.spectra import post_spectral, spectral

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

# Pickles of a `ComparatorResult` or a `Comparison` may name their module so.
for _name in ("result", "comparison"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[Comparison.__module__]
