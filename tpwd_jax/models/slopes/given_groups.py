"""The slopes given the groups: by least squares, softened, or by the robust projection.

Each regressor whose slope differs is multiplied by the groups' dummies. The robust projection first
cleans it of its factors among all units. Slots for groups that are unused have columns of zeros.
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
from tpwd_jax.device.compiling import SMALL_CELLS, run, run_often
from tpwd_jax.linear.cells import residuals
from tpwd_jax.linear.data import Cells, Data, absorbed_columns, for_search, group_slots, unpadded
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import LeastNorm, Regression
from tpwd_jax.mixture.regressions import positions
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.robust.slope import robust_without_padding
from tpwd_jax.models.gfe.search import tuning_of
from tpwd_jax.models.gfe.specified import by_unit, soft_copies
from tpwd_jax.models.slopes.options import Model

FEW_SLOTS = 4
_DOUBTFUL = 1e-6  # the chance of a group from which a unit counts in it


class GroupedFit(NamedTuple):
    groups: np.ndarray  # (N,)
    fit: Regression  # of P coefficients
    places: np.ndarray  # (G, K), as `positions`
    robust: Robust | None = None  # of the coefficients; `fit` is then at its slopes

    @property
    def slopes(self) -> np.ndarray:
        """(G, K), NaN where not identified."""
        return np.where(self.fit.identified, self.fit.beta, np.nan)[self.places]

    @property
    def weights(self) -> np.ndarray:
        """(G, K): each group's share of the units, among the groups that identify the slope."""
        sizes = np.bincount(self.groups)[:, None] * self.fit.identified[self.places]
        return sizes / np.maximum(sizes.sum(0), 1)

    @property
    def mean(self) -> np.ndarray:
        """(K,)."""
        total = np.sum(self.weights * self.fit.beta[self.places], axis=0)
        return np.where(self.weights.any(0), total, np.nan)


class Told(NamedTuple):
    """What the robust projection is told besides the slopes' groups. Parts of the units keep it."""

    kinds: Kinds
    paths: np.ndarray | None  # (N,): the groups whose paths come out; None for the slopes' own
    clusters: np.ndarray | None  # (N,)

    def units(self, chosen: np.ndarray) -> "Told":
        return Told(self.kinds, *(None if a is None else relabel(a[chosen]) for a in self[1:]))


def _slots(data: Data, groups: np.ndarray) -> int:
    """Each slot has columns of its own, so there are spare ones only where compiling is dearer."""
    last = int(groups.max())
    return max(1 << last.bit_length(), FEW_SLOTS) if data.y.size <= SMALL_CELLS else last + 1


def _labels(data: Data, labels: np.ndarray | None) -> np.ndarray | None:
    return None if labels is None else padded(labels, len(data.y), np.int32)


def _sources(own: tuple[bool, ...], slots: int) -> np.ndarray:
    """(P,): the variable behind each column."""
    return np.repeat(np.arange(len(own)), np.where(own, slots, 1))


def _interacted(cells: Cells, groups: Array, model: Model, slots: int) -> Cells:
    def spread(columns: Array, own: tuple[bool, ...]) -> Array:
        sources = _sources(own, slots)
        applies = jnp.asarray(positions(own, slots))[groups][:, sources] == np.arange(len(sources))
        return jnp.where(applies[:, None], columns[..., sources], 0)

    instruments = spread(cells.instruments, model.instruments) if model.instruments else None
    return cells._replace(x=spread(cells.x, model.own), instruments=instruments)


def _with_shared_paths(fit: Regression, effects: Effects) -> Regression:
    """Period effects that all groups share are those of the first."""
    rows = np.arange(len(fit.alpha)) * (not effects.shares_periods)
    return fit._replace(alpha=fit.alpha[rows], x_paths=fit.x_paths[rows])


def least_squares(
    data: Data, groups: np.ndarray, model: Model, correction: np.ndarray | None = None
) -> GroupedFit:
    """For labels (N,) from 0 to G - 1. `correction` (P,) is as for `regress`."""
    slots, n_groups = _slots(data, groups), int(groups.max()) + 1
    size = len(_sources(model.own, slots))
    correction = np.zeros(size) if correction is None else correction
    given = (data.cells, _labels(data, groups), correction.astype(data.y.dtype))
    fit = unpadded(run(_regressed, *given, model=model, slots=slots), data.n_units, n_groups, size)
    return GroupedFit(groups, fit, positions(model.own, slots)[:n_groups])


def _regressed(
    cells: Cells, groups: Array, correction: Array, model: Model, slots: int
) -> Regression:
    cells = _interacted(cells, groups, model, slots)
    fit = cells.regress(groups, slots, model.effects, design=LeastNorm, correction=correction)
    return _with_shared_paths(fit, model.effects)


def within_groups(data: Data, plain: GroupedFit, effects: Effects) -> np.ndarray:
    """(N, T, K + 1): the regressors less the `effects`, then the residuals; all whitened."""
    z = np.dstack([data.x, padded(plain.fit.errors, len(data.y))])
    return absorbed_columns(data._replace(factors=()), plain.groups, effects, z)[0]


