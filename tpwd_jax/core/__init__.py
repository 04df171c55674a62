"""The estimator's steps as pure JAX functions, for `jit`, `vmap` and `grad`.

They work in the dtype of their input and take balanced panels: y is (N, T) and x is (N, T, K),
where K may be 0.
"""

from tpwd_jax.core.distances import triad_distances
from tpwd_jax.core.nuclear.completion import nn, nnr, nnr_objective
from tpwd_jax.core.pipeline import estimate, smooth_estimate
from tpwd_jax.core.projection import project
from tpwd_jax.core.traced import fit

__all__ = [
    "estimate",
    "fit",
    "nn",
    "nnr",
    "nnr_objective",
    "project",
    "smooth_estimate",
    "triad_distances",
]
