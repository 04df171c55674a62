"""What a solution can be asked afterwards: other tuning values, new units, its distances."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import squareform

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut
from tpwd_jax.core.first_step import nuclear_first_step
from tpwd_jax.core.linking import distances, link
from tpwd_jax.core.paths import sweep
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import map_rows
from tpwd_jax.device.precision import precision
from tpwd_jax.linear.covariance import sandwich
from tpwd_jax.linear.data import Data, project, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.classification import Classifier
from tpwd_jax.mixture.membership import classifier, judge, probabilities
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.point import estimate_from, to_cluster
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refinement import refined_probabilities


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
        return _sweep(solution.clustered_data(), solution.tree, solution.options.effects)


def standard_errors_at(solution: Solution, group_counts: list[int]) -> np.ndarray:
    """(len(group_counts), K), from a projection at each of these cuts."""
    with precision(solution.options.dtype):
        data, effects = solution.clustered_data(), solution.options.effects
        clusters = solution.clusters
        if clusters is not None and solution.sample is not None:
            clusters = clusters[solution.sample]
        fits = (project(data, cut(solution.tree, count), effects) for count in group_counts)
        return np.array([np.sqrt(np.diagonal(sandwich(fit, clusters))) for fit in fits])


def first_steps(solution: Solution, psis: np.ndarray) -> FirstSteps:
    options = solution.options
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
    panel, outcomes = solution.panel, []
    with precision(options.dtype):
        data = to_device(panel.y, panel.x, options.dtype)
        clustered = to_cluster(data, solution.sample, options)
        for start in starts:
            found = estimate_from(start, data, clustered, panel.lagged_outcome, options)
            outcomes.append((found.groups, found.fit.beta, found.rounds.history[-1].threshold))
    return outcomes


def surface(
    solution: Solution, starts: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, Cuts]:
    """One round from each preliminary slope (P, K) at each threshold (C,), in P * C rows."""
    counts, rows = [], []
    with precision(solution.options.dtype):
        data, options = solution.clustered_data(), solution.options
        for start in starts:
            tree = link(data, start, options).tree
            counts.append(np.array([count_groups(tree, threshold) for threshold in thresholds]))
            cuts = _sweep(data, tree, options.effects)
            rows.append([column[data.n_units - counts[-1]] for column in cuts])
    return np.concatenate(counts), Cuts(*map(np.concatenate, zip(*rows, strict=True)))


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
            y = panel.x @ solution.beta + solution.alpha[groups] + solution.errors + 0 * y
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
    found = run(sweep, *data.arrays, layout, effects=effects)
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
        completion, _ = nuclear_first_step(y, x, observed, psi, tuning, effects, by_rule=False)
        rank = jnp.sum(completion.singular_values > psi)
        return completion.first_step.beta, (rank, completion.first_step.converged)

    def with_derivative(psi: Array) -> tuple[Array, ...]:
        beta, derivative, others = jax.jvp(slope, (psi,), (jnp.ones_like(psi),), has_aux=True)
        return beta, derivative, *others

    floats = y.size * (x.shape[-1] + 8)
    return FirstSteps(*map_rows(with_derivative, (psis,), floats_per_row=floats))
