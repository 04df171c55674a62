"""`fit_arrays` on many panels, or at many tuning values, as one batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.device.sharding import with_all_processes
from tpwd_jax.errors import TPWDError, counted, first_few, warn
from tpwd_jax.inference.intervals import critical_value
from tpwd_jax.models.gfe.estimation import Estimated, estimated_all
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.slopes.fit import solve_slopes
from tpwd_jax.panel.data import Panel
from tpwd_jax.progress import progress_bar

VARYING = ("psi", "threshold", "constant")  # the options that may have a value for each panel
_UNITS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class ManyResults:
    """What `fit_many` returns: arrays with a row for each of B fits.

    A fit that failed has NaN, no groups, and the error's message in `failures`.
    """

    params: np.ndarray  # (B, K)
    std_errors: np.ndarray  # (B, K)
    df: np.ndarray  # (B, K): of Student's t; infinite for the normal
    groups: np.ndarray  # (B, N); -1 for a unit that was left out
    n_groups: np.ndarray  # (B,)
    converged: np.ndarray  # (B,)
    failures: tuple[str | None, ...]

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """(B, K, 2): the lower and upper ends."""
        reach = critical_value(self.df, level) * self.std_errors
        return np.stack([self.params - reach, self.params + reach], axis=-1)

    def __repr__(self) -> str:
        failed = sum(failure is not None for failure in self.failures)
        return f"<ManyResults of {counted(len(self.params), 'fit')}, of which {failed:,} failed>"


def stacks_of(y: Any, x: Any, options: Mapping[str, Any]) -> tuple[Any, Any, list[dict[str, Any]]]:
    """y (B, N, T) and x (B, N, T, K) as views, and each fit's own values among the `options`."""
    y, x = stack_of("y", y), None if x is None else stack_of("x", x)
    varying = {
        name: stack_of(name, options[name]) for name in VARYING if np.iterable(options[name])
    }
    if y.ndim == 2 and varying:
        y, x = y[None], None if x is None else x[None]
    if y.ndim != 3 or not len(y) or (x is not None and (x.shape[:3] != y.shape or x.ndim > 4)):
        raise TPWDError(
            f"y has shape {y.shape} and x {getattr(x, 'shape', None)}, but they must be (B, N, T) "
            "and (B, N, T, K) or (B, N, T). For a single panel, use fit_arrays."
        )
    sizes = {name: values.shape for name, values in varying.items()}
    sizes |= {"the panels": y.shape[:1]} if len(y) > 1 or not sizes else {}
    if len(distinct := set(sizes.values())) > 1 or len(shape := distinct.pop()) > 1 or not shape[0]:
        shown = ", ".join(f"{size} for {name}" for name, size in sizes.items())
        raise TPWDError(f"The shapes are {shown}. Give one number, or one for each of B fits.")
    own = [{name: values[fit] for name, values in varying.items()} for fit in range(shape[0])]
    y, x = (v if v is None or len(v) == len(own) else [v[0]] * len(own) for v in (y, x))
    return y, [None] * len(own) if x is None else x, own


def stack_of(name: str, values: Any) -> np.ndarray:
    """As one array, which keeps the masks of any parts that have them."""
    if isinstance(values, np.ndarray):
        return values
    try:
        np.shape(values)  # which a masked array would not check
        return np.ma.asarray(values)
    except ValueError:
        raise TPWDError(
            f"The parts of {name} differ in shape. Give each of the B fits one number, or a panel "
            "of the same size: NaN can fill a smaller one up."
        ) from None


def solve_many(
    panels: Callable[[int], Panel],
    options: list[Options],
    shape: tuple[int, int],
    progress: bool | str,
) -> ManyResults:
    """`panels` gives each fit's panel, of `shape` (N, K), and may raise."""
    n_fits, (n_units, n_terms) = len(options), shape
    params, std_errors, df = np.full((3, n_fits, n_terms), np.nan)
    groups, converged = np.full((n_fits, n_units), -1), np.zeros(n_fits, bool)

    failures: list[str | None] = [None] * n_fits

    def note(row: int, made: Any) -> None:
        if isinstance(made, TPWDError):
            failures[row] = str(made)
            return
        point = made.estimate if isinstance(made, Estimated) else None
        params[row], labels = (point.fit.beta, point.groups) if point else (made.beta, made.groups)
        std_errors[row], df[row] = made.covariance.std_errors, made.covariance.df
        groups[row, made.panel.units] = labels
        converged[row] = point.found.converged if point else made.converged

    with (
        precision(resolve_dtype(options[0].dtype)),
        with_all_processes(),
        progress_bar("Panels", progress) as advance,
    ):
        for rows in np.array_split(
            range(n_fits), min(-(-n_fits * n_units // _UNITS_AT_ONCE), n_fits)
        ):
            together = {}
            for row in rows:
                try:
                    if options[row].departure:
                        note(row, solve_slopes(panels(row), options[row]))
                    else:
                        together[row] = panels(row), options[row], None
                except TPWDError as error:
                    note(row, error)
            for row, made in zip(together, estimated_all([*together.values()]), strict=True):
                note(row, made)
            advance(len(rows) / n_fits)
    if failed := [row for row, failure in enumerate(failures) if failure]:
        warn(
            f"{len(failed):,} of the {counted(n_fits, 'fit')} failed ({first_few(failed)}), and "
            f"have NaN. Their errors are in failures. The first: {failures[failed[0]]}"
        )
    return ManyResults(params, std_errors, df, groups, groups.max(1) + 1, converged, (*failures,))
