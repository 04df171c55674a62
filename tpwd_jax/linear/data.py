"""A panel's arrays on the device, padded to a size bucket, and their regression from the host."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tpwd_jax.device.buckets import bucket, padded, room
from tpwd_jax.device.compiling import keep, run
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.device.streaming import is_streamed
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import presence, stacked
from tpwd_jax.linear.crossed import Crossed, Levels, with_factors
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.fixed_effects import FixedEffects, Grouping
from tpwd_jax.linear.regression import Regression, regress, regress_given_groups
from tpwd_jax.linear.specification import PLAIN, Specification
from tpwd_jax.linear.streamed import regress_in_blocks

# Up to this many units, slots for groups cost nothing, and enough of them spare a compilation.
_AMPLE_UP_TO, _AMPLE_SLOTS, _FEW_SLOTS = 8192, 128, 8


class Cells(NamedTuple):
    """The arrays of `Data`, as a pure function takes them."""

    y: AnyArray
    x: AnyArray
    observed: AnyArray
    weights: AnyArray = None
    instruments: AnyArray = None
    factors: tuple[Levels, ...] = ()

    @property
    def mass(self) -> Array:
        """The weights, or else the marks of the observed cells."""
        return self.observed if self.weights is None else self.weights

    @property
    def n_units(self) -> Array:
        return self.observed.any(1).sum(dtype=jnp.int32)

    @property
    def n_cells(self) -> Array:
        return presence(self.y, self.observed).sum()

    def fixed(self, groups: Array, max_groups: int, effects: Effects) -> FixedEffects:
        return with_factors(Grouping(groups, max_groups, self.mass, effects, self.y), self.factors)

    def regress(self, groups: Array, max_groups: int, effects: Effects, **how: Any) -> Regression:
        fixed = self.fixed(groups, max_groups, effects)
        return regress(self.y, self.x, fixed, instruments=self.instruments, **how)


class Data(NamedTuple):
    """Zero in the missing cells, and in the rows of padding that follow the `n_units` real ones.

    Very many units stay on the host, without padding, and may be the panel's own arrays.
    """

    y: AnyArray  # (rows, T)
    x: AnyArray  # (rows, T, K)
    observed: AnyArray  # (rows, T), or (rows, 1) if balanced
    n_units: int
    n_cells: int  # that are observed
    specification: Specification = PLAIN  # on the host, and below on the device
    weights: AnyArray = None  # (rows, T), with a mean of one
    instruments: AnyArray = None  # (rows, T, L), the exogenous regressors first
    factors: tuple[Levels, ...] = ()

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """What a step on the device takes."""
        return self.y, self.x, self.observed

    @property
    def cells(self) -> Cells:
        return Cells(*self.arrays, self.weights, self.instruments, self.factors)

    def given(self, groups: np.ndarray) -> tuple[Any, ...]:
        """What a regression on the device takes, for labels (N,)."""
        return self.y, self.x, self.cells.mass, self.labels(groups), self.instruments, self.factors

    def labels(self, codes: np.ndarray | None) -> AnyArray:
        """(rows,) from the units' groups or clusters (N,), if any."""
        if codes is None or (len(codes), codes.dtype) == (len(self.y), np.int32):
            return codes
        return padded(codes, len(self.y), np.int32)

    @property
    def n_periods(self) -> int:
        return self.x.shape[1]

    @property
    def n_terms(self) -> int:
        return self.x.shape[2]

    def take(self, chosen: np.ndarray, least_rows: int = 0) -> "Data":
        """Some of the units."""
        y, x = self.units(chosen)
        return to_device(y, x, y.dtype.name, least_rows, self.specification.units(chosen))

    def units(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y and x of some units on the host, with NaN in the missing cells."""
        y, x, observed = (np.asarray(values)[chosen] for values in self.arrays)
        return np.where(observed, y, np.nan), np.where(observed[..., None], x, np.nan)


def to_device(
    y: np.ndarray,
    x: np.ndarray,
    dtype: str | None,
    least_rows: int = 0,
    specification: Specification = PLAIN,
) -> Data:
    """y (N, T) and x (N, T, K), with NaN in the missing cells. Call it inside `precision`."""
    missing, n_rows = np.isnan(y), bucket(max(len(y), least_rows))
    n_missing = int(np.count_nonzero(missing))
    if on_host := is_streamed(len(y)) and not (specification.factors or specification.n_endogenous):
        n_rows = max(len(y), least_rows)

    def laid_out(values: np.ndarray, dtype: str | None = dtype) -> np.ndarray:
        if on_host and not n_missing and n_rows == len(y):
            return np.asarray(values, dtype)
        values = padded(values, n_rows, dtype)
        if n_missing:
            values[: len(y)][missing] = 0
        return values

    weights, instruments, factors, n_endogenous = specification
    if weights is not None:
        weights = laid_out(weights / np.mean(weights, where=~missing))
    if instruments is not None:
        instruments = laid_out(np.concatenate([x[..., :-n_endogenous], instruments], -1))
    levels = []
    for codes, variables in factors:
        codes = np.unique(np.where(missing, 0, codes), return_inverse=True)[1].reshape(y.shape)
        room = np.zeros(bucket(int(codes.max()) + 1), bool)
        levels.append(Levels(laid_out(codes, "int32"), laid_out(variables), room))
    observed = padded(~missing if n_missing else ~missing[:, :1], n_rows)
    arrays = (laid_out(y), laid_out(x), observed, weights, instruments, (*levels,))
    arrays = arrays if on_host else keep(arrays)
    return Data._make([*arrays[:3], len(y), missing.size - n_missing, specification, *arrays[3:]])


def for_search(data: Data, effects: Effects, groups: np.ndarray | None = None) -> Data:
    """The data in which groups are sought: without weights, and less the absorbed effects.

    Weights say whom the slope is about. They say nothing of which group a unit is in, and in the
    search one heavy unit would draw every path to itself. The absorbed effects are fitted beside
    those of `groups` (N,), by default a single one.
    """
    if data.weights is None and not data.factors:
        return data
    specification = data.specification._replace(weights=None, factors=())
    if not data.factors:
        return data._replace(specification=specification, weights=None)
    groups = np.zeros(data.n_units, np.int32) if groups is None else groups
    y, x, _, *given = data.given(groups)
    slots = group_slots(int(groups.max()) + 1, len(y))
    z = run(_less_factors, y, x, data.observed, *given, max_groups=slots, effects=effects)
    z = np.where(np.asarray(data.observed)[..., None], z, np.nan)[: data.n_units]
    x, y, instruments = np.split(z, [data.n_terms, data.n_terms + 1], -1)
    if data.instruments is not None:
        specification = specification._replace(
            instruments=instruments[..., data.n_terms - specification.n_endogenous :]
        )
    return to_device(y[..., 0], x, z.dtype.name, len(data.y), specification)


def _less_factors(
    y: Array,
    x: Array,
    observed: Array,
    groups: Array,
    instruments: Array | None,
    factors: Any,
    max_groups: int,
    effects: Effects,
) -> Array:
    z = stacked(y, x) if instruments is None else jnp.concatenate([stacked(y, x), instruments], -1)
    grouping = Grouping(groups, max_groups, observed, effects, like=y)
    within, paths, _ = Crossed(grouping, factors).absorb(z)
    return within + paths[grouping.groups]


def group_slots(n_groups: int, n_rows: int) -> int:
    """The length to which arrays by group are padded, beside arrays of `n_rows` by unit."""
    slots = room(n_groups, _AMPLE_SLOTS if n_rows <= _AMPLE_UP_TO else _FEW_SLOTS)
    return min(slots, max(n_rows, n_groups))


def project(
    data: Data,
    groups: np.ndarray,
    effects: Effects,
    by_cell: bool = False,
    slope: np.ndarray | None = None,
) -> Regression:
    """`regress` given labels (N,) from 0 to G - 1, as NumPy arrays without padding."""
    n_groups, n_rows, given = int(groups.max()) + 1, len(data.y), data.given(groups)
    static: Any = {"max_groups": group_slots(n_groups, n_rows), "effects": effects}
    if is_streamed(n_rows) and data.instruments is None and not (data.factors or by_cell):
        fit = regress_in_blocks(given[:4], data.n_units, slope, **static)
    else:
        fit = run(regress_given_groups, *given, slope, **static, by_cell=by_cell)
    return unpadded(fit, data.n_units, n_groups, data.n_terms)


def require_absorbed(converged: AnyArray) -> None:
    if converged is not None and not converged:
        raise TPWDError(
            "The absorbed effects could not be fitted: they are too close to collinear, or too "
            "thinly linked. Absorb fewer, or write a term with few levels as C(column)."
        )


def unpadded(fit: Regression, n_units: int, n_groups: int, n_coefficients: int) -> Regression:
    """The `fit` as the host takes it, which is only if it converged."""
    require_absorbed(fit.converged)
    beta, influence, alpha, errors, x_paths, bread, identified, *totals = fit
    if n_coefficients < len(beta):
        used = slice(n_coefficients)
        beta, bread, identified = beta[used], bread[used, used], identified[used]
        influence, x_paths = influence[..., used], x_paths[..., used]
    by_row = influence[:n_units], alpha[:n_groups], errors[:n_units], x_paths[:n_groups]
    return Regression(beta, *by_row, bread, identified, *totals)


def absorbed_columns(
    data: Data, groups: np.ndarray, effects: Effects, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """z (rows, T, C) less all effects and whitened, without padding; and its `negligible` (C,)."""
    _, _, weights, labels, _, factors = data.given(groups)
    slots = group_slots(int(groups.max()) + 1, len(data.y))
    within, floors = run(_whitened, z, weights, labels, factors, max_groups=slots, effects=effects)
    return within[: data.n_units], floors


def _whitened(
    z: Array, weights: Array, groups: Array, factors: Any, max_groups: int, effects: Effects
) -> tuple[Array, Array]:
    fixed = with_factors(Grouping(groups, max_groups, weights, effects, like=z), factors)
    return fixed.whiten(fixed.absorb(z).within), fixed.negligible(z)


def project_pooled(data: Data, effects: Effects) -> Regression:
    """Least squares with all units in one group."""
    return project(data, np.zeros(data.n_units, np.int32), effects)
