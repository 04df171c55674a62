"""The robust projection from the host: what it is told, its blocks of units, and its record."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.estimator import robust_slope
from tpwd_jax.core.robust.kinds import Kinds, kinds_of
from tpwd_jax.core.robust.projection import BASES, TREND, Robust
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.covariance import Covariance, count_clusters, covariance_of, without_zeros
from tpwd_jax.linear.data import Data, group_slots, require_absorbed
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import ranking, unit_keys
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.search import tuning_of

_UNITS_FOR_LAGS = 1000  # a lag shows in any few units
_VALUES_FOR_KINDS = _VALUES_IN_BLOCK = 2**21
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


def kinds_in(data: Data) -> Kinds:
    """From evenly spaced units, where they are very many."""
    some = slice(0, data.n_units, max(data.x.size // _VALUES_FOR_KINDS, 1))
    y, x, observed = (np.asarray(values)[some] for values in data.arrays)
    if n_endogenous := data.specification.n_endogenous:
        x = np.dstack([x, np.asarray(data.instruments)[some, :, data.n_terms - n_endogenous :]])
    return kinds_of(y, x, np.broadcast_to(observed, y.shape), -(-len(y) // _UNITS_FOR_LAGS))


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


def robust_in_blocks(
    full: Data,
    searched: Data,
    groups: np.ndarray,
    errors: np.ndarray,
    clusters: np.ndarray | None,
    kinds: Kinds,
    options: Options,
    by_cell: bool,
) -> Robust:
    """Very many units are dealt into blocks by their `errors`, and the blocks' slopes pooled."""
    values, settings = tuning_of(searched, options)
    static = {"kinds": kinds, "settings": settings.after_rounds, "by_cell": by_cell}

    def one(full: Data, searched: Data, groups: np.ndarray) -> Robust:
        labels = (a if a is None else padded(a, len(full.y), np.int32) for a in (groups, clusters))
        slots = group_slots(int(groups.max()) + 1, len(full.y))
        found = run_loop(
            robust_slope, full.cells, searched.cells, *labels, values, max_groups=slots, **static
        )
        return robust_without_padding(found, full.n_units)

    size = max(_VALUES_IN_BLOCK // (full.n_periods * (full.n_terms + 1)), _LEAST_BLOCK)
    n_blocks = full.n_units // size
    if (
        n_blocks < 2
        or by_cell
        or clusters is not None
        or full.factors
        or full.instruments is not None
    ):
        return one(full, searched, groups)
    # Where the blocks differ by a unit, padding lets them share a program.
    order, rows = ranking(unit_keys(errors)), -(-full.n_units // n_blocks)
    blocks = [np.sort(order[first::n_blocks]) for first in range(n_blocks)]

    def of_block(units: np.ndarray) -> Robust:
        some = full.take(units, rows)
        return one(some, some._replace(weights=None), groups[units])

    parts = list(concurrently(of_block, blocks))
    whole = Robust._make(map(list, zip(*parts, strict=True)))
    if not np.isfinite(whole.beta).all():  # as with a dummy that is on in a few units
        return one(full, searched, groups)
    influence = np.empty((full.n_units, full.n_terms), parts[0].beta.dtype)
    influence[np.concatenate(blocks)] = np.concatenate(whole.influence) / n_blocks
    return parts[0]._replace(
        beta=np.mean(whole.beta, 0),
        influence=influence,
        hidden=np.mean(whole.hidden, 0) / n_blocks,
        df=np.sum(whole.df, 0),
        bases=np.max(whole.bases, 0),
        two_way=np.mean(whole.two_way, 0),
    )
