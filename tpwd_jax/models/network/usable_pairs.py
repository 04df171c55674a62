"""A panel of pairs to the flows that have a finite fit, with an account of the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.models.network.flows import Flows, Groups, one_group
from tpwd_jax.models.network.identification import Dependence, dependence, separated
from tpwd_jax.models.network.layout import Layout
from tpwd_jax.panel import LeftOut, Panel
from tpwd_jax.panel.layout import keep_cells, with_terms

_SAMPLED_PAIRS = 1000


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


def without_separation(network: Network, groups: Groups | None, dtype: str) -> Network:
    """Without the zeros that the model fits perfectly, and the regressors that this leaves idle.

    Without `groups`, whole units may go. With them, it must have been through here once already.
    """
    given, has_groups = network, groups is not None
    network = _without_empty_blocks(network, groups) if groups else _without_empty_units(network)
    flows, groups = network.flows, groups or one_group(network.flows.sides)
    on_positive = dependence(flows.x, flows.y > 0, groups, dtype)
    if on_positive.terms:
        before = groups if has_groups else one_group(given.flows.sides)
        _refuse_absorbed(given, before, dtype)
    if (lost := separated(flows, on_positive, groups, dtype)).any():
        reason = "the flow is zero, and a regressor or the effects separate it from the others"
        network = _without(network, lost, reason)
    if not on_positive.terms:
        return network
    panel, flows = network.panel, network.flows
    if not (
        idle := [
            panel.terms[k] for k in dependence(flows.x, flows.exposure > 0, groups, dtype).terms
        ]
    ):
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


def _refuse_absorbed(network: Network, groups: Groups, dtype: str) -> None:
    found: Dependence = dependence(network.flows.x, network.flows.exposure > 0, groups, dtype)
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
