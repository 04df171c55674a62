"""The network model from end to end: usable pairs, groups, slope, effects and errors."""

from dataclasses import dataclass, replace

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.inference.splitting import LEAST_UNITS as LEAST_IN_HALF
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.network import std_errors
from tpwd_jax.models.network.flows import Groups, fit_poisson
from tpwd_jax.models.network.normalisation import normalised
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.poisson import PoissonFit
from tpwd_jax.models.network.search import LEAST_UNITS, find_groups
from tpwd_jax.models.network.usable_pairs import Network, network_of, without_separation
from tpwd_jax.models.network.warnings import fit_warnings
from tpwd_jax.panel import Panel
from tpwd_jax.panel.pairs import OF_NETWORKS
from tpwd_jax.reading.limits import require_memory

_BYTES_PER_PAIR, _MORE_PER_TERM = 200, 80
_LEAST_DF = 0.25
_ONE_PAIR = (
    "its slope rests on a single pair, whose error the fit takes up. Remove the term, or widen it."
)
_NO_ERROR = {
    "two_way": 'its two-way variance is negative, as may happen. Use vcov="known_groups".',
    "split": (
        "too few halves of the network identify it, as with a rare dummy or fewer than "
        f'{2 * LEAST_IN_HALF} units a side. Raise splits, or use vcov="known_groups", which leaves '
        "out the uncertainty of the groups."
    ),
}


@dataclass(frozen=True, eq=False)
class NetworkSolution:
    """The panel's units are the senders, and its periods the receivers. Effects are logarithms."""

    panel: Panel
    options: NetworkOptions
    beta: np.ndarray  # (K,)
    cov: np.ndarray  # (K, K)
    df: np.ndarray  # (K,)
    known_std_errors: np.ndarray  # (K,)
    sender_groups: np.ndarray  # (n,)
    receiver_groups: np.ndarray  # (m,)
    sender_effects: np.ndarray  # (n,)
    receiver_effects: np.ndarray  # (m,)
    block_effects: np.ndarray  # (G, H): -inf where all flows are zero, NaN where there is no pair
    converged: bool
    warnings: tuple[str, ...]

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov, self.df)

    @property
    def groups(self) -> Groups:
        return Groups(self.sender_groups, self.receiver_groups)

    @property
    def fitted(self) -> np.ndarray:
        """(n, m), NaN in the pairs that are missing or left out."""
        units = self.sender_effects[:, None] + self.receiver_effects
        return np.exp(self.panel.x @ self.beta + units + self.groups.on_pairs(self.block_effects))


def solve_network(panel: Panel, options: NetworkOptions) -> NetworkSolution:
    dtype = resolve_dtype(options.dtype)
    options = replace(options, dtype=dtype, vcov=options.covariance)
    needed = panel.y.size * (_BYTES_PER_PAIR + _MORE_PER_TERM * len(panel.terms))
    require_memory(needed, f"A network of {_size(panel)}", OF_NETWORKS.if_sparse)
    _require_units(panel, options)
    with precision(dtype):
        whole = without_separation(
            network_of(leave_out_absorbed(panel, Effects.TIME_UNIT)), None, dtype
        )
        _require_units(whole.panel, options)
        search = find_groups(whole.flows, options.n_groups, dtype)
        groups = search.groups
        network = whole if groups.counts == (1, 1) else without_separation(whole, groups, dtype)
        fit = fit_poisson(network.flows, groups, dtype)
        covariance, known, about_errors = _errors(whole, network, groups, fit, options)
    beta, effects = fit.beta / network.scales, normalised(fit.effects, network.flows, groups)
    blocks = effects.blocks + np.log(network.unit) - beta @ network.centres
    blocks[np.isnan(blocks) & (groups.sums(whole.flows.exposure) > 0)] = -np.inf
    return NetworkSolution(
        network.panel,
        options,
        beta,
        covariance.cov / network.scales / network.scales[:, None],
        covariance.df,
        known.std_errors / network.scales,
        *groups,
        effects.senders,
        effects.receivers,
        blocks,
        converged=fit.converged and search.settled,
        warnings=(
            *network.panel.warnings,
            *fit_warnings(network, search, fit, options),
            *about_errors,
        ),
    )


def _size(panel: Panel) -> str:
    return f"{counted(len(panel.units), 'sender')} and {counted(len(panel.periods), 'receiver')}"


def _require_units(panel: Panel, options: NetworkOptions) -> None:
    if min(panel.y.shape) < 2:
        raise TPWDError(
            f"The usable flows have {_size(panel)}. A network needs two of each, with a positive "
            "flow: check the sender and receiver columns."
        )
    for size, count in zip(panel.y.shape, options.n_groups, strict=True):
        if count and count > 1 and (count > size or min(panel.y.shape) < LEAST_UNITS):
            raise TPWDError(
                f"{_size(panel)} are too few for {count} groups: it takes {LEAST_UNITS} units on "
                "each side, and one for each group. Lower n_groups."
            )


def _errors(
    whole: Network, network: Network, groups: Groups, fit: PoissonFit, options: NetworkOptions
) -> tuple[Covariance, Covariance, list[str]]:
    """The covariance asked for, the one with known groups, and warnings."""
    panel, flows, dtype = network.panel, network.flows, str(options.dtype)
    nothing = Covariance.unknown(len(fit.beta))
    if not panel.terms or not np.isfinite(fit.fitted).all():
        return nothing, nothing, []
    pairs_add = std_errors.influence(flows, fit, groups, dtype)
    found = known = std_errors.robust(pairs_add.plain)
    if (exact := np.diagonal(known.cov) < np.finfo(dtype).eps ** 1.25).any():
        doubt = (
            f"No standard errors: the pairs that fix the slope of {_named(panel, exact)} are "
            "fitted exactly. Remove the term, or use more pairs."
        )
        return nothing, nothing, [doubt]
    if options.vcov == "two_way":
        found = known = std_errors.two_way(pairs_add.plain)
    elif options.vcov != "robust":
        found = known = std_errors.dyadic(pairs_add, panel.periods.get_indexer(panel.units))
    if options.vcov == "split":
        terms = [whole.panel.terms.index(term) for term in panel.terms]
        found = std_errors.split_errors(whole.flows, terms, pairs_add.corrected, known, options)
    lone = pairs_add.df < _LEAST_DF
    causes = ((lone, _ONE_PAIR), (np.isnan(found.df) & ~lone, _NO_ERROR.get(options.vcov)))
    messages = [f"No standard error for {_named(panel, k)}: {why}" for k, why in causes if k.any()]
    return found.without(lone), known.without(lone), messages


def _named(panel: Panel, chosen: np.ndarray) -> str:
    return first_few([repr(panel.terms[k]) for k in np.flatnonzero(chosen)])
