"""Distances between units (the paper's section 2.2)."""

from tpwd_jax.core.distances.condensed import condensed_distances, peak_bytes
from tpwd_jax.core.distances.triad import triad_distances

__all__ = ["condensed_distances", "peak_bytes", "triad_distances"]