def softly(data: Data, hard: GroupedFit, chances: np.ndarray, model: Model) -> GroupedFit:
    """With each unit in each group by its `chances` (N, G)."""
    if model.instruments:  # a correction would need the first stage's values in each other group
        copies, labels, units = soft_copies(data, hard.groups, chances)
        found = least_squares(copies, labels, model)
        return GroupedFit(hard.groups, by_unit(found.fit, units), found.places)
    if hard.fit.exact:
        return hard
    return least_squares(data, hard.groups, model, softening(data, hard, chances, model.effects))


def softening(data: Data, hard: GroupedFit, chances: np.ndarray, effects: Effects) -> np.ndarray:
    """(P,): the correction to the normal equations that `softly` makes.

    Groups chosen for their slopes are further apart than the true ones, and it draws them back.
    """
    groups, fit, places, _ = hard
    gradient = np.zeros(len(fit.beta))
    for group, place in enumerate(places):
        change = chances[:, group] - (groups == group)
        units = np.flatnonzero(np.abs(change) > _DOUBTFUL)
        x, own = data.units(units)[1], groups[units]
        # From a unit's own residuals, so that absorbed effects stay as they were fitted.
        errors = fit.errors[units] + fit.alpha[own] - fit.alpha[group]
        errors += np.einsum("itk,ik->it", x, fit.beta[places[own]] - fit.beta[place])
        if effects.by_unit:
            seen = np.maximum(np.sum(~np.isnan(errors), axis=1, keepdims=True), 1)
            errors -= np.nansum(errors, axis=1, keepdims=True) / seen
        errors = np.nan_to_num(errors) * change[units, None]
        if data.weights is not None:
            errors *= np.asarray(data.weights)[units]
        gradient[place] += np.einsum("itk,it->k", np.nan_to_num(x), errors)
        gradient -= errors.sum(0) @ fit.x_paths[group]
    return gradient


def paths_for_slopes(
    data: Data, groups: np.ndarray, model: Model, kinds: Kinds, options: Options
) -> np.ndarray:
    """(N,) groups for the paths, where those that fit the outcome best would bias a slope."""
    values, settings = tuning_of(data, options)
    cells = Cells(*for_search(data, model.effects).arrays)
    given = (cells, _labels(data, groups), values._replace(n_groups=np.int32(0)))
    static = {"model": model._replace(instruments=()), "kinds": kinds}
    found = run_often(
        _paths, *given, slots=_slots(data, groups), settings=settings.after_rounds, **static
    )
    return relabel(found[: data.n_units])


def _paths(
    cells: Cells,
    groups: Array,
    values: Values,
    model: Model,
    slots: int,
    kinds: Kinds,
    settings: Settings,
) -> Array:
    kinds = _repeated(kinds, _sources(model.own, slots))
    return groups_for_slope(_interacted(cells, groups, model, slots), kinds, values, settings)


def _repeated(kinds: Kinds, sources: np.ndarray) -> Kinds:
    return Kinds._make([*(tuple(part[k] for k in sources) for part in kinds[:3]), kinds.binary])


def robustly(
    data: Data, plain: GroupedFit, model: Model, told: Told, by_cell: bool = False
) -> GroupedFit:
    """The `plain` fit, with the robust slopes in place of those of least squares."""
    groups, paths = plain.groups, plain.groups if told.paths is None else told.paths
    robust, at_slopes = run_often(
        _projected,
        data.cells,
        tuple(_labels(data, labels) for labels in (groups, paths, told.clusters)),
        model=model,
        slots=_slots(data, groups),
        max_groups=group_slots(int(max(groups.max(), paths.max())) + 1, len(data.y)),
        kinds=told.kinds,
        by_cell=by_cell,
    )
    robust = robust_without_padding(robust, data.n_units)
    fit = unpadded(at_slopes, data.n_units, len(plain.places), 0)._replace(
        beta=np.nan_to_num(robust.beta),
        influence=robust.influence.sum(1) if by_cell else robust.influence,
        x_paths=plain.fit.x_paths,
        bread=plain.fit.bread,
        identified=plain.fit.identified & np.isfinite(robust.beta),
        exact=plain.fit.exact,
    )
    return plain._replace(fit=fit, robust=robust)


def _projected(
    cells: Cells,
    labels: tuple,
    model: Model,
    slots: int,
    max_groups: int,
    kinds: Kinds,
    by_cell: bool,
) -> tuple[Robust, Regression]:
    """With the effects and residuals at its slopes."""
    (groups, paths, clusters), n_exogenous = labels, len(model.own) - model.n_endogenous
    cells, terms = _interacted(cells, groups, model, slots), _sources(model.own, slots)
    variables = _sources(model.instruments or model.own, slots)
    excluded = variables[variables >= n_exogenous] + model.n_endogenous
    kinds = _repeated(kinds, np.concatenate([terms, excluded]))
    given = (max_groups, model.effects, int(np.sum(terms >= n_exogenous)), by_cell)
    robust = project_robustly(cells, paths, clusters, kinds, *given, tuple(variables.tolist()))
    if robust.instruments is not None:  # the first stage takes each one whole
        sums = excluded[:, None] == np.unique(excluded)
        robust = robust._replace(instruments=jnp.sum(robust.instruments[..., None] * sums, -2))

    left = residuals(cells.y, cells.x, jnp.nan_to_num(robust.beta))
    cells = cells._replace(y=left, x=cells.x[..., :0], instruments=None)
    fit = cells.regress(groups, max_groups, model.effects)
    return robust._replace(two_way=None), _with_shared_paths(fit, model.effects)
