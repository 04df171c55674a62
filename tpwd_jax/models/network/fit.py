"""The network model from end to end: usable pairs, groups, slope, effects and errors."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.blocks import PairEffects
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.gfe.checks import require_modest_offset
from tpwd_jax.models.gfe.warnings import cluster_warnings
from tpwd_jax.models.network.flows import Flows, Groups, Layout
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.projection import project
from tpwd_jax.models.network.search import LEAST_UNITS, find_groups
from tpwd_jax.models.network.std_errors import slope_errors
from tpwd_jax.models.network.usable_pairs import network_of, without_separation
from tpwd_jax.models.network.warnings import fit_warnings
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import number_clusters
from tpwd_jax.panel.pairs import OF_NETWORKS
from tpwd_jax.reading.limits import require_memory

_BYTES_PER_PAIR, _MORE_PER_TERM = 200, 80
_MOST_SWEEPS, _SETTLED = 1000, 1e-13  # of the normalisation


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
    needed = len(layout.senders) * len(layout.receivers) * (len(panel.y.T) if options.time else 1)
    needed *= _BYTES_PER_PAIR + _MORE_PER_TERM * len(panel.terms)
    require_memory(needed, f"A network of {_size(layout)}", OF_NETWORKS.if_sparse)
    _require_units(panel, options)
    require_modest_offset(panel, dtype)
    with precision(dtype):
        whole = without_separation(network_of(leave_out_absorbed(panel, Effects.TIME_UNIT)), None)
        _require_units(whole.panel, options)
        search = find_groups(whole.flows, options.n_groups)
        groups = search.groups
        network = whole if groups.counts == (1, 1) else without_separation(whole, groups)
        found = project(network.flows, groups, options.is_robust)
        fit, panel, clusters = found.fit, network.panel, _clusters(network.panel)
        covariance, known, about_errors = slope_errors(whole, panel, found, clusters, options)
    beta, effects = fit.beta / network.scales, _normalised(fit.effects, network.flows, groups)
    blocks = effects.blocks + np.log(network.unit) - beta @ network.centres
    blocks -= 0 if panel.offset is None else np.nanmean(panel.offset)
    blocks[np.isnan(blocks) & (groups.sums(whole.flows.exposure) > 0)] = -np.inf
    periods = slice(None) if options.time else 0
    return NetworkSolution(
        panel,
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
        noiseless=tuple(compress(panel.terms, ~found.factors.noisy)),
        converged=fit.converged and search.settled,
        warnings=(
            *panel.warnings,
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


def _normalised(effects: PairEffects, flows: Flows, groups: Groups) -> PairEffects:
    """Log effects that sum to zero over the senders and over the receivers, as in the paper.

    The blocks keep each period's level and the interaction alone: weighted by the groups' sizes,
    each row and column of them has the same mean. With several periods, all that is constant in
    time is in the pair effects, but for the overall level. An effect without flows is NaN.
    """
    seen, in_time = flows.exposure > 0, (0,) * (effects.pairs is not None)
    sizes = (groups.sums(seen) > 0) * np.outer(*map(np.bincount, groups))
    blocks, (rows, columns, *of_blocks) = _centred(effects.blocks, sizes, (2, 1, *in_time))
    senders, (level, *of_senders) = _centred(
        effects.senders + rows[:, groups.senders, 0], seen.any(2), (1, *in_time)
    )
    receivers, (more, *of_receivers) = _centred(
        effects.receivers + columns[:, 0, groups.receivers], seen.any(1), (1, *in_time)
    )
    blocks, pairs = blocks + (level + more)[..., None], None
    if in_time:
        pairs = effects.pairs + groups.on_pairs(of_blocks[0][0]) + of_senders[0].T + of_receivers[0]
        pairs, (overall,) = _centred(pairs, seen.any(0), ((0, 1),))
        blocks += overall
    return PairEffects(senders, receivers, blocks, pairs)


def _centred(values: np.ndarray, weights: Any, axes: tuple) -> tuple[np.ndarray, list]:
    """`values` with weighted means of zero along each of the `axes`, and what was taken out."""
    totals = [np.maximum(weights.sum(axis, keepdims=True), 1) for axis in axes]
    shifts = [np.zeros(total.shape) for total in totals]
    for _ in range(_MOST_SWEEPS):
        moved = 0.0
        for axis, total, shift in zip(axes, totals, shifts, strict=True):
            mean = (weights * values).sum(axis, keepdims=True) / total
            values, moved = values - mean, max(moved, np.abs(mean).max())
            shift += mean
        if moved < _SETTLED:
            break
    return np.where(weights > 0, values, np.nan), shifts
