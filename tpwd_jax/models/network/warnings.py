"""The warnings of `fit_network`, each with its cause and what to try."""

from collections.abc import Iterator

from tpwd_jax.errors import counted
from tpwd_jax.models.gfe.warnings import POORLY_SEPARATED
from tpwd_jax.models.network.normalisation import is_connected
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.poisson import PoissonFit
from tpwd_jax.models.network.search import LEAST_UNITS, MOST_ROUNDS, Search
from tpwd_jax.models.network.usable_pairs import Network


def fit_warnings(
    network: Network, search: Search, fit: PoissonFit, options: NetworkOptions
) -> Iterator[str]:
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
    if search.doubt > POORLY_SEPARATED:
        yield (
            f"The groups are poorly separated: {search.doubt:.0%} or more of the units on one side "
            "may be in the wrong one. Part of the two-way fit's bias can then remain, which the "
            "intervals do not allow for. Compare the slope with that for larger n_groups."
        )
    if min(network.flows.y.shape) < LEAST_UNITS and 1 not in options.n_groups:
        yield f"No groups were sought, which takes {LEAST_UNITS} senders and as many receivers."
    if not is_connected(network.flows.exposure > 0):
        yield (
            "The network falls into parts with no pair between them. The slope stands, but the "
            "effects of units in different parts cannot be compared."
        )
