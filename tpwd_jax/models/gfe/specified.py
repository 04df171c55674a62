"""From the groups that the search found to the regression that the user specified (ours)."""

from dataclasses import replace

import numpy as np

from tpwd_jax.core.clustering import Dendrogram, cut
from tpwd_jax.core.paths import Sweep
from tpwd_jax.device.buckets import padded
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.linear.data import Data, project, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.nesting import conditioned, nests_in
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.membership import classifier, error_model, probabilities
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.panel.data import Panel

_LEAST_CHANCE = 1e-4  # of a group, from which a unit counts in it
MOST_CUTS = 128  # as many as one compiled regression has room for


def folded(panel: Panel, options: Options) -> tuple[Panel, Options]:
    """Absorbed unit and period effects are the model's own kinds, for which all is exact."""
    if not panel.specification.factors:
        return panel, options
    effects, others, seen = options.effects, [], panel.observed
    units, periods = np.nonzero(seen)
    for factor in conditioned(panel.specification.factors, seen, effects.by_unit):
        codes, has_level = factor.codes[seen], bool((factor.variables[seen][:, 0] == 1).all())
        by_unit, by_period = (
            has_level and nests_in(codes, keys) and nests_in(keys, codes)
            for keys in (units, periods)
        )
        if by_unit and effects.has_paths:
            effects = Effects.GROUP_TIME_UNIT
        elif by_unit and effects.by_group:
            raise TPWDError(
                'Absorbed unit effects leave nothing to effects="group". Remove one of the two.'
            )
        elif by_period and not effects.by_group:
            effects = Effects.TIME_UNIT
        if factor.variables.shape[-1] > 1 or not (by_unit or (by_period and effects.by_period)):
            others.append(factor)
    specification = panel.specification._replace(factors=tuple(others))
    return replace(panel, specification=specification), replace(options, effects=effects)


def softly_specified(
    full: Data,
    searched: Data,
    groups: np.ndarray,
    fit: Regression,
    chances: np.ndarray | None,
    options: Options,
) -> tuple[Regression, np.ndarray]:
    """The soft slope that the `full` data give, and its chances, from the `searched` data's fit."""
    if chances is None:
        noise = error_model(fit.errors, searched.observed, groups, options)
        model = classifier(fit.beta, fit.alpha, np.bincount(groups), noise)
        chances = probabilities(searched, model, options.effects)
    copies, labels, units = soft_copies(full, groups, chances)
    return by_unit(project(copies, labels, options.effects), units), chances


def soft_copies(
    data: Data, groups: np.ndarray, chances: np.ndarray
) -> tuple[Data, np.ndarray, np.ndarray]:
    """A copy of each unit in each group, weighted by its `chances` (N, G).

    Also each copy's group and unit. The first N are the units in their own `groups`.
    """
    others = (chances > _LEAST_CHANCE) & (np.arange(chances.shape[1]) != groups[:, None])
    units, labels = map(np.append, (np.arange(len(groups)), groups), np.nonzero(others))
    (y, x), specification = data.units(units), data.specification.units(units)
    weights = np.ones(y.shape) if specification.weights is None else specification.weights
    weights = weights * np.maximum(chances[units, labels], _LEAST_CHANCE)[:, None]
    return to_device(y, x, y.dtype.name, 0, specification._replace(weights=weights)), labels, units


def by_unit(fit: Regression, units: np.ndarray) -> Regression:
    """The `fit` of `soft_copies`, for the units that they are copies of."""
    influence = cluster_sums(fit.influence, units)
    return fit._replace(influence=influence, errors=fit.errors[: len(influence)])


def at_each_cut(data: Data, tree: Dendrogram, effects: Effects) -> Sweep:
    """`sweep`, by a regression a cut. The cuts into more than `MOST_CUTS` groups are left NaN."""
    counts = range(1, min(data.n_units, MOST_CUTS) + 1)

    def row(count: int) -> tuple[np.ndarray, float, bool]:
        try:
            fit = project(data, cut(tree, count), effects)
        except TPWDError:  # so many groups are all but collinear with the absorbed effects
            return np.full(data.n_terms, np.nan), np.nan, False
        return fit.beta, fit.ssr, fit.identified.all()

    columns = zip(*map(row, counts), strict=True)
    return Sweep._make(padded(np.array(column), data.n_units)[::-1] for column in columns)
