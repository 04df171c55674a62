"""The checks and the random starts that the comparators share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.data import Data, project, project_pooled, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import whole_number
from tpwd_jax.panel import Panel, panel_from_arrays
from tpwd_jax.panel.from_arrays import float_copy


class Problem:
    """A comparator's panel, for its own steps and for the projection that it shares with TPWD."""

    def __init__(self, data: Data) -> None:
        self.arrays = data.arrays  # padded to a size bucket
        self.n_units, self.n_periods, self.n_terms = data.n_units, data.n_periods, data.n_terms
        self.regress: Callable[[np.ndarray], Regression] = partial(
            project, data, effects=Effects.GROUP_TIME
        )
        self.pooled = project_pooled(data, Effects.GROUP_TIME)


@contextmanager
def opened(y: Any, x: Any, name: str, *, balanced: bool) -> Iterator[tuple[Panel, Problem]]:
    """The validated input of the comparator `name`, in the scope of the device's best precision."""
    panel = panel_from_arrays(y, x)
    observed = panel.observed
    if balanced and not observed.all():
        raise TPWDError(
            f"{name} needs a balanced panel, and this one lacks {np.sum(~observed):,} of its "
            f"{observed.size:,} cells. Keep the units seen in every period, or use gfe."
        )
    options = Options(dtype=resolve_dtype(None))
    checks.check_options(panel, len(panel.y), options)
    with precision(options.dtype):
        problem = Problem(to_device(panel.y, panel.x, options.dtype))
        checks.check_regressors(panel.y, panel.x, problem.pooled, panel, options)
        yield panel, problem


def checked_counts(n_groups: Any, seed: Any) -> tuple[int, int]:
    return whole_number("n_groups", n_groups, 1), whole_number("seed", seed, 0)


def require_spare_units(name: str, n_groups: int, n_units: int) -> None:
    if n_groups >= n_units:
        raise TPWDError(
            f"{name} needs more units than groups, but has {counted(n_units, 'unit')} for "
            f"{counted(n_groups, 'group')}. Use fewer groups."
        )


def start_slopes(starts: Any, problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """(S, K): the slopes given, or that many drawn around the slope with period effects alone.

    Their spread makes each regressor move the fit by about as much as that slope leaves
    unexplained, so the starts follow the data's units.
    """
    if np.isscalar(starts) or starts is None:
        count = whole_number("starts", starts, 1, ", or slopes with a row a start")
        pooled = problem.pooled
        spread = np.sqrt(np.sum(pooled.errors**2) * np.diag(pooled.bread))
        return pooled.beta + spread * rng.standard_normal((count, problem.n_terms))
    slopes = float_copy(starts, "starts")
    if slopes.shape[1:] != (problem.n_terms,) or len(slopes) == 0 or np.isnan(slopes).any():
        raise TPWDError(
            f"starts has shape {slopes.shape}. Give a number of random starts, or finite slopes "
            f"with a row a start and {counted(problem.n_terms, 'column')}."
        )
    return slopes
