"""A panel of pairs to the flows that have a finite fit, with an account of the rest.

A zero is separated if some combination of the regressors and effects is zero on every positive
flow, has one sign on the zeros, and is not zero there. The likelihood then rises for ever along it,
and the remedy, as in Stata's ppmlhdfe, is to leave such zeros out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.models.network.flows import Flows, Groups, Layout, one_group
from tpwd_jax.models.network.poisson import less_effects, rounding
from tpwd_jax.panel import LeftOut, Panel
from tpwd_jax.panel.layout import keep_cells, with_terms

_SAMPLED_PAIRS = 1000
# As a power of the float's precision: the share of a sum of squares that is only rounding error.
_NEGLIGIBLE = 0.7


class Network(NamedTuple):
    """A panel, and its values free of their units."""

    panel: Panel
    flows: Flows  # y = panel.y / unit, x = (panel.x - centres) / scales, and a centred offset
    unit: float
    centres: np.ndarray  # (K,)
    scales: np.ndarray  # (K,)


def network_of(panel: Panel) -> Network:
    layout, weights = Layout(panel), panel.specification.weights
    y, x = layout.spread(panel.y, np.nan), np.moveaxis(layout.spread(panel.x), -1, 0).copy()
    missing, offset = np.isnan(y), None
    exposure, cells = 1.0 - missing, np.flatnonzero(~missing)
    if weights is not None:
        exposure = np.nan_to_num(layout.spread(weights / np.nanmean(weights)))
    if panel.offset is not None:
        offset = np.nan_to_num(layout.spread(panel.offset - np.nanmean(panel.offset)))
    y = np.where(missing, 0, y) * exposure
    if not (largest := y.max()):
        raise TPWDError(f"Every flow in {panel.outcome!r} is zero. Check the outcome.")
    unit = largest * ((y / largest).sum() / len(cells))
    # The median leaves a rare dummy at zero, so that its few pairs set its precision.
    sample = x.reshape(len(x), y.size)[:, cells[:: len(cells) // _SAMPLED_PAIRS + 1]]
    centres = np.sort(sample)[:, sample.shape[1] // 2]
    x -= centres[:, None, None, None]
    np.copyto(x, 0, where=missing)
    scales = np.maximum(x.max((1, 2, 3)), -x.min((1, 2, 3)))
    scales[scales == 0] = 1
    x /= scales[:, None, None, None]
    return Network(panel, Flows(y / unit, x, exposure, offset), unit, centres, scales)


def without_separation(network: Network, groups: Groups | None) -> Network:
    """Without the zeros that the model fits perfectly, and the regressors that this leaves idle.

    Without `groups`, whole units may go. With them, it must have been through here once already.
    """
    given, before = network, groups or one_group(network.flows.sides)
    network = _without_empty_blocks(network, groups) if groups else _without_empty_units(network)
    flows, groups = network.flows, groups or one_group(network.flows.sides)
    on_positive = dependence(flows.x, flows.y > 0, groups)
    if on_positive.terms:
        _refuse_absorbed(given, before)
    if (lost := _separated(flows, on_positive, groups)).any():
        reason = "the flow is zero, and a regressor or the effects separate it from the others"
        network = _without(network, lost, reason)
    if not on_positive.terms:
        return network
    panel, flows = network.panel, network.flows
    idle = [panel.terms[k] for k in dependence(flows.x, flows.exposure > 0, groups).terms]
    if not idle:
        return network
    warning = (
        f"No slope for {first_few([repr(term) for term in idle])}: it varies only among zeros that "
        "are separated, and has no finite estimate. It is omitted, and those zeros are left out."
    )
    panel = with_terms(panel, tuple(term for term in panel.terms if term not in idle))
    absorbed, warnings = (*panel.absorbed, *idle), (*panel.warnings, warning)
    return network_of(replace(panel, absorbed=absorbed, warnings=warnings))


def _without_empty_units(network: Network) -> Network:
    whose: dict[tuple[int, ...], str] = {(0, 2): "sender's flows", (0, 1): "receiver's flows"}
    if len(network.flows.y) > 1:
        whose |= {(2,): "sender's flows in the period", (1,): "receiver's flows in the period"}
        whose |= {(0,): "pair's flows"}
    for axes, what in whose.items():
        flows, layout = network.flows, Layout(network.panel)
        empty = (flows.y.sum(axes, keepdims=True) == 0) & flows.exposure.any(axes, keepdims=True)
        if empty.any():
            side = layout.senders if 2 in axes else layout.receivers
            units = tuple(side[empty.ravel()].tolist()) if len(axes) == 2 else ()
            network = _without(network, empty, f"all the {what} are zero", units)
    return network


def _without_empty_blocks(network: Network, groups: Groups) -> Network:
    empty = (groups.sums(network.flows.y) == 0) & (groups.sums(network.flows.exposure) > 0)
    if not empty.any():
        return network
    blocks = first_few([f"{g} to {h}" for g, h in np.argwhere(empty.any(0))])
    when = " in the period" * (len(empty) > 1)
    reason = f"all the block's flows{when} are zero (from group {blocks})"
    return _without(network, groups.on_pairs(empty), reason)


def _without(network: Network, lost: np.ndarray, reason: str, units: tuple = ()) -> Network:
    panel, shape = network.panel, network.flows.y.shape
    lost = Layout(panel).on_panel(np.broadcast_to(lost, shape))
    rows = int(np.count_nonzero(panel.observed & lost))
    names, noun = f" ({first_few(units)})" if units else "", "row" if shape[0] > 1 else "pair"
    panel = replace(
        panel,
        left_out=(*panel.left_out, LeftOut(reason, rows, units)),
        warnings=(*panel.warnings, f"{counted(rows, noun)} left out: {reason}{names}."),
    )
    return network_of(keep_cells(panel, panel.observed & ~lost))


def _refuse_absorbed(network: Network, groups: Groups) -> None:
    found = dependence(network.flows.x, network.flows.exposure > 0, groups)
    if not found.terms:
        return
    terms = network.panel.terms
    term = terms[found.terms[0]]
    others = [repr(terms[k]) for k in np.flatnonzero(found.involved[0]) if terms[k] != term]
    company = f", together with {first_few(others)}," if others else ""
    if groups.counts != (1, 1):
        raise TPWDError(
            f"The block effects of {groups.counts[0]} by {groups.counts[1]} groups{company} absorb "
            f"{term!r}, so it has no slope. Remove it, or ask for fewer groups, as with n_groups=1."
        )
    if len(network.flows.y) > 1:
        raise TPWDError(
            f"The pair, sender-by-period and receiver-by-period effects{company} absorb {term!r}, "
            "so it has no slope. Remove it: a regressor must change over time, and by pair."
        )
    raise TPWDError(
        f"The sender and receiver effects{company} absorb {term!r}, so it has no slope. Remove "
        "it: a regressor must vary by pair, beyond a part for the sender and one for the receiver."
    )


class Dependence(NamedTuple):
    """The D combinations of regressors that the effects explain, on some pairs."""

    terms: list[int]  # the last regressor of each
    combinations: np.ndarray  # (D, K), for regressors of equal length
    rests: np.ndarray  # (D, T, n, m): zero on those pairs, and extrapolated to the others

    @property
    def involved(self) -> np.ndarray:
        """(D, K): whether a combination uses a regressor."""
        return np.abs(self.combinations) > 1e-4


def dependence(x: np.ndarray, pairs: np.ndarray, groups: Groups) -> Dependence:
    """Among x (K, T, n, m) on the `pairs` (T, n, m), taking the regressors in their order."""
    rests = less_effects(x, pairs, groups)
    lengths = np.sqrt(np.einsum("ktij,ktij,tij->k", x, x, pairs))
    lengths[lengths == 0] = 1
    scaled = (rests * pairs).reshape(len(x), pairs.size)
    moments, basis = scaled @ scaled.T / np.outer(lengths, lengths), np.eye(len(x))
    terms = []
    for k, vector in enumerate(basis):
        inner = basis[k:] @ moments @ vector
        if inner[0] <= rounding(_NEGLIGIBLE):
            terms.append(k)
        else:
            basis[k + 1 :] -= np.outer(inner[1:] / inner[0], vector)
    return Dependence(terms, basis[terms], np.tensordot(basis[terms] / lengths, rests, 1))


def _separated(flows: Flows, on_positive: Dependence, groups: Groups) -> np.ndarray:
    """(T, n, m), true at each separated zero, from the regressors' dependence on positive flows."""
    zeros, found = (flows.exposure > 0) & (flows.y == 0), np.zeros(flows.y.shape, bool)
    if not zeros.any():
        return found
    least = rounding(_NEGLIGIBLE / 2)
    directions = np.vstack([on_positive.rests[:, zeros], _loose_effects(flows, zeros, groups)])
    directions[np.abs(directions) < least / np.sqrt(zeros.size)] = 0
    if directions.any():
        directions = directions[directions.any(1)]
        directions /= np.abs(directions).max(1, keepdims=True)
        directions[np.abs(directions) < least] = 0
        moved = directions.any(0)
        zeros[zeros] = moved
        found[zeros] = _can_be_positive(directions[:, moved].T)
    return found


