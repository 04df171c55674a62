"""Monte Carlo studies: simulated panels, metrics, a runner and the paper's tables."""

from tpwd_jax.montecarlo.designs import Simulation, simulate
from tpwd_jax.montecarlo.metrics import precision, rand_index, recall

__all__ = ["Simulation", "precision", "rand_index", "recall", "simulate"]
