"""The network model from end to end: usable pairs, groups, slope, effects and errors."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.inference.splitting import LEAST_UNITS as LEAST_IN_HALF
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.gfe.checks import require_modest_offset
from tpwd_jax.models.gfe.warnings import cluster_warnings
from tpwd_jax.models.network import std_errors
from tpwd_jax.models.network.flows import Groups
from tpwd_jax.models.network.layout import Layout
from tpwd_jax.models.network.normalisation import normalised
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.projection import Projection, project
from tpwd_jax.models.network.search import LEAST_UNITS, find_groups
from tpwd_jax.models.network.usable_pairs import Network, network_of, without_separation
from tpwd_jax.models.network.warnings import fit_warnings
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import number_clusters
from tpwd_jax.panel.pairs import OF_NETWORKS
from tpwd_jax.reading.limits import require_memory

_BYTES_PER_PAIR, _MORE_PER_TERM = 200, 80
_LEAST_DF = 0.25
_ONE_PAIR = (
    "its slope rests on a single pair, whose error the fit takes up. Remove the term, or widen it."
)
_ONE_CLUSTER = "it varies in a single cluster. Use a finer level for cluster, or leave it out."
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
    """Effects are logarithms. With time, all but the pairs' have a leading axis for the periods."""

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
    pair_effects: np.ndarray | None = None  # (n, m); None without time
    n_clusters: int | None = None  # of the option `cluster`
    n_factors: tuple[int, int] = (0, 0)  # taken out, among the senders and among the receivers
    noiseless: tuple[str, ...] = ()  # the terms whose slopes rest on the groups alone

    @property
    def layout(self) -> Layout:
        return Layout(self.panel)

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov, self.df)

    @property
    def groups(self) -> Groups:
        return Groups(self.sender_groups, self.receiver_groups)

    @property
    def fitted(self) -> np.ndarray:
        """On the panel's cells, NaN in those that are missing or left out."""
        logs = self.sender_effects[..., None] + self.receiver_effects[..., None, :]
        logs = logs + self.groups.on_pairs(self.block_effects)
        logs = logs[None] if self.pair_effects is None else logs + self.pair_effects
        offset = 0 if self.panel.offset is None else self.panel.offset
        return np.exp(self.panel.x @ self.beta + offset + self.layout.on_panel(logs))


def solve_network(panel: Panel, options: NetworkOptions) -> NetworkSolution:
    dtype = resolve_dtype(options.dtype)
    layout, projection = Layout(panel), "robust" if options.is_robust else "ols"
    options = replace(options, dtype=dtype, vcov=options.covariance, projection=projection)
    cells = (
        len(layout.senders) * len(layout.receivers) * (len(panel.periods) if options.time else 1)
    )
    needed = cells * (_BYTES_PER_PAIR + _MORE_PER_TERM * len(panel.terms))
    require_memory(needed, f"A network of {_size(layout)}", OF_NETWORKS.if_sparse)
    _require_units(panel, options)
    require_modest_offset(panel, dtype)
    with precision(dtype):
        whole = without_separation(
            network_of(leave_out_absorbed(panel, Effects.TIME_UNIT)), None, dtype
        )
        _require_units(whole.panel, options)
        search = find_groups(whole.flows, options.n_groups, dtype)
        groups = search.groups
        network = whole if groups.counts == (1, 1) else without_separation(whole, groups, dtype)
        found = project(network.flows, groups, options.is_robust, dtype)
        fit, clusters = found.fit, _clusters(network.panel)
        covariance, known, about_errors = _errors(whole, network, found, clusters, options)
    beta, effects = fit.beta / network.scales, normalised(fit.effects, network.flows, groups)
    blocks = effects.blocks + np.log(network.unit) - beta @ network.centres
    blocks -= 0 if network.panel.offset is None else np.nanmean(network.panel.offset)
    blocks[np.isnan(blocks) & (groups.sums(whole.flows.exposure) > 0)] = -np.inf
    periods = slice(None) if options.time else 0
    return NetworkSolution(
        network.panel,
        options,
        beta,
        covariance.cov / network.scales / network.scales[:, None],
        covariance.df,
        known.std_errors / network.scales,
        *groups,
        effects.senders[periods],
        effects.receivers[periods],
        blocks[periods],
        pair_effects=effects.pairs,
        n_clusters=None if clusters is None else int(clusters.max()) + 1,
        n_factors=found.factors.counts,
        noiseless=tuple(compress(network.panel.terms, ~found.factors.noisy)),
        converged=fit.converged and search.settled,
        warnings=(
            *network.panel.warnings,
            *fit_warnings(network, search, found, options),
            *about_errors,
            *cluster_warnings(None if clusters is None else clusters[clusters >= 0]),
        ),
    )


