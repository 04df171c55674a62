"""What every comparator returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from tpwd_jax.errors import warn
from tpwd_jax.linear.covariance import no_error_warnings
from tpwd_jax.panel import Panel


@dataclass(frozen=True, eq=False, repr=False)
class ComparatorResult:
    """Named as in the result of `fit`. What an estimator does not yield is None."""

    params: pd.Series
    nobs: int
    cov: pd.DataFrame | None = None
    groups: pd.Series | None = None  # by unit, from 0, largest group first
    group_effects: pd.DataFrame | None = None  # G x T
    ssr: float | None = None

    @property
    def std_errors(self) -> pd.Series | None:
        if self.cov is None:
            return None
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    @property
    def n_groups(self) -> int | None:
        return None if self.group_effects is None else len(self.group_effects)

    def __repr__(self) -> str:
        facts = {"params": self.params.round(6).to_dict(), "nobs": self.nobs}
        facts |= {"n_groups": self.n_groups, "ssr": self.ssr}
        shown = ", ".join(f"{name}={fact}" for name, fact in facts.items() if fact is not None)
        return f"ComparatorResult({shown})"


def slope_result(
    panel: Panel,
    beta: ArrayLike,
    cov: ArrayLike | None = None,
    ssr: float | None = None,
    exact: bool = False,
) -> ComparatorResult:
    """A slope (K,) and its covariance (K, K) under the panel's labels. NaN in it is explained."""
    if cov is not None:
        warn(*no_error_warnings(panel.terms, np.asarray(cov), exact))
    terms = pd.Index(panel.terms, name="term")
    return ComparatorResult(
        params=pd.Series(np.array(beta, dtype=float), terms, name="estimate"),
        nobs=int(panel.observed.sum()),
        cov=None if cov is None else pd.DataFrame(np.array(cov, dtype=float), terms, terms),
        ssr=ssr,
    )
