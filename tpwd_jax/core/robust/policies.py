"""Policies that stay on, whose effects may take time to build."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.robust.factors import PERIODS_PER_FACTOR
from tpwd_jax.core.robust.kinds import held
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.cells import masked, nonzero, presence
from tpwd_jax.linear.data import Cells

_MOST_DELAYS = 12


def build_up(cells: Cells, policies: AnyArray) -> Array:
    """(N, T, H): controls for how the effects of the `policies` (K,) build over a third of T.

    They are each policy's earlier values, less their fit on its change since the first period.
    Beside them its own slope is its mean effect: that of all the fitted effects on that change.
    """
    n_units, n_periods, _ = cells.x.shape
    terms = np.arange(len(policies)) if isinstance(policies, Array) else np.flatnonzero(policies)
    longest = max(n_periods // PERIODS_PER_FACTOR, 1)
    delays = (
        np.geomspace(1, longest, _MOST_DELAYS) if longest > _MOST_DELAYS else range(1, longest + 1)
    )
    earlier = np.maximum(np.arange(n_periods)[:, None] - np.unique(np.rint(delays).astype(int)), 0)
    values = held(cells.x[..., terms], presence(cells.y, cells.observed) > 0)
    change = ((values - values[:, :1]) * policies[terms])[:, :, None]
    weighted = change * presence(cells.y, cells.mass)[..., None, None]
    delayed = change[:, earlier, 0]
    shares = jnp.sum(weighted * delayed, (0, 1)) / nonzero(jnp.sum(weighted * change, (0, 1)))
    return masked(
        (delayed - shares * change).reshape(n_units, n_periods, shares.size), cells.observed
    )
