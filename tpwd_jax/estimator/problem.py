"""One panel on the device, and the estimator's steps as methods that return host values."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np

from tpwd_jax.core.clustering import AVERAGE_SQUARED, Dendrogram, agglomerate
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.core.projection.effects import GROUP, GROUP_TIME_UNIT
from tpwd_jax.core.projection.regression import Regression, regress
from tpwd_jax.device.compiling import run
from tpwd_jax.errors import TPWDError
from tpwd_jax.estimator.options import Options
from tpwd_jax.estimator.steps import Data, Profiles, profiles
from tpwd_jax.estimator.tuning import rules
from tpwd_jax.mixture.classification import Classifier, Verdict, classify, fit_error_law
from tpwd_jax.mixture.law import ErrorLaw
from tpwd_jax.progress import progress_bar

# Up to this many units there is room for a group each, so no partition needs a new compilation.
_ROOM_FOR_GROUPS = 4096
_UNITS_FOR_LAW = 20_000


def to_device(y: np.ndarray, x: np.ndarray, dtype: str | None) -> Data:
    """y (N, T) and x (N, T, K), with NaN in the missing cells."""
    observed = ~np.isnan(y)
    mask = None if observed.all() else observed
    if mask is not None:
        y, x = np.where(mask, y, 0), np.where(mask[..., None], x, 0)
    return Data(*jax.device_put((y.astype(dtype, copy=False), x.astype(dtype, copy=False), mask)))


def padded(values: np.ndarray, least: int) -> np.ndarray:
    """`values` with rows of zeros up to `least` times a power of 4, so shapes seldom change."""
    room = least
    while room < len(values):
        room *= 4
    return np.concatenate([values, np.zeros((room - len(values), *values.shape[1:]), values.dtype)])


class Problem:
    """Build and use it inside `precision(options)`."""

    def __init__(self, y: np.ndarray, x: np.ndarray, options: Options) -> None:
        self.y, self.x, self.options = y, x, options
        self.data = to_device(y, x, options.dtype)
        self.n_units, self.n_periods, self.n_terms = x.shape
        self.free_level = options.effects == GROUP_TIME_UNIT
        self.path_length = 1 if options.effects == GROUP else self.n_periods - self.free_level
        self.n_cells = int(np.count_nonzero(~np.isnan(y)))
        # BIC charges log N a parameter, and a group has a path and a share.
        self.group_price = (self.path_length + 1) * float(np.log(self.n_units))
        self._profiles: dict[bytes, Profiles] = {}
        self._dendrograms: dict[bytes, Dendrogram] = {}
        self._last_regression: tuple[np.ndarray, Regression] | None = None

    def subset(self, units: np.ndarray) -> "Problem":
        return Problem(self.y[units], self.x[units], self.options)

    def profiles(self, beta: np.ndarray) -> Profiles:
        """What the distance compares at `beta`. Here and below, a slope that recurs is free."""
        key = beta.tobytes()
        if key not in self._profiles:
            names = ("tuning", "effects", "distance")
            settings = {name: getattr(self.options, name) for name in names}
            self._profiles[key] = run(profiles, self.data, beta, **settings)
        return self._profiles[key]

    def dendrogram(self, beta: np.ndarray) -> Dendrogram:
        key = beta.tobytes()
        if key not in self._dendrograms:
            label = f"Distances, round {len(self._dendrograms) + 1}"
            with progress_bar(label, self.options.progress) as advance:
                condensed = self.distances(beta, advance=advance)
                if not np.isfinite(condensed[0]):  # the kernel spoils all of them or none
                    raise TPWDError(
                        f"The residuals at the slope {beta.tolist()} are too large to compare. "
                        "Choose another first_step, or change the units of the data."
                    )
                self._dendrograms[key] = agglomerate(condensed, self.options.linkage)
        return self._dendrograms[key]

    def distances(
        self,
        beta: np.ndarray,
        units: np.ndarray | slice = slice(None),
        advance: Callable[[float], object] | None = None,
    ) -> np.ndarray:
        """The condensed distances among `units` at `beta`."""
        rows, witnesses, *_ = self.profiles(beta)
        kind = "euclidean" if self.options.effects == GROUP else self.options.distance
        return condensed_distances(rows[units], witnesses[units], kind, advance)

    def rule_threshold(self, beta: np.ndarray, constant: float | None = None) -> float:
        """The rule's threshold, with its own leading constant unless one is given."""
        rule = float(self.profiles(beta).threshold)
        if self.options.tuning == "paper":
            return (constant or rules.PAPER_CONSTANT) * rule
        threshold = (constant or rules.AUTO_CONSTANT) * rule
        threshold *= rules.LINKAGE_FACTORS.get(self.options.linkage, 1)
        # The printed rule cuts squared distances at the same height; ours keeps the units right.
        return threshold**2 if self.options.linkage == AVERAGE_SQUARED else threshold

    def regress(self, groups: np.ndarray) -> Regression:
        """Least squares given labels (N,) from 0 to G - 1, as NumPy arrays for those G groups."""
        if self._last_regression and np.array_equal(self._last_regression[0], groups):
            return self._last_regression[1]
        self._last_regression = None
        n_groups = int(groups.max()) + 1
        room = min(self.n_units, max(_ROOM_FOR_GROUPS, 2 ** n_groups.bit_length()))
        fit = run(regress, *self.data, groups, max_groups=room, effects=self.options.effects)
        used = {name: getattr(fit, name)[:n_groups] for name in ("alpha", "alpha_se", "x_paths")}
        self._last_regression = groups, fit._replace(**used)
        return self._last_regression[1]

    @cached_property
    def pooled(self) -> Regression:
        """Least squares with all units in one group."""
        return self.regress(np.zeros(self.n_units, np.int32))

    def error_law(self, groups: np.ndarray, fit: Regression) -> ErrorLaw:
        """The law of the residuals, from evenly spaced units where there are very many."""
        some = slice(None, None, -(-self.n_units // _UNITS_FOR_LAW))
        sizes = np.bincount(groups)[groups[some]].astype(fit.errors.dtype)
        observed = None if self.data.observed is None else ~np.isnan(self.y[some])
        return run(fit_error_law, fit.errors[some], observed, sizes, free_level=self.free_level)

    def classify(self, model: Classifier, groups: np.ndarray | None = None) -> Verdict:
        labels = np.zeros(self.n_units, np.int32) if groups is None else groups
        return run(classify, *self.data, labels, model, free_level=self.free_level)


def classifier(beta: np.ndarray, alpha: np.ndarray, sizes: np.ndarray, law: ErrorLaw) -> Classifier:
    """For groups with paths `alpha` (G, T). Where a path is NaN, it takes the others' mean."""
    mass = sizes[:, None] * ~np.isnan(alpha)
    centre = np.nansum(mass * alpha, axis=0) / np.maximum(mass.sum(0), 1)
    paths, shares = np.nan_to_num(alpha - centre), sizes / sizes.sum()
    least = 128 if sizes.sum() <= _ROOM_FOR_GROUPS else 16
    parts = (beta, centre, padded(paths, least), padded(shares, least))
    return Classifier._make([*(part.astype(beta.dtype) for part in parts), law])
