"""The robust projection given groups that have slopes of their own, or that are known.

Each regressor is cleaned of its factors among all units, and only then multiplied by the dummies.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.core.robust.groups import MOST_GROUPS, groups_for_slope
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import Robust, project_robustly
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.linear.cells import residuals
from tpwd_jax.linear.data import Cells, Data, for_search, group_slots, unpadded
from tpwd_jax.linear.interactions import positions
from tpwd_jax.linear.regression import Regression
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.robust import robust_without_padding
from tpwd_jax.models.gfe.search import tuning_of
from tpwd_jax.models.slopes.options import Model, own_instruments
from tpwd_jax.models.slopes.point import GroupedEstimate, slots_for


def robustly(
    data: Data,
    estimate: GroupedEstimate,
    model: Model,
    kinds: Kinds,
    options: Options,
    clusters: np.ndarray | None = None,
    by_cell: bool = False,
) -> GroupedEstimate:
    """`estimate` with the robust slopes in place of those of least squares."""
    groups, plain, n_groups = estimate.membership.groups, estimate.fit, len(estimate.places)
    slots = slots_for(data, n_groups) if any(model.own) else 1
    are_sought = options.groups is None and model.effects.by_group
    searched = None
    if are_sought and kinds.mislead_the_search:
        searched = for_search(data, model.effects).cells
    else:  # nothing is then searched that could follow the slope
        kinds = kinds._replace(binary=True)
    values, settings = tuning_of(data, options)
    labels = (a if a is None else padded(a, len(data.y), np.int32) for a in (groups, clusters))
    robust, fit = run_loop(
        _projected,
        data.cells,
        searched,
        *labels,
        values._replace(n_groups=np.int32(0)),
        model=model,
        slots=slots,
        max_groups=group_slots(n_groups, len(data.y)),
        kinds=kinds,
        settings=settings.after_rounds,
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


def _projected(
    cells: Cells,
    searched: Cells | None,
    groups: Array,
    clusters: Array | None,
    values: Values,
    model: Model,
    slots: int,
    max_groups: int,
    kinds: Kinds,
    settings: Settings,
    by_cell: bool,
) -> tuple[Robust, Regression]:
    """With the effects and residuals at its slopes. Paths are sought anew in the `searched`."""

    def interacted(columns: Array, own: tuple[bool, ...]) -> Array:
        terms, of_group = _columns(own, slots)
        applies = (groups[:, None] == of_group) | ~np.array(own)[terms]
        return jnp.where(applies[:, None], columns[..., terms], 0)

    own, n_exogenous = model.own, len(model.own) - settings.n_endogenous
    terms = variables = _columns(own, slots)[0]
    cells, excluded = cells._replace(x=interacted(cells.x, own)), terms[:0]
    if cells.instruments is not None:
        marks = own_instruments(own, settings.n_endogenous, cells.instruments.shape[-1])
        cells = cells._replace(instruments=interacted(cells.instruments, marks))
        variables = _columns(marks, slots)[0]
        excluded = variables[variables >= n_exogenous] + settings.n_endogenous
    by_column = (tuple(part[k] for k in [*terms, *excluded]) for part in kinds[:3])
    kinds = Kinds._make([*by_column, kinds.binary])

    paths, room = groups * model.effects.by_group, max_groups
    if searched is not None:
        searched = Cells(searched.y, interacted(searched.x, own), searched.observed)
        paths = groups_for_slope(searched, kinds, values, settings)
        room = min(MOST_GROUPS, len(groups))
    given = (room, model.effects, int(np.sum(terms >= n_exogenous)), by_cell)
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
