"""What a fit of a panel's groups holds, as plain NumPy values."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tpwd_jax.core.clustering import Dendrogram
from tpwd_jax.device.streaming import is_streamed
from tpwd_jax.inference.instruments import FirstStage
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.data import Data, to_device
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.models.gfe.diagnostics import Diagnostics
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.pilot import to_search
from tpwd_jax.models.gfe.refits import Splits
from tpwd_jax.models.gfe.robust.slope import Basis
from tpwd_jax.models.gfe.search import Round, Start
from tpwd_jax.panel import Panel


class GroupingTest(NamedTuple):
    statistic: float  # Wald's
    df: int  # the terms that are compared
    pvalue: float


class Comparison(NamedTuple):
    """The robust slope, to set beside least squares. NaN for a term that it lacks."""

    beta: np.ndarray  # (K,)
    cov: np.ndarray  # (K, K)
    df: np.ndarray  # (K,)
    n_factors: int
    two_way: np.ndarray  # (K,): the slope with unit and period effects alone
    test: GroupingTest | None = None
    n_units: int | None = None  # that it rests on; None if on all

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov, self.df)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """What does not depend on how the groups were found."""

    panel: Panel  # less the units that were too short, and the levels that are absorbed
    options: Options  # with the dtype filled in
    groups: np.ndarray  # (N,)
    beta: np.ndarray  # (K,)
    cov: np.ndarray  # (K, K)
    alpha: np.ndarray  # (G, T)
    alpha_se: np.ndarray  # (G, T)
    errors: np.ndarray | None  # (N, T); zero in missing cells; None if left to `residuals`
    sample: np.ndarray | None  # positions of the clustered units; None if all were
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    df: np.ndarray | None = None  # (K,): of each term's Student t; None for the normal
    known_cov: np.ndarray | None = None  # that takes the groups as known; None if `cov` does
    splits: Splits | None = None
    clusters: np.ndarray | None = None  # (N,); None if each unit is its own
    robust: Comparison | str | None = None  # of a stored fit by least squares, or why it has none
    basis: Basis | None = None  # None unless the slope is the robust one
    beside: dict[str, np.ndarray] | None = None  # other estimators' slopes (K,); None if stored so
    first_stage: FirstStage | None = None

    @property
    def covariance(self) -> Covariance:
        df = np.full(len(self.beta), np.inf) if self.df is None else self.df
        return Covariance(self.cov.astype(float), df)

    def lean(self) -> Self:
        """Without the residuals, where they are many and follow from the rest."""
        is_plain = self.options.weights is None and not self.panel.specification.factors
        if is_plain and is_streamed(len(self.groups)) and not self.options.departure:
            return replace(self, errors=None)
        return self

    @property
    def residuals(self) -> np.ndarray:
        """(N, T); zero in missing cells."""
        if self.errors is not None:
            return self.errors
        errors = self.panel.y - self.panel.x @ self.beta - self.alpha[self.groups]
        if self.options.effects.by_unit:
            errors -= np.nanmean(errors, axis=1, keepdims=True)
        return np.nan_to_num(errors, copy=False)

    @property
    def vcov(self) -> str:
        return "split" if self.splits is not None else self.options.covariance

    @property
    def known_std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov if self.known_cov is None else self.known_cov))

    @property
    def has_unreadable_groups(self) -> bool:
        """Whether they average under three units, or most companions change across splits."""
        shifting = self.splits is not None and self.splits.by_group(self.groups).mean() < 0.5
        return len(self.alpha) > 1 and bool(shifting or 3 * len(self.alpha) > len(self.groups))

    @property
    def distinct_slopes(self) -> dict[int | None, tuple[np.ndarray, Covariance]]:
        """By group, or under None if all groups share them."""
        return {None: (self.beta, self.covariance)}

    @property
    def fitted_slopes(self) -> np.ndarray:
        """(G, K): the slopes behind `alpha` and `errors`, which are finite."""
        return np.broadcast_to(self.beta, (len(self.alpha), len(self.beta)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Fitted):
    """Everything that the paper's procedure found."""

    noise: ErrorModel
    start: Start
    history: tuple[Round, ...]
    status: str  # as in `Found`
    threshold: float  # of the last round that cut the dendrogram
    tree: Dendrogram  # of the clustered units
    tree_beta: np.ndarray  # the slope at which `tree` was built
    soft_probabilities: np.ndarray | None = None  # (N, G); None unless the slope is the soft one
    chances: np.ndarray | None = None  # (N, G), of the refinement; None if they follow from `noise`

    @property
    def clustered_units(self) -> np.ndarray:
        """Positions in the panel of the units that the dendrogram covers."""
        return np.arange(len(self.groups)) if self.sample is None else self.sample

    def specified_data(self) -> Data:
        """The units that the dendrogram covers. Call it inside `precision`."""
        panel, units = self.panel, slice(None) if self.sample is None else self.sample
        given = (self.options.dtype, 0, panel.specification.units(units))
        return to_device(panel.y[units], panel.x[units], *given)

    def clustered_data(self) -> Data:
        """`specified_data`, as the search saw them."""
        panel, options = self.panel, self.options
        if not panel.specification.factors:
            return to_search(self.specified_data(), options)
        data = to_search(
            to_device(panel.y, panel.x, options.dtype, 0, panel.specification), options
        )
        return data if self.sample is None else data.take(self.sample)
