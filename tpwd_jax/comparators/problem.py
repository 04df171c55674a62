"""A comparator's input, checked; and its result, labelled."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.comparators.outcome import ComparatorResult
from tpwd_jax.core.clustering import relabel
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError, counted, warn
from tpwd_jax.linear.covariance import no_error_warnings, sandwich
from tpwd_jax.linear.data import project, project_pooled, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import whole_number
from tpwd_jax.panel import panel_from_arrays
from tpwd_jax.panel.from_arrays import float_copy


class Problem:
    """The input of the comparator `name`. On the device it is in the best precision, `dtype`."""

    def __init__(
        self, name: str, y: Any, x: Any, n_groups: Any, seed: Any, *, balanced: bool
    ) -> None:
        self.name, self.n_groups = name, whole_number("n_groups", n_groups, 1)
        self.seed, self.dtype = whole_number("seed", seed, 0), resolve_dtype(None)
        self.panel = panel = panel_from_arrays(y, x)
        self.n_units, self.n_periods, self.n_terms = panel.x.shape
        if balanced and not panel.observed.all():
            raise TPWDError(
                f"{name} needs a balanced panel, and this one lacks {np.sum(~panel.observed):,} of "
                f"its {panel.y.size:,} cells. Keep the units seen in every period, or use gfe."
            )
        checks.check_options(panel, self.n_units, options := Options(dtype=self.dtype))
        with precision(self.dtype):
            self.data = to_device(panel.y, panel.x, self.dtype)
            self._pooled = project_pooled(self.data, Effects.GROUP_TIME)
            checks.check_regressors(panel.y, panel.x, self._pooled, panel, options)

    def require_spare_units(self) -> None:
        if self.n_groups >= self.n_units:
            raise TPWDError(
                f"{self.name} needs more units than groups, but has {counted(self.n_units, 'unit')}"
                f" for {counted(self.n_groups, 'group')}. Use fewer groups."
            )

    def start_slopes(self, starts: Any, rng: np.random.Generator) -> np.ndarray:
        """(S, K): the slopes given, or so many drawn around the slope with period effects alone.

        Their spread makes each regressor move the fit by about as much as that slope leaves
        unexplained, so the starts follow the data's units.
        """
        if np.isscalar(starts) or starts is None:
            count = whole_number("starts", starts, 1, ", or slopes with a row a start")
            spread = np.sqrt(np.sum(self._pooled.errors**2) * np.diag(self._pooled.bread))
            return self._pooled.beta + spread * rng.standard_normal((count, self.n_terms))
        slopes = float_copy(starts, "starts")
        if slopes.shape[1:] != (self.n_terms,) or len(slopes) == 0 or np.isnan(slopes).any():
            raise TPWDError(
                f"starts has shape {slopes.shape}. Give a number of random starts, or finite "
                f"slopes with a row a start and {counted(self.n_terms, 'column')}."
            )
        return slopes

    def result(
        self, beta: Any, cov: np.ndarray | None = None, ssr: Any = None, exact: bool = False
    ) -> ComparatorResult:
        """A slope (K,) and its covariance (K, K). NaN in that is explained."""
        terms, nobs = pd.Index(self.panel.terms, name="term"), self.data.n_cells
        params = pd.Series(np.array(beta, float), terms, name="estimate")
        if cov is None:
            return ComparatorResult(params, nobs)
        warn(*no_error_warnings(self.panel.terms, cov, exact))
        return ComparatorResult(params, nobs, pd.DataFrame(cov, terms, terms), ssr=float(ssr))

    def given_groups(self, labels: np.ndarray) -> ComparatorResult:
        """The regression for any labels (N,), with standard errors clustered by unit."""
        with precision(self.dtype):
            fit = project(self.data, groups := relabel(labels), Effects.GROUP_TIME)
        if not fit.identified.all():
            raise TPWDError(
                f"The effects of these {counted(len(fit.alpha), 'group')} absorb the regressor "
                f"{self.panel.terms[fit.identified.argmin()]}. Use fewer groups, or remove it."
            )
        index = pd.RangeIndex(len(fit.alpha), name="group")
        return replace(
            self.result(fit.beta, sandwich(fit), fit.ssr, fit.exact),
            groups=pd.Series(groups.astype(np.int64), self.panel.units, name="group"),
            group_effects=pd.DataFrame(np.array(fit.alpha, float), index, self.panel.periods),
        )
