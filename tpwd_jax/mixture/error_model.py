"""The distribution of a unit's errors around its group's path, and the posteriors (ours).

Errors are a multivariate Student t with AR(1) dependence, which covers Gaussian noise, heavy tails,
unit-specific variances and serial correlation: each would otherwise pass for further groups. The
chain starts afresh after a missing period. Functions take one unit (T,) or many (N, T).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from tpwd_jax.device.linalg import AnyArray, einsum, matmul, namespace

_TAIL_GRID = np.array([3.0, 4, 6, 9, 14, 22, 40, 80, 200, 1000])
MAX_CORRELATION = 0.95
# Of the variance under normal errors. Under heavy tails the likelihood rewards a perfect fit
# without bound, so a unit that is alone, or stuck at the end of an index, outweighs the rest.
VARIANCE_FLOOR = 0.25


class ErrorModel(NamedTuple):
    variance: AnyArray  # of the innovations, at a Student weight of one
    correlation: AnyArray
    tail: AnyArray  # position in the grid of degrees of freedom

    @property
    def df(self) -> Array:
        return jnp.asarray(_TAIL_GRID, self.variance.dtype)[self.tail]


def gaussian_errors(variance: Array) -> ErrorModel:
    return ErrorModel(variance, jnp.zeros_like(variance), jnp.int32(len(_TAIL_GRID) - 1))


def _previous(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _following(values: Array) -> Array:
    return jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], axis=-1)


class Metric:
    """The errors' inverse covariance Q, tridiagonal, for units seen where `present` is 1.

    With `free_level` each unit's own constant is profiled out, which takes a rank-one term off Q.
    """

    def __init__(self, present: Array, correlation: Array, free_level: bool) -> None:
        linked = present * _previous(present)
        starts = present - linked
        self.n_periods = present.shape[-1]
        self.diagonal = present + correlation**2 * (_following(linked) - starts)
        self.beside = -correlation * linked  # entry (t - 1, t)
        self.n_links = linked.sum(-1)
        self.dimension = present.sum(-1) - free_level
        self.log_determinant = starts.sum(-1) * jnp.log1p(-(correlation**2))
        self.level = None
        if free_level:
            on_constant = self.apply(present)
            mass = on_constant.sum(-1)
            self.level = on_constant / jnp.sqrt(mass)[..., None]
            self.log_determinant -= jnp.log(mass)

    def apply(self, values: Array) -> Array:
        """Q times each unit's values (..., T)."""
        product = (
            self.diagonal * values
            + self.beside * _previous(values)
            + _following(self.beside * values)
        )
        if self.level is None:
            return product
        return product - self.level * jnp.sum(self.level * values, axis=-1, keepdims=True)

    def totals(self, weights: Array) -> Array:
        """(G, T, T): the sums of the units' Q under each column of `weights` (N, G)."""
        if len(self.diagonal) == 1:
            weights = weights.sum(0, keepdims=True)
        diagonal, beside = (matmul(weights.T, m)[:, None] for m in (self.diagonal, self.beside))
        above = beside * jnp.eye(self.n_periods, k=1, dtype=weights.dtype)
        total = diagonal * jnp.eye(self.n_periods, dtype=weights.dtype) + above + above.mT
        if self.level is None:
            return total
        return total - einsum("ig,it,is->gts", weights, self.level, self.level)

    def distances(self, v: Array, paths: Array, least_variance: Array | float = 0.0) -> Array:
        """(..., G): (v - path)' Q (v - path) for paths (G, T), by matrix products alone.

        No unit comes closer to a path than errors of `least_variance` would put it.
        """
        weighted = self.apply(v)
        of_paths = matmul(self.diagonal, paths.T**2)
        of_paths += 2 * matmul(self.beside, (paths * _previous(paths)).T)
        if self.level is not None:
            of_paths -= matmul(self.level, paths.T) ** 2
        own = jnp.sum(v * weighted, axis=-1, keepdims=True)
        least = least_variance * self.dimension[..., None]
        return jnp.maximum(own - 2 * matmul(weighted, paths.T) + of_paths, least)


