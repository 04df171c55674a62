"""What a solution can be asked afterwards: other tuning values, new units, its distances."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import squareform

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, threshold_range
from tpwd_jax.core.first_step import nuclear_first_step
from tpwd_jax.core.linking import distances, link
from tpwd_jax.core.paths import sweep
from tpwd_jax.core.rounds import Cut
from tpwd_jax.device.batching import batched
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import map_rows
from tpwd_jax.device.precision import precision
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import go_by_cell, sandwich
from tpwd_jax.linear.data import Data, project, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.classification import Classifier
from tpwd_jax.mixture.membership import classifier, judge, probabilities
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.estimation import estimated
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.pilot import to_search
from tpwd_jax.models.gfe.point import estimate_from, to_cluster
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refinement import refined_probabilities
from tpwd_jax.models.gfe.specified import as_specified, at_each_cut
from tpwd_jax.panel.clusters import error_clusters


class Cuts(NamedTuple):
    """Row m is the cut after m merges. Values are NaN where the slope is not identified."""

    beta: np.ndarray  # (N, K)
    ssr: np.ndarray  # (N,)
    bic: np.ndarray  # (N,)


class FirstSteps(NamedTuple):
    """One row a psi."""

    beta: np.ndarray  # (P, K)
    derivative: np.ndarray  # (P, K), in psi
    rank: np.ndarray  # (P,), of the low-rank part
    converged: np.ndarray  # (P,)


def all_cuts(solution: Solution) -> Cuts:
    with precision(solution.options.dtype):
        return _sweep(solution.specified_data(), solution.tree, solution.options.effects)


def standard_errors_at(solution: Solution, group_counts: list[int]) -> np.ndarray:
    """(len(group_counts), K), from a projection at each of these cuts."""
    with precision(solution.options.dtype):
        data, effects = solution.specified_data(), solution.options.effects
        clusters = error_clusters(solution.panel)
        if clusters is not None and solution.sample is not None:
            clusters = clusters[solution.sample]
        cuts = [cut(solution.tree, count) for count in group_counts]
        at_cut = partial(project, data, effects=effects, by_cell=go_by_cell(clusters))
        fits = batched(at_cut, cuts, data.x.size + data.y.size)
        return np.array([np.sqrt(np.diagonal(sandwich(fit, clusters))) for fit in fits])


def row_of_path(solution: Solution, n_groups: int) -> Cut:
    low, high = threshold_range(solution.tree, n_groups)
    return Cut(float((low + high) / 2), n_groups)


def refitted_errors(solution: Solution, fits: list[tuple[Options, Cut | None]]) -> np.ndarray:
    """(len(fits), K): the standard errors of whole fits of the panel; NaN where one is refused."""

    def errors(given: tuple[Options, Cut | None]) -> np.ndarray:
        try:
            return estimated(solution.panel, *given).covariance.std_errors
        except TPWDError:
            return np.full(len(solution.beta), np.nan)

    return np.array(batched(errors, fits, len(solution.tree.order) ** 2))


def first_steps(solution: Solution, psis: np.ndarray) -> FirstSteps:
    options = solution.options
    if solution.first_stage:
        raise TPWDError(
            "With instruments the first step is a ratio of several fits, and has no path over psi. "
            "Fit with each psi that you want to compare, or use the path over the threshold."
        )
    with precision(options.dtype):
        data = solution.clustered_data()
        values = psis.astype(options.dtype)
        return run(
            _first_steps, *data.arrays, values, tuning=options.tuning, effects=options.effects
        )


def refit(solution: Solution, starts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """The groups (N,), slope (K,) and threshold that follow from each preliminary slope (P, K)."""
    # A psi stands for the NNR first step, whichever the fit itself began with.
    options = replace(solution.options, first_step="nnr", psi=1.0)
    panel = solution.panel
    with precision(options.dtype):
        full = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
        data = to_search(full, options)
        clustered = to_cluster(data, solution.sample, options)

        def outcome(start: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            found = estimate_from(start, data, clustered, panel.lagged_outcome, options)
            found = as_specified(full, data, found, options)
            return found.groups, found.fit.beta, found.rounds.history[-1].threshold

        return batched(outcome, list(starts), len(clustered.data.y) ** 2)


def surface(
    solution: Solution, starts: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, Cuts]:
    """One round from each preliminary slope (P, K) at each threshold (C,), in P * C rows."""
    with precision(solution.options.dtype):
        full, data, options = solution.specified_data(), solution.clustered_data(), solution.options

        def row(start: np.ndarray) -> list[np.ndarray]:
            tree = link(data, start, options).tree
            counts = np.array([count_groups(tree, threshold) for threshold in thresholds])
            cuts = _sweep(full, tree, options.effects)
            return [counts, *(column[data.n_units - counts] for column in cuts)]

        rows = batched(row, list(starts), len(data.y) ** 2)
    counts, *columns = map(np.concatenate, zip(*rows, strict=True))
    return counts, Cuts(*columns)


def assign(solution: Solution, data: Data) -> np.ndarray:
    """(N,) most probable groups of new units."""
    return judge(data, _classifier(solution), solution.options.effects).best


def _classifier(solution: Solution) -> Classifier:
    return classifier(solution.beta, solution.alpha, np.bincount(solution.groups), solution.noise)


def group_probabilities(solution: Solution) -> np.ndarray:
    """(N, G): the probabilities behind the diagnostics."""
    if solution.soft_probabilities is not None:
        return solution.soft_probabilities
    panel, options, groups = solution.panel, solution.options, solution.groups
    with precision(options.dtype):
        y, specification = panel.y, panel.specification._replace(weights=None, factors=())
        if panel.specification.factors:  # the outcome less the absorbed effects
            y = panel.x @ solution.beta + solution.alpha[groups] + solution.residuals + 0 * y
        data = to_device(y, panel.x, options.dtype, 0, specification)
        if options.refine and solution.sample is None:
            given = (groups, solution.beta, solution.noise, panel.lagged_outcome, options.effects)
            if (chances := refined_probabilities(data, *given)) is not None:
                return chances
        return probabilities(data, _classifier(solution), options.effects)


def distance_matrix(solution: Solution, units: np.ndarray) -> np.ndarray:
    """The last round's distances among `units`, positions among the clustered units.

    Only these units serve as witnesses, so for a part of them the distances can be a little lower.
    """
    with precision(solution.options.dtype):
        data = solution.clustered_data()
        return squareform(distances(data, solution.tree_beta, solution.options, units)[0])


def _sweep(data: Data, tree: Dendrogram, effects: Effects) -> Cuts:
    # Padding joins by merges of empty runs, which add nothing.
    merges = (padded(bounds, len(data.y) - 1) for bounds in (tree.start, tree.middle, tree.end))
    layout = Dendrogram._make([padded(tree.order, len(data.y)), *merges, None])
    if data.specification.is_plain:
        found = run(sweep, *data.arrays, layout, effects=effects)
    else:
        found = at_each_cut(data, tree, effects)
    beta, ssr, identified = (values[: data.n_units] for values in found)
    n_groups, n_cells = np.arange(data.n_units, 0, -1), data.n_cells
    ssr = np.where(identified, ssr, np.nan)
    fit = n_cells * np.log(np.where(ssr > 0, ssr, np.nan) / n_cells)
    bic = fit + group_price(data, effects) * n_groups
    return Cuts(np.where(identified[:, None], beta, np.nan), ssr, bic)


def _first_steps(
    y: Array, x: Array, observed: Array, psis: Array, tuning: str, effects: Effects
) -> FirstSteps:
    def slope(psi: Array) -> tuple[Array, Any]:
        completion = nuclear_first_step(y, x, observed, psi, tuning, effects, by_rule=False)[0]
        rank = jnp.sum(completion.singular_values > psi)
        return completion.first_step.beta, (rank, completion.first_step.converged)

    def with_derivative(psi: Array) -> tuple[Array, ...]:
        beta, derivative, others = jax.jvp(slope, (psi,), (jnp.ones_like(psi),), has_aux=True)
        return beta, derivative, *others

    floats = y.size * (x.shape[-1] + 8)
    return FirstSteps(*map_rows(with_derivative, (psis,), floats_per_row=floats))