def _loose_effects(flows: Flows, zeros: np.ndarray, groups: Groups) -> np.ndarray:
    """(D, zeros): a basis of the sums of effects that vanish on the positive flows.

    What a fit on those flows leaves of random effects is a random member of that space.
    """
    random, (n_periods, n, m) = np.random.RandomState(0), zeros.shape
    basis, least = np.empty((0, np.count_nonzero(zeros))), rounding(_NEGLIGIBLE)
    shapes = [(n_periods, n, 1), (n_periods, 1, m), *[(1, n, m)] * (n_periods > 1)]
    pivots: list[int] = []
    while True:
        count = max(len(flows.x), 1)  # for which the program is compiled
        drawn = groups.on_pairs(random.randn(count, n_periods, *groups.counts))
        drawn = sum((random.randn(count, *shape) for shape in shapes), drawn)
        for rest in less_effects(drawn, flows.y > 0, groups)[:, zeros]:
            # Elimination, unlike a rotation, keeps each vector on the few zeros that it moves.
            rest = rest - rest[pivots] @ basis
            pivot = int(np.abs(rest).argmax())
            if rest[pivot] ** 2 < least:
                return basis * (basis**2 > least)
            rest /= rest[pivot]
            basis = np.vstack([basis - np.outer(basis[:, pivot], rest), rest])
            pivots.append(pivot)


def _can_be_positive(rows: np.ndarray) -> np.ndarray:
    """(Z,): the entries of `rows` (Z, D) @ d that some d makes positive, with none negative."""
    rows = np.round(rows / np.abs(rows).max(1, keepdims=True), 9)
    rows, position = np.unique(rows, axis=0, return_inverse=True)
    n_rows, n_directions = rows.shape
    # Such d form a cone, so one of them takes every entry that can be positive to 1 or more.
    found = linprog(
        np.append(np.zeros(n_directions), -np.ones(n_rows)),
        sparse.hstack([sparse.coo_array(-rows), sparse.eye_array(n_rows)]),
        np.zeros(n_rows),
        bounds=[(None, None)] * n_directions + [(0, 1)] * n_rows,
    )
    if not found.success:
        raise TPWDError(
            f"The check for separated zeros failed: {found.message} Leave out the units with the "
            "fewest positive flows, or the rarest dummies."
        )
    return (found.x[n_directions:] > 0.5)[position.ravel()]
