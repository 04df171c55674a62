"""What a solution can be asked afterwards: other tuning values, new units, its distances."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import squareform

from tpwd_jax.core.clustering import Dendrogram, count_groups, cut
from tpwd_jax.core.paths import sweep
from tpwd_jax.device.compiling import run
from tpwd_jax.device.linalg import map_rows
from tpwd_jax.device.precision import precision
from tpwd_jax.estimator.problem import Problem, classifier
from tpwd_jax.estimator.rounds import iterate
from tpwd_jax.estimator.steps import Data, nuclear_first_step
from tpwd_jax.inference.solution import Solution, finish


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
        return _sweep(solution.clustered_problem(), solution.tree)


def standard_errors_at(solution: Solution, group_counts: list[int]) -> np.ndarray:
    """(len(group_counts), K), from a projection at each of these cuts."""
    with precision(solution.options.dtype):
        problem = solution.clustered_problem()
        fits = (problem.regress(cut(solution.tree, count)) for count in group_counts)
        return np.array([np.sqrt(np.diagonal(fit.cov)) for fit in fits])


def first_steps(solution: Solution, psis: np.ndarray) -> FirstSteps:
    options = solution.options
    with precision(options.dtype):
        data = solution.clustered_problem().data
        values = psis.astype(options.dtype)
        return run(_first_steps, data, values, tuning=options.tuning, effects=options.effects)


def refit(solution: Solution, starts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """The groups (N,), slope (K,) and threshold that follow from each preliminary slope (P, K)."""
    # A psi stands for the NNR first step, whichever the fit itself began with.
    options = replace(solution.options, first_step="nnr", psi=1.0)
    sample, outcomes = solution.sample, []
    with precision(options.dtype):
        problem = Problem(solution.panel.y, solution.panel.x, options)
        clustered = problem if sample is None else problem.subset(sample)
        for start in starts:
            rounds = iterate(clustered, start)
            groups, history = finish(problem, sample, clustered, rounds, solution.panel)
            outcomes.append((groups, history[-1].beta, rounds.history[-1].threshold))
    return outcomes


def surface(
    solution: Solution, starts: np.ndarray, thresholds: np.ndarray
) -> tuple[np.ndarray, Cuts]:
    """One round from each preliminary slope (P, K) at each threshold (C,), in P * C rows."""
    counts, rows = [], []
    with precision(solution.options.dtype):
        problem = solution.clustered_problem()
        for start in starts:
            tree = problem.dendrogram(start)
            counts.append(np.array([count_groups(tree, threshold) for threshold in thresholds]))
            rows.append([column[problem.n_units - counts[-1]] for column in _sweep(problem, tree)])
    return np.concatenate(counts), Cuts(*map(np.concatenate, zip(*rows, strict=True)))


def assign(solution: Solution, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(N,) most probable groups of new units, y (N, T) and x (N, T, K), NaN where missing."""
    model = classifier(solution.beta, solution.alpha, np.bincount(solution.groups), solution.law)
    with precision(solution.options.dtype):
        return np.asarray(Problem(y, x, solution.options).classify(model).best)


def distance_matrix(solution: Solution, units: np.ndarray) -> np.ndarray:
    """The last round's distances among `units`, positions among the clustered units.

    Only these units serve as witnesses, so for a part of them the distances can be a little lower.
    """
    with precision(solution.options.dtype):
        return squareform(solution.clustered_problem().distances(solution.tree_beta, units))


def _sweep(problem: Problem, tree: Dendrogram) -> Cuts:
    layout = tree._replace(heights=None)
    beta, ssr, identified = run(sweep, *problem.data, layout, effects=problem.options.effects)
    n_groups = np.arange(problem.n_units, 0, -1)
    n_cells = problem.n_cells
    ssr = np.where(identified, ssr, np.nan)
    fit = n_cells * np.log(np.where(ssr > 0, ssr, np.nan) / n_cells)
    bic = fit + problem.group_price * n_groups
    return Cuts(np.where(identified[:, None], beta, np.nan), ssr, bic)


def _first_steps(data: Data, psis: Array, tuning: str, effects: str) -> FirstSteps:
    def slope(psi: Array) -> tuple[Array, Any]:
        completion, _ = nuclear_first_step(data, psi, tuning, effects, penalised=True)
        rank = jnp.sum(completion.singular_values > psi)
        return completion.first_step.beta, (rank, completion.first_step.converged)

    def with_derivative(psi: Array) -> tuple[Array, ...]:
        beta, derivative, others = jax.jvp(slope, (psi,), (jnp.ones_like(psi),), has_aux=True)
        return beta, derivative, *others

    floats = data.y.size * (data.x.shape[-1] + 8)
    return FirstSteps(*map_rows(with_derivative, (psis,), floats_per_row=floats))
