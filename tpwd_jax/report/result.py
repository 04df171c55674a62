"""What the results of the models with a slope have in common."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tpwd_jax.inference.intervals import delta_method, inference_table
from tpwd_jax.panel import to_input_layout
from tpwd_jax.report import storage
from tpwd_jax.report.derived import Record


class BaseResult:
    """An immutable, picklable view of a record that `storage` knows."""

    __slots__ = ("_solution",)
    _solution: Record

    def __init__(self, solution: Record) -> None:
        object.__setattr__(self, "_solution", solution)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A result is immutable: {name!r} cannot be set.")

    def __getstate__(self) -> dict[str, Any]:
        return storage.store(self._solution)

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_solution", storage.restore(state))

    def _by_term(self, values: np.ndarray, name: str) -> pd.Series:
        terms = pd.Index(self._solution.panel.terms, name="term")
        return pd.Series(np.array(values, dtype=float), index=terms, name=name)

    @property
    def params(self) -> pd.Series:
        return self._by_term(self._solution.beta, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """As `vcov` says. NaN for a term that has no standard error, which a warning explains."""
        terms = self.params.index
        return pd.DataFrame(
            np.array(self._solution.covariance.cov, dtype=float), index=terms, columns=terms
        )

    @property
    def std_errors(self) -> pd.Series:
        return self._of_params()["std_error"]

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each term's Student t; infinite where it is the normal."""
        return self._by_term(self._solution.covariance.df, "df")

    @property
    def tstats(self) -> pd.Series:
        return self._of_params()["tstat"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from Student's t with `df` degrees of freedom."""
        return self._of_params()["pvalue"]

    @property
    def nobs(self) -> int:
        """The number of observed cells that the fit used."""
        return int(np.count_nonzero(self._solution.panel.observed))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return self._of_params(level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row a term: estimate, std_error, tstat, pvalue, lower, upper."""
        return self._of_params(level)

    def _of_params(self, level: float = 0.95) -> pd.DataFrame:
        return inference_table(self.params, self._solution.covariance, level)

    def delta(self, f: Callable[[Any], Any], level: float = 0.95) -> pd.Series | pd.DataFrame:
        """The columns of `tidy` for f(beta), by the delta method and autodiff.

        `beta` is a JAX vector in the order of `params`. A scalar f gives a Series, and a vector
        a frame with a row an entry.
        """
        return delta_method(f, self._solution.beta, self._solution.covariance, level)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series | np.ndarray:
        panel = self._solution.panel
        laid_out = to_input_layout(panel, np.where(panel.observed, values.astype(float), np.nan))
        return laid_out.rename(name) if isinstance(laid_out, pd.Series) else laid_out

    @property
    def left_out(self) -> pd.DataFrame:
        """A row a reason: the number of rows left out for it, and the units that lost all."""
        parts = [(part.reason, part.rows, part.units) for part in self._solution.panel.left_out]
        return pd.DataFrame(parts, columns=["reason", "rows", "units"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `TPWDWarning` that the fit raised."""
        return self._solution.warnings
