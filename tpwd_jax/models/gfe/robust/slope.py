"""The robust projection from the host: what it is told, its blocks of units, and its record."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.estimator import robust_slope
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import BASES, TREND, Robust
from tpwd_jax.device.compiler_options import Effort
from tpwd_jax.device.compiling import Call
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.covariance import Covariance, count_clusters, covariance_of, without_zeros
from tpwd_jax.linear.data import Data, group_slots, require_absorbed
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.models.gfe.problem import Problem
from tpwd_jax.models.gfe.search import tuning_of

_VALUES_IN_BLOCK = 2**21
_LEAST_BLOCK = 2**14


class Basis(NamedTuple):
    """What the robust slope rests on."""

    terms: tuple[str, ...]  # (K,), from `BASES`
    n_factors: int
    n_groups: int
    own_groups: bool  # whether they were sought for the slope alone

    @classmethod
    def of(cls, robust: Robust, kinds: Kinds) -> "Basis":
        counts = int(robust.n_factors), int(robust.n_groups)
        return cls((*(BASES[b] for b in robust.bases),), *counts, bool(kinds.mislead_the_search))


def robust_without_padding(robust: Robust, n_units: int) -> Robust:
    require_absorbed(robust.converged)
    instruments = None if robust.instruments is None else robust.instruments[:n_units]
    return robust._replace(influence=robust.influence[:n_units], instruments=instruments)


def as_instrumented(data: Data, robust: Robust | None) -> Data:
    """With the instruments as the slope uses them: under the robust projection, their noise."""
    if not robust or data.instruments is None:
        return data
    z = np.array(data.instruments)
    z[: data.n_units, :, -robust.instruments.shape[-1] :] = robust.instruments
    return data._replace(instruments=z)


def rests_on_groups(robust: Robust) -> np.ndarray:
    """(K,): the terms whose sandwich is too small, as that of least squares on found groups is."""
    return robust.bases >= TREND


def robust_covariance(robust: Robust, fit: Regression, clusters: np.ndarray | None) -> Covariance:
    """`clusters` are as for `covariance_of`."""
    cov = covariance_of(robust.influence, clusters) + robust.hidden
    n_clusters = count_clusters(clusters, len(robust.influence))
    df = np.minimum(robust.df, n_clusters - 1.0)
    return Covariance(without_zeros(cov, np.zeros_like(robust.beta), bool(fit.exact)), df)


def prepare_blocks(problem: Problem) -> None:
    """Start to compile the program of `robust_in_blocks`, for the few groups that are usual."""
    n_units, n_blocks = problem.full.n_units, _count_blocks(problem)
    units = np.arange(n_units // n_blocks) if n_blocks > 1 else None
    _call(problem, np.zeros(n_units, np.int32), units).prepare(Effort.LEAN)


def robust_in_blocks(problem: Problem, groups: np.ndarray, errors: np.ndarray) -> Robust:
    """Very many units are dealt into blocks by their `errors`, and the blocks' slopes pooled."""

    def of_block(units: np.ndarray | None) -> Robust:
        found = _call(problem, groups, units).run(Effort.LEAN)
        return robust_without_padding(found, len(groups if units is None else units))

    if (n_blocks := _count_blocks(problem)) == 1:
        return of_block(None)
    order = ranking(unit_keys(errors))
    blocks = [np.sort(order[first::n_blocks]) for first in range(n_blocks)]
    parts = list(concurrently(of_block, blocks))
    whole = Robust._make(map(list, zip(*parts, strict=True)))
    if not np.isfinite(whole.beta).all():  # as with a dummy that is on in a few units
        return of_block(None)
    influence = np.empty((len(groups), problem.full.n_terms), parts[0].beta.dtype)
    influence[np.concatenate(blocks)] = np.concatenate(whole.influence) / n_blocks
    return parts[0]._replace(
        beta=np.mean(whole.beta, 0),
        influence=influence,
        hidden=np.mean(whole.hidden, 0) / n_blocks,
        df=np.sum(whole.df, 0),
        bases=np.max(whole.bases, 0),
        two_way=np.mean(whole.two_way, 0),
    )


def _count_blocks(problem: Problem) -> int:
    full = problem.full
    ties_units = problem.by_cell or problem.clusters is not None or full.factors
    if ties_units or full.instruments is not None:
        return 1
    size = max(_VALUES_IN_BLOCK // (full.n_periods * (full.n_terms + 1)), _LEAST_BLOCK)
    return max(full.n_units // size, 1)


def _call(problem: Problem, groups: np.ndarray, units: np.ndarray | None) -> Call:
    """On a block's `units`, or on all."""
    options, full, searched = problem[:3]
    values, settings = tuning_of(searched, options)
    n_groups = int(groups.max()) + 1
    if units is not None:
        # Where the blocks differ by a unit, padding lets them share a program.
        full, groups = full.take(units, -(-full.n_units // _count_blocks(problem))), groups[units]
        searched = full._replace(weights=None)
    labels = (full.labels(codes) for codes in (groups, problem.clusters))
    static = {"kinds": problem.kinds, "settings": settings.after_rounds, "by_cell": problem.by_cell}
    static["max_groups"] = group_slots(n_groups, len(full.y))
    return Call(robust_slope, (full.cells, searched.cells, *labels, values), static)
