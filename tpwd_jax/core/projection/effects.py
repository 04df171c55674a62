"""The three kinds of fixed effects, fitted by sums over groups and never by a dummy matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.core.model import demean, has_holes, masked, observed_mean, presence
from tpwd_jax.device.linalg import einsum, inverse, matmul

GROUP_TIME, GROUP_TIME_UNIT, GROUP = "group_time", "group_time+unit", "group"


class Absorbed(NamedTuple):
    within: Array  # (N, T, C): what the effects leave of each column
    paths: Array  # (G, T, C): each column's group effects


def path_length(effects: str, n_periods: int) -> int:
    """The number of free effects in one group's path."""
    return 1 if effects == GROUP else n_periods - (effects == GROUP_TIME_UNIT)


def couples_periods(effects: str, observed: Array | None) -> bool:
    """Whether a group's normal equations are a full T x T system and not one division a period."""
    return effects == GROUP_TIME_UNIT and has_holes(observed)


def information_row(present: Array, period: Array) -> Array:
    """(N, T): one row of each unit's normal equations for a path, after its own effect is out."""
    own = jnp.arange(present.shape[1]) == period
    return present[:, period, None] * (
        own - present / jnp.maximum(present.sum(1, keepdims=True), 1)
    )


def invert_information(information: Array) -> Array:
    """Pseudo-inverses of (..., T, T) sums of `information_row`, with no rank tolerance.

    Each is the Laplacian of the graph that joins the periods in which one unit is seen, so its
    null space is known exactly: a constant on each connected set of periods.
    """
    n_periods = information.shape[-1]
    identity = jnp.eye(n_periods, dtype=information.dtype)
    linked = jnp.maximum(information < -0.5 / n_periods, identity)
    for _ in range(n_periods.bit_length()):
        linked = jnp.minimum(matmul(linked, linked), 1)
    null_projector = linked / linked.sum(-1, keepdims=True)
    scale = 1 + jnp.max(information, axis=(-1, -2), keepdims=True)
    return inverse(information + scale * null_projector) - null_projector / scale


class Grouping:
    """The least squares fit of one partition's effects, as linear maps of the data.

    With unit effects, each group's path sums to zero over the periods in which it is observed.
    """

    def __init__(
        self, groups: Array, max_groups: int, observed: Array | None, effects: str, like: Array
    ) -> None:
        self.groups, self.max_groups = groups, max_groups
        self.observed, self.effects = observed, effects
        present = presence(like, observed)
        self.periods = jnp.arange(present.shape[1])
        self.counts = self.total(present)  # (G, T)
        self.inverse = None
        if couples_periods(effects, observed):
            rows = jax.lax.map(lambda t: self.total(information_row(present, t)), self.periods)
            self.inverse = invert_information(rows.swapaxes(0, 1))

    def total(self, values: Array) -> Array:
        """Sums by group: (N, ...) to (G, ...)."""
        return jax.ops.segment_sum(values, self.groups, self.max_groups)

    def absorb(self, z: Array) -> Absorbed:
        """Regress each column of z (N, T, C) on the effects."""
        # Taking a common level out first keeps it from swamping the sums by group.
        if self.effects == GROUP_TIME_UNIT:
            z, level = demean(z, self.observed, 1), jnp.zeros((), z.dtype)
        else:
            level = observed_mean(z, self.observed, (0, 1) if self.effects == GROUP else 0)
            z = masked(z - level, self.observed)
        if self.inverse is None:
            paths = self._average(self.total(z), self.counts)
        else:
            paths = einsum("gts,gsc->gtc", self.inverse, self.total(z))
        within = masked(z - paths[self.groups], self.observed)
        if self.inverse is not None:
            within = demean(within, self.observed, 1)
        return Absorbed(within, paths + level)

    def shares(self, errors: Array) -> Array:
        """(N, T): what each unit's residuals (N, T) contribute to its group's path."""
        inverse = self.inverse
        if inverse is None:
            return self._average(errors[..., None], self.counts[self.groups])[..., 0]
        return jax.lax.map(lambda t: jnp.sum(inverse[self.groups, t] * errors, 1), self.periods).T

    def _average(self, sums: Array, counts: Array) -> Array:
        if self.effects == GROUP:
            sums = jnp.broadcast_to(sums.sum(1, keepdims=True), sums.shape)
            counts = counts.sum(1, keepdims=True)
        return sums / jnp.maximum(counts, 1)[..., None]


def absorb_common(z: Array, observed: Array | None, effects: str) -> Array:
    """z (N, T, C) less the effects of a single group."""
    return Grouping(jnp.zeros(len(z), jnp.int32), 1, observed, effects, like=z).absorb(z).within
