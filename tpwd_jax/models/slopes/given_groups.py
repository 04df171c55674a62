"""The slopes given the groups: by least squares, softened, or by the robust projection.

Each regressor whose slope differs is multiplied by the groups' dummies. The robust projection first
cleans it of its factors among all units. Slots for groups that are unused have columns of zeros.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.robust.groups import groups_for_slope
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import Robust, project_robustly
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import SMALL_CELLS, run, run_often
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.data import (
    Cells,
    Data,
    absorbed_columns,
    for_search,
    group_slots,
    project,
    unpadded,
)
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
    clusters: np.ndarray | None = None  # (N,)

    def units(self, chosen: np.ndarray) -> "Told":
        return Told(self.kinds, *(None if a is None else relabel(a[chosen]) for a in self[1:]))


def _slots(data: Data, groups: np.ndarray) -> int:
    """Each slot has columns of its own, so there are spare ones only where compiling is dearer."""
    last = int(groups.max())
    return max(1 << last.bit_length(), FEW_SLOTS) if data.y.size <= SMALL_CELLS else last + 1


def _sources(own: tuple[bool, ...], slots: int) -> np.ndarray:
    """(P,): the variable behind each column."""
    return np.repeat(np.arange(len(own)), np.where(own, slots, 1))


def _interacted(data: Data, groups: np.ndarray, model: Model) -> Cells:
    slots, labels = _slots(data, groups), data.labels(groups)

    def spread(columns: AnyArray, own: tuple[bool, ...]) -> AnyArray:
        if columns is None or not any(own):
            return columns
        sources = _sources(own, slots)
        applies = positions(own, slots)[:, sources] == np.arange(len(sources))
        return np.asarray(columns)[..., sources] * applies[labels, None]

    instruments = spread(data.instruments, model.instruments)
    return data.cells._replace(x=spread(data.x, model.own), instruments=instruments)


def least_squares(
    data: Data, groups: np.ndarray, model: Model, correction: np.ndarray | None = None
) -> GroupedFit:
    """For labels (N,) from 0 to G - 1. `correction` (P,) is as for `regress`."""
    cells, slots = _interacted(data, groups, model), _slots(data, groups)
    n_groups = int(groups.max()) + 1
    correction = np.zeros(cells.x.shape[-1]) if correction is None else correction
    given = (cells, data.labels(groups), correction.astype(data.y.dtype))
    fit = run(_regressed, *given, slots=slots, effects=model.effects)
    fit = unpadded(fit, data.n_units, n_groups, len(correction))
    rows = np.arange(n_groups) * model.effects.by_group  # shared effects are the first group's
    fit = fit._replace(alpha=fit.alpha[rows], x_paths=fit.x_paths[rows])
    return GroupedFit(groups, fit, positions(model.own, slots)[:n_groups])


def _regressed(
    cells: Cells, groups: Array, correction: Array, slots: int, effects: Effects
) -> Regression:
    return cells.regress(groups, slots, effects, design=LeastNorm, correction=correction)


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


def told_for(data: Data, groups: np.ndarray, model: Model, kinds: Kinds, options: Options) -> Told:
    """Paths are sought anew where the `groups` that fit the outcome best would bias a slope."""
    if options.groups or not (model.effects.by_group and kinds.mislead_the_search):
        # As for a binary outcome, no search has followed the slope, so the errors allow for none.
        return Told(kinds._replace(binary=True), None if model.effects.by_group else 0 * groups)
    values, settings = tuning_of(data, options)
    cells = Cells(*_interacted(for_search(data, model.effects), groups, model)[:3])
    given = (cells, values._replace(n_groups=np.int32(0)))
    repeated = _repeated(kinds, _sources(model.own, _slots(data, groups)))
    paths = run_often(groups_for_slope, *given, kinds=repeated, settings=settings.after_rounds)
    return Told(kinds, relabel(paths[: data.n_units]))


def _repeated(kinds: Kinds, sources: np.ndarray) -> Kinds:
    return Kinds._make([*(tuple(part[k] for k in sources) for part in kinds[:3]), kinds.binary])


def robustly(
    data: Data, plain: GroupedFit, model: Model, told: Told, by_cell: bool = False
) -> GroupedFit:
    """The `plain` fit, with the robust slopes in place of those of least squares."""
    groups, paths = plain.groups, plain.groups if told.paths is None else told.paths
    cells, slots = _interacted(data, groups, model), _slots(data, groups)
    terms, variables = _sources(model.own, slots), _sources(model.instruments or model.own, slots)
    n_exogenous = len(model.own) - model.n_endogenous
    excluded = variables[variables >= n_exogenous] + model.n_endogenous
    robust = run_often(
        project_robustly,
        cells,
        *map(data.labels, (paths, told.clusters)),
        kinds=_repeated(told.kinds, np.concatenate([terms, excluded])),
        max_groups=group_slots(int(paths.max()) + 1, len(data.y)),
        effects=model.effects,
        n_endogenous=int(np.sum(terms >= n_exogenous)),
        by_cell=by_cell,
        variables=tuple(variables.tolist()),
    )
    robust = robust_without_padding(robust, data.n_units)
    if model.instruments:  # the first stage takes each one whole
        sums = excluded[:, None] == np.unique(excluded)
        robust = robust._replace(instruments=robust.instruments @ sums)

    beta, y, x = np.nan_to_num(robust.beta), np.asarray(data.y), np.asarray(cells.x)
    left = data._replace(y=y - x @ beta, x=x[..., :0], instruments=None)
    rest = project(left, groups * model.effects.by_group, model.effects)
    fit = plain.fit._replace(
        beta=beta,
        influence=robust.influence.sum(1) if by_cell else robust.influence,
        alpha=np.broadcast_to(rest.alpha, plain.fit.alpha.shape),
        errors=rest.errors,
        ssr=rest.ssr,
        identified=plain.fit.identified & np.isfinite(robust.beta),
    )
    return plain._replace(fit=fit, robust=robust)
