"""The paper's Monte Carlo design, for draws on the host and on the device."""

import math

import numpy as np

LOADING = 0.5  # of each regressor on the fixed effects
REGRESSOR_NOISE = 1 / (2 * math.sqrt(3))


def paper_paths(n_periods: int) -> np.ndarray:
    """(4, T)."""
    t, half = np.arange(1, n_periods + 1), n_periods // 2
    early, late = (t - 1) / (n_periods - 1), np.maximum(t - half, 0) / (n_periods - half)
    return np.stack([np.ones(n_periods), early, np.zeros(n_periods), late])
