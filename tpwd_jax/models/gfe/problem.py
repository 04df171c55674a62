"""A panel as the estimator takes it: its arrays for each step, and what its variables are."""

from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.core.robust.kinds import Kinds, kinds_of
from tpwd_jax.linear.data import Data
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.pilot import to_search
from tpwd_jax.models.gfe.search import Cut
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.options import SOFT

_UNITS_FOR_LAGS = 1000  # a lag shows in any few units
_VALUES_FOR_KINDS = 2**21


class Problem(NamedTuple):
    options: Options
    full: Data
    searched: Data  # as `to_search` gives it
    sample: np.ndarray | None  # the positions of the units to cluster; None for all
    clustered: Data
    has_lag: bool
    kinds: Any = None  # the `Kinds`, if the projection is the robust one
    clusters: np.ndarray | None = None  # (N,)
    by_cell: bool = False  # whether the errors' clusters part a unit's periods
    at: Cut | None = None  # where to cut the last dendrogram

    @property
    def is_soft(self) -> bool:
        """Without a slope there is no bias for the soft one to remove."""
        return self.options.refine == SOFT and self.full.n_terms > 0

    @property
    def is_staged(self) -> bool:
        """Whether steps on the host follow `core.fit`'s."""
        return self.sample is not None or self.is_soft

    @property
    def on_device(self) -> "Problem":
        """The part that is `core.fit`'s: with stages, least squares on the clustered units."""
        some = self.clustered
        plain = Problem(self.options, some, some, None, some, self.has_lag, at=self.at)
        return plain if self.is_staged else self


def problem_of(
    full: Data,
    options: Options,
    has_lag: bool,
    clusters: np.ndarray | None = None,
    by_cell: bool = False,
    at: Cut | None = None,
    is_ranked: bool = False,
) -> Problem:
    """`is_ranked` is as for `draw_sample`."""
    searched = to_search(full, options)
    sample = draw_sample(searched, options, is_ranked)
    clustered = searched if sample is None else searched.take(sample)
    kinds = kinds_in(full) if options.is_robust and full.n_terms else None
    has_lag = has_lag or bool(kinds and any(kinds.lags))
    return Problem(
        options, full, searched, sample, clustered, has_lag, kinds, clusters, by_cell, at
    )


def kinds_in(data: Data) -> Kinds:
    """From evenly spaced units, where they are very many."""
    some = slice(0, data.n_units, max(data.x.size // _VALUES_FOR_KINDS, 1))
    y, x, observed = (np.asarray(values)[some] for values in data.arrays)
    if n_endogenous := data.specification.n_endogenous:
        x = np.dstack([x, np.asarray(data.instruments)[some, :, data.n_terms - n_endogenous :]])
    return kinds_of(y, x, np.broadcast_to(observed, y.shape), -(-len(y) // _UNITS_FOR_LAGS))