def _size(layout: Layout) -> str:
    senders, receivers = len(layout.senders), len(layout.receivers)
    return f"{counted(senders, 'sender')} and {counted(receivers, 'receiver')}"


def _require_units(panel: Panel, options: NetworkOptions) -> None:
    layout = Layout(panel)
    if min(sides := (len(layout.senders), len(layout.receivers))) < 2:
        raise TPWDError(
            f"The usable flows have {_size(layout)}. A network needs two of each, with a positive "
            "flow: check the sender and receiver columns."
        )
    if options.time and (panel.observed.sum(1) < 2).all():
        raise TPWDError(
            f"No pair has usable flows in two periods of {options.time!r}, so the pair effects "
            "leave nothing to fit. Leave out time, or add periods."
        )
    for size, count in zip(sides, options.n_groups, strict=True):
        if count and count > 1 and (count > size or min(sides) < LEAST_UNITS):
            raise TPWDError(
                f"{_size(layout)} are too few for {count} groups: it takes {LEAST_UNITS} units on "
                "each side, and one for each group. Lower n_groups."
            )


def _clusters(panel: Panel) -> np.ndarray | None:
    """(n, m): each pair's cluster from 0, and -1 for an absent pair."""
    if panel.clusters is None or panel.source is None:
        return None
    used, by_cell = panel.source.cells >= 0, np.full(panel.y.shape, -1)
    by_cell.flat[panel.source.cells[used]] = number_clusters(panel.clusters.to_numpy()[used])
    return Layout(panel).spread(by_cell, -1).max(0)


def _errors(
    whole: Network,
    network: Network,
    projection: Projection,
    clusters: np.ndarray | None,
    options: NetworkOptions,
) -> tuple[Covariance, Covariance, list[str]]:
    """The covariance asked for, the one with known groups, and warnings."""
    panel, fit, dtype = network.panel, projection.fit, str(options.dtype)
    nothing = Covariance.unknown(len(fit.beta))
    if not panel.terms or not np.isfinite(fit.fitted).all():
        return nothing, nothing, []
    pairs_add = std_errors.influence(projection)
    found = known = std_errors.robust(pairs_add.plain)
    if (exact := np.diagonal(known.cov) < np.finfo(dtype).eps ** 1.25).any():
        warning = (
            f"No standard errors: the pairs that fix the slope of {_named(panel, exact)} are "
            "fitted exactly. Remove the term, or use more pairs."
        )
        return nothing, nothing, [warning]
    if clusters is not None:
        found = known = std_errors.clustered(pairs_add.plain, clusters)
    elif options.vcov == "two_way":
        found = known = std_errors.two_way(pairs_add.plain)
    elif options.vcov != "robust":
        layout = Layout(panel)
        found = known = std_errors.dyadic(pairs_add, layout.receivers.get_indexer(layout.senders))
    if options.vcov == "split":
        terms = [whole.panel.terms.index(term) for term in panel.terms]
        found = std_errors.split_errors(whole.flows, terms, pairs_add.corrected, known, options)
    lone = pairs_add.df < _LEAST_DF
    cancelled = np.isnan(known.df) & ~lone & (clusters is not None)
    others = np.isnan(found.df) & ~lone & ~cancelled
    causes = ((lone, _ONE_PAIR), (cancelled, _ONE_CLUSTER), (others, _NO_ERROR.get(options.vcov)))
    messages = [f"No standard error for {_named(panel, k)}: {why}" for k, why in causes if k.any()]
    return found.without(lone), known.without(lone), messages


def _named(panel: Panel, chosen: np.ndarray) -> str:
    return first_few([repr(panel.terms[k]) for k in np.flatnonzero(chosen)])
