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
from tpwd_jax.core.linkage import without_padding
from tpwd_jax.core.linking import distances, link_on_host
from tpwd_jax.core.paths import sweep
from tpwd_jax.core.settings import Settings
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import map_rows
from tpwd_jax.device.precision import precision
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import go_by_cell, sandwich
from tpwd_jax.linear.data import Cells, Data, project, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.assignment import informed_posteriors
from tpwd_jax.mixture.membership import Classifier, classifier, judge, probabilities
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.estimation import estimated_all
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import estimate_all
from tpwd_jax.models.gfe.problem import problem_of
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.search import Cut, tuning_of
from tpwd_jax.models.gfe.soft import mixture_of
from tpwd_jax.models.gfe.specified import at_each_cut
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
        fits = map(at_cut, cuts)
        return np.array([np.sqrt(np.diagonal(sandwich(fit, clusters))) for fit in fits])


def row_of_path(solution: Solution, n_groups: int) -> Cut:
    low, high = threshold_range(solution.tree, n_groups)
    return Cut(float((low + high) / 2), n_groups)


def refitted_errors(solution: Solution, fits: list[tuple[Options, Cut | None]]) -> np.ndarray:
    """(len(fits), K): the standard errors of whole fits of the panel; NaN where one is refused."""
    with precision(solution.options.dtype):
        found = estimated_all([(solution.panel, *given) for given in fits])
    lost = np.full(len(solution.beta), np.nan)
    return np.array([lost if isinstance(f, TPWDError) else f.covariance.std_errors for f in found])


def first_steps(solution: Solution, psis: np.ndarray) -> FirstSteps:
    options = solution.options
    if solution.first_stage:
        raise TPWDError(
            "With instruments the first step is a ratio of several fits, and has no path over psi. "
            "Fit with each psi that you want to compare, or use the path over the threshold."
        )
    with precision(options.dtype):
        data = solution.clustered_data()
        settings = tuning_of(data, replace(options, first_step="nnr", psi=1.0))[1]
        return run(_first_steps, data.cells, psis.astype(options.dtype), settings=settings)


def refit(solution: Solution, psis: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """The groups (N,), least squares slope (K,) and threshold that follow from each psi."""
    # A psi stands for the NNR first step, whichever the fit itself began with.
    panel, options = solution.panel, replace(solution.options.least_squares, first_step="nnr")
    with precision(options.dtype):
        full = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
        problem = problem_of(full, options, panel.lagged_outcome)
        found = estimate_all([problem._replace(options=replace(options, psi=psi)) for psi in psis])
    return [(each.groups, each.fit.beta, float(each.found.partition.threshold)) for each in found]


def surface(
    solution: Solution, starts: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, Cuts]:
    """One round from each preliminary slope (P, K) at each threshold (C,), in P * C rows."""
    with precision(solution.options.dtype):
        full, data, options = solution.specified_data(), solution.clustered_data(), solution.options

        def row(start: np.ndarray) -> list[np.ndarray]:
            tree = without_padding(
                link_on_host(data, start, *tuning_of(data, options)).tree, data.n_units
            )
            counts = np.array([count_groups(tree, threshold) for threshold in thresholds])
            cuts = _sweep(full, tree, options.effects)
            return [counts, *(column[data.n_units - counts] for column in cuts)]

        rows = [*map(row, starts)]
    counts, *columns = map(np.concatenate, zip(*rows, strict=True))
    return counts, Cuts(*columns)


def assign(solution: Solution, data: Data) -> np.ndarray:
    """(N,) most probable groups of new units."""
    return judge(data, _classifier(solution), solution.options.effects).best


def _classifier(solution: Solution) -> Classifier:
    return classifier(solution.beta, solution.alpha, np.bincount(solution.groups), solution.noise)


def group_probabilities(solution: Solution) -> np.ndarray:
    """(N, G): the probabilities behind the diagnostics."""
    for chances in (solution.soft_probabilities, solution.chances):
        if chances is not None:
            return chances
    panel, options, groups = solution.panel, solution.options, solution.groups
    with precision(options.dtype):
        y, specification = panel.y, panel.specification._replace(weights=None, factors=())
        if panel.specification.factors:  # the outcome less the absorbed effects
            y = panel.x @ solution.beta + solution.alpha[groups] + solution.residuals + 0 * y
        data, effects = to_device(y, panel.x, options.dtype, 0, specification), options.effects
        is_informed = panel.terms and not panel.lagged_outcome and data.instruments is None
        if options.refine and solution.sample is None and is_informed:
            z, mixture, _ = mixture_of(data, groups, solution.beta, solution.noise, effects)
            given = (z, data.observed, mixture, np.zeros((), z.dtype))
            return run(informed_posteriors, *given, effects=effects)[: len(y), : groups.max() + 1]
        return probabilities(data, _classifier(solution), effects)


def distance_matrix(solution: Solution, units: np.ndarray) -> np.ndarray:
    """The last round's distances among `units`, positions among the clustered units.

    Only these units serve as witnesses, so for a part of them the distances can be a little lower.
    """
    with precision(solution.options.dtype):
        data = solution.clustered_data()
        return squareform(
            distances(data, solution.tree_beta, *tuning_of(data, solution.options), units)[0]
        )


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


def _first_steps(cells: Cells, psis: Array, settings: Settings) -> FirstSteps:
    def slope(psi: Array) -> tuple[Array, Any]:
        first, completion = nuclear_first_step(cells, psi, settings)
        return first.beta, (jnp.sum(completion.singular_values > psi), first.converged)

    def with_derivative(psi: Array) -> tuple[Array, ...]:
        beta, derivative, others = jax.jvp(slope, (psi,), (jnp.ones_like(psi),), has_aux=True)
        return beta, derivative, *others

    floats = cells.y.size * (cells.x.shape[-1] + 8)
    return FirstSteps(*map_rows(with_derivative, (psis,), floats_per_row=floats))
