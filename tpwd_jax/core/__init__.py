"""The estimator and its steps as pure JAX functions, for `jit`, `vmap` and `grad`.

They work in the dtype of their input: y is (N, T) and x is (N, T, K), where K may be 0.
"""

from tpwd_jax.core.distances import triad_distances
from tpwd_jax.core.nuclear.completion import nn, nnr, nnr_objective
from tpwd_jax.core.one_round import estimate, smooth_estimate
from tpwd_jax.core.projection import project
from tpwd_jax.core.simulation import simulate
from tpwd_jax.core.whole import fit

__all__ = [
    "estimate",
    "fit",
    "nn",
    "nnr",
    "nnr_objective",
    "project",
    "simulate",
    "smooth_estimate",
    "triad_distances",
]
