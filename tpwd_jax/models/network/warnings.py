"""The warnings of `fit_network`, each with its cause and what to try."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from tpwd_jax.errors import counted
from tpwd_jax.models.gfe.warnings import POORLY_SEPARATED
from tpwd_jax.models.network.flows import Flows
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.projection import Projection
from tpwd_jax.models.network.search import LEAST_UNITS, MOST_ROUNDS, Search
from tpwd_jax.models.network.usable_pairs import Network
from tpwd_jax.panel.pairs import IF_STACKED

# Even strong blocks go unseen with a dozen positive flows a unit. Weaker ones take more.
_FEW_FLOWS = 30


def fit_warnings(
    network: Network, search: Search, found: Projection, options: NetworkOptions
) -> Iterator[str]:
    fit, on_groups_alone = found.fit, not (any(found.factors.counts) and found.factors.noisy.all())
    if not fit.converged:
        yield (
            f"The Poisson fit did not converge in {counted(fit.steps, 'step')}, and its estimates "
            "are not to be trusted. Look for extreme values among the flows and regressors."
        )
    if not search.settled:
        yield (
            f"The groups did not converge in {counted(MOST_ROUNDS, 'round')}. These are the best "
            "so far. Compare the slope with that for a few values of n_groups."
        )
    if search.misclassified > POORLY_SEPARATED:
        yield (
            f"The groups are poorly separated: {search.misclassified:.0%} or more of the units on "
            "one side may be in the wrong one."
            + (" Part of the two-way fit's bias can then remain in the slope." * on_groups_alone)
        )
    if min(network.flows.sides) < LEAST_UNITS and 1 not in options.n_groups:
        yield f"No groups were sought, which takes {LEAST_UNITS} senders and as many receivers."
    elif on_groups_alone and 1 in search.groups.counts and 1 not in options.n_groups:
        yield from _too_thin(network.flows)
    pairs = csr_array(network.flows.exposure.any(0))
    if connected_components(block_array([[None, pairs], [pairs.T, None]]))[0] > 1:
        yield (
            "The network falls into parts with no pair between them. The slope stands, but the "
            "effects of units in different parts cannot be compared."
            + f" If the parts are periods, {IF_STACKED}"
            * (not options.time and not options.cluster)
        )
    if network.panel.lagged_outcome:
        yield (
            "A lagged flow beside pair effects has a biased slope, by about one over the number of "
            "periods, and biases the others. Remove it unless the panel is long."
        )


def _too_thin(flows: Flows) -> Iterator[str]:
    """Finding no blocks says nothing where most `flows` are zero, and few are not."""
    zeros = np.mean(flows.y[flows.exposure > 0] == 0)
    typical = min(np.median(np.sum(flows.y > 0, axis=(0, side))) for side in (1, 2))
    if zeros > 0.5 and typical < _FEW_FLOWS:
        yield (
            f"The data are too thin to show blocks: {zeros:.0%} of the flows are zero, and a "
            f"typical unit has only {typical:.0f} that are not. None were found, so this is the "
            "two-way fit, with any bias that it has. Pool periods, or merge small units."
        )
