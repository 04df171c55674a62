"""The robust projection given groups that have slopes of their own, or that are known.

Each regressor is cleaned of its factors among all units, and only then multiplied by the dummies.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.robust.groups import groups_for_slope
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import Robust, project_robustly
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run_often
from tpwd_jax.linear.cells import residuals
from tpwd_jax.linear.data import Cells, Data, for_search, group_slots, unpadded
from tpwd_jax.linear.interactions import positions
from tpwd_jax.linear.regression import Regression
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.robust.slope import robust_without_padding
from tpwd_jax.models.gfe.search import tuning_of
from tpwd_jax.models.slopes.options import Model, own_instruments
from tpwd_jax.models.slopes.point import GroupedEstimate, slots_for


class Given(NamedTuple):
    """What the projection is told besides the slopes' groups. Parts of the units keep it."""

    kinds: Kinds
    paths: np.ndarray | None  # (N,): the groups whose paths come out; None for the slopes' own
    clusters: np.ndarray | None  # (N,)

    def units(self, chosen: np.ndarray) -> "Given":
        labels = (None if a is None else relabel(a[chosen]) for a in self[1:])
        return Given(self.kinds, *labels)


def given_for(
    data: Data,
    groups: np.ndarray,
    model: Model,
    kinds: Kinds,
    clusters: np.ndarray | None,
    options: Options,
) -> Given:
    """Paths are sought anew where the `groups` that fit the outcome best would bias a slope."""
    if options.groups or not (model.effects.by_group and kinds.mislead_the_search):
        # As for a binary outcome, no search has followed the slope, so the errors allow for none.
        return Given(
            kinds._replace(binary=True), None if model.effects.by_group else 0 * groups, clusters
        )
    values, settings = tuning_of(data, options)
    paths = run_often(
        _paths,
        Cells(*for_search(data, model.effects).arrays),
        padded(groups, len(data.y), np.int32),
        values._replace(n_groups=np.int32(0)),
        own=model.own,
        slots=slots_for(data, int(groups.max()) + 1),
        kinds=kinds,
        settings=settings.after_rounds,
    )
    return Given(kinds, relabel(paths[: data.n_units]), clusters)


def robustly(
    data: Data, estimate: GroupedEstimate, model: Model, given: Given, by_cell: bool = False
) -> GroupedEstimate:
    """`estimate` with the robust slopes in place of those of least squares."""
    groups, plain, n_groups = estimate.membership.groups, estimate.fit, len(estimate.places)
    slots, paths = slots_for(data, n_groups), groups if given.paths is None else given.paths
    labels = (groups, paths, given.clusters)
    robust, fit = run_often(
        _projected,
        data.cells,
        *(a if a is None else padded(a, len(data.y), np.int32) for a in labels),
        model=model,
        slots=slots,
        max_groups=group_slots(max(n_groups, int(paths.max()) + 1), len(data.y)),
        kinds=given.kinds,
        n_endogenous=data.specification.n_endogenous,
        by_cell=by_cell,
    )
    robust, fit = (
        robust_without_padding(robust, data.n_units),
        unpadded(fit, data.n_units, n_groups, 0),
    )
    # The columns run term by term, and the coefficients group by group.
    terms, of_group = _columns(model.own, slots)
    order = np.argsort(positions(model.own, slots)[of_group, terms])[: len(plain.beta)]
    beta = robust.beta[order]
    robust = robust._replace(
        beta=beta,
        influence=robust.influence[..., order],
        hidden=robust.hidden[np.ix_(order, order)],
        df=robust.df[order],
        bases=robust.bases[order],
    )
    fit = plain._replace(
        beta=np.nan_to_num(beta),
        influence=robust.influence.sum(1) if by_cell else robust.influence,
        alpha=fit.alpha,
        errors=fit.errors,
        ssr=fit.ssr,
        identified=plain.identified & np.isfinite(beta),
    )
    return estimate._replace(interacted=estimate.interacted._replace(fit=fit), robust=robust)


def _columns(own: tuple[bool, ...], slots: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's term and group, where a term that is marked in `own` has one a slot."""
    terms = np.repeat(np.arange(len(own)), np.where(own, slots, 1))
    return terms, np.arange(len(terms)) - np.searchsorted(terms, terms)


def _interacted(columns: Array, groups: Array, own: tuple[bool, ...], slots: int) -> Array:
    terms, of_group = _columns(own, slots)
    applies = (groups[:, None] == of_group) | ~np.array(own)[terms]
    return jnp.where(applies[:, None], columns[..., terms], 0)


def _repeated(kinds: Kinds, columns: np.ndarray) -> Kinds:
    return Kinds._make([*(tuple(part[k] for k in columns) for part in kinds[:3]), kinds.binary])


def _paths(
    cells: Cells,
    groups: Array,
    values: Values,
    own: tuple[bool, ...],
    slots: int,
    kinds: Kinds,
    settings: Settings,
) -> Array:
    cells = cells._replace(x=_interacted(cells.x, groups, own, slots))
    return groups_for_slope(cells, _repeated(kinds, _columns(own, slots)[0]), values, settings)


def _projected(
    cells: Cells,
    groups: Array,
    paths: Array,
    clusters: Array | None,
    model: Model,
    slots: int,
    max_groups: int,
    kinds: Kinds,
    n_endogenous: int,
    by_cell: bool,
) -> tuple[Robust, Regression]:
    """With the effects and residuals at its slopes."""
    own, n_exogenous = model.own, len(model.own) - n_endogenous
    terms = variables = _columns(own, slots)[0]
    cells, excluded = cells._replace(x=_interacted(cells.x, groups, own, slots)), terms[:0]
    if cells.instruments is not None:
        marks = own_instruments(own, n_endogenous, cells.instruments.shape[-1])
        cells = cells._replace(instruments=_interacted(cells.instruments, groups, marks, slots))
        variables = _columns(marks, slots)[0]
        excluded = variables[variables >= n_exogenous] + n_endogenous
    kinds = _repeated(kinds, np.concatenate([terms, excluded]))
    given = (max_groups, model.effects, int(np.sum(terms >= n_exogenous)), by_cell)
    robust = project_robustly(cells, paths, clusters, kinds, *given, tuple(variables.tolist()))

    left = residuals(cells.y, cells.x, jnp.nan_to_num(robust.beta))
    fit = cells._replace(y=left, x=cells.x[..., :0], instruments=None).regress(
        groups, max_groups, model.effects
    )
    if model.effects.shares_periods:
        fit = fit._replace(alpha=jnp.broadcast_to(fit.alpha[0], fit.alpha.shape))
    if robust.instruments is not None:  # the first stage takes each one whole
        sums = excluded[:, None] == np.unique(excluded)
        robust = robust._replace(instruments=jnp.sum(robust.instruments[..., None] * sums, -2))
    return robust._replace(two_way=None), fit