def log_density(distances: Array, metric: Metric, noise: ErrorModel) -> Array:
    """The log density at `distances` (..., G) from `Metric.distances`."""
    dimension = metric.dimension[..., None]
    # Tabulated on the host: differences of large log-gammas do not survive float32.
    df, size = _TAIL_GRID[:, None], np.arange(metric.n_periods + 1)
    table = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * math.pi)
    constant = jnp.asarray(table, distances.dtype)[noise.tail, dimension.astype(jnp.int32)]
    volume = (metric.log_determinant[..., None] - dimension * jnp.log(noise.variance)) / 2
    return constant + volume + student_kernel(distances / noise.variance, dimension, noise.df)


def student_kernel(squares: AnyArray, dimension: AnyArray, df: AnyArray) -> AnyArray:
    """Student's log density at squared standardised distances, less its value at zero."""
    return -(df + dimension) / 2 * namespace(squares).log1p(squares / df)


def student_weights(squares: AnyArray, dimension: AnyArray, df: AnyArray) -> AnyArray:
    """The weight that EM gives a unit at such a distance, small for outliers."""
    return (df + dimension) / (df + squares)


def update_error_model(
    noise: ErrorModel,
    v: Array,
    paths: Array,
    present: Array,
    posteriors: Array,
    free_level: bool,
    least_variance: Array | float = 0.0,
) -> ErrorModel:
    """One EM step for the error model, from v (N, T) around paths (G, T) with posteriors (N, G).

    `present` is (N, T), or (1, T) if balanced. A unit whose posteriors are all zero is ignored.
    """

    def distances_in(metric: Metric) -> Array:
        return metric.distances(v, paths, least_variance)

    return update_error_model_by(distances_in, noise, v, present, posteriors, free_level)


def update_error_model_by(
    distances_in: Callable[[Metric], Array],
    noise: ErrorModel,
    v: Array,
    present: Array,
    posteriors: Array,
    free_level: bool,
) -> ErrorModel:
    """The same for any distances (N, G). v (N, T) gives the size of their rounding error."""

    def geometry(correlation: Array) -> tuple[Array, Array]:
        metric = Metric(present, correlation, free_level)
        return distances_in(metric), metric.log_determinant

    metric = Metric(present, noise.correlation, free_level)
    (distances, _), (d_distances, d_log_determinant) = jax.jvp(
        geometry, (noise.correlation,), (jnp.ones_like(noise.correlation),)
    )
    counted = posteriors.sum(1)
    weights = posteriors * student_weights(
        distances / noise.variance, metric.dimension[..., None], noise.df
    )
    # Rescaling the weights to a mean of one has the same fixed point and gets there sooner.
    weights *= counted.sum() / weights.sum()
    variance = jnp.sum(weights * distances) / jnp.sum(counted * metric.dimension)
    # Data without noise would drive the variance down to the rounding error of the distances.
    floor = (
        100 * jnp.finfo(v.dtype).eps * jnp.sum(weights.sum(1) * jnp.mean(v**2, 1)) / counted.sum()
    )
    variance = jnp.maximum(variance, jnp.maximum(floor, jnp.finfo(v.dtype).tiny ** 0.5))

    score = (jnp.sum(counted * d_log_determinant) - jnp.sum(weights * d_distances) / variance) / 2
    information = (1 + jnp.sum(counted * metric.n_links)) / (1 - noise.correlation**2)
    correlation = noise.correlation + score / information

    fits = tail_fits(distances, posteriors, metric, noise._replace(variance=variance))
    tail = jnp.argmax(fits).astype(jnp.int32)
    return ErrorModel(variance, jnp.clip(correlation, -MAX_CORRELATION, MAX_CORRELATION), tail)


def tail_fits(distances: Array, posteriors: Array, metric: Metric, noise: ErrorModel) -> Array:
    """The log likelihood of the units' expected distances, for each tail in the grid."""
    expected = jnp.sum(posteriors * distances, axis=1, keepdims=True)
    fits = jax.vmap(lambda tail: log_density(expected, metric, noise._replace(tail=tail)))(
        jnp.arange(len(_TAIL_GRID))
    )
    return jnp.sum(fits[..., 0] * posteriors.sum(1), axis=1)
