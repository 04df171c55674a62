"""Fixed effects, which absorb themselves from an array by sums, and never by a dummy matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, matmul, sum_by_label
from tpwd_jax.linear.cells import (
    demean,
    has_holes,
    masked,
    nonzero,
    observed_mean,
    presence,
    weighted,
)
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.ragged import (
    Run,
    information,
    is_ragged,
    over_marked,
    solve_information,
)


class Absorbed(NamedTuple):
    within: AnyArray  # (N, T, C): what the effects leave of each column
    paths: Any  # (G, T, C): each column's group effects; for a network, all its effects


class FixedEffects:
    """Effects together with the weights under which they are fitted. All that `regress` needs."""

    observed: AnyArray  # or weights, as in `cells`
    # As a power of the float's precision: the share of an absorbed column that may be left.
    accuracy = 0.7

    def absorb(self, z: AnyArray) -> Absorbed:
        """Regress each column of z (N, T, C) on the effects."""
        raise NotImplementedError

    def whiten(self, z: AnyArray) -> AnyArray:
        """z (N, T, C) in coordinates in which weighted least squares is ordinary."""
        return weighted(z, self.observed, 0.5)

    def negligible(self, z: AnyArray) -> AnyArray:
        """(C,): the norm below which what is left of a whitened column is only rounding error."""
        return negligible_variation(z, self.observed, self.accuracy)

    def where_seen(self, paths: Any) -> Any:
        """`paths` (G, T), with NaN for those that no cell informs."""
        return paths


def negligible_variation(x: Array, observed: Array | None, accuracy: float = 0.7) -> Array:
    """`FixedEffects.negligible`."""
    x, eps = jax.lax.stop_gradient(x), jnp.finfo(x.dtype).eps
    centred = demean(x, observed, (0, 1))
    spread, size = (jnp.sqrt(weighted(z**2, observed).sum((0, 1))) for z in (centred, x))
    return eps**accuracy * spread + 8 * eps * size


def couples_periods(effects: Effects, observed: Array | None) -> bool:
    """Whether a group's normal equations are a full T x T system and not one division a period."""
    return effects.by_unit and effects.by_period and has_holes(observed)


class Grouping(FixedEffects):
    """The least squares fit of one partition's effects, as linear maps of the data.

    With unit effects, each group's path sums to zero over the periods in which it is observed.
    Period effects that the groups share are the path of group 0, with all units in it.
    """

    def __init__(
        self, groups: Array, max_groups: int, observed: Array | None, effects: Effects, like: Array
    ) -> None:
        if effects.shares_periods:
            groups, effects = jnp.zeros_like(groups), Effects.GROUP_TIME_UNIT
        self.groups, self.max_groups = groups, max_groups
        self.observed, self.effects = observed, effects
        self.present = presence(like, observed)
        counts = self.total(self.present if has_holes(observed) else self.present[:, :1])
        self.counts = jnp.broadcast_to(counts, (max_groups, like.shape[1]))

    def total(self, values: Array) -> Array:
        """Sums by group: (N, ...) to (G, ...)."""
        return sum_by_label(values, self.groups, self.max_groups)

    def absorb(self, z: Array) -> Absorbed:
        if not (self.effects.by_group or self.effects.by_period):
            no_paths = jnp.zeros((self.max_groups, *z.shape[1:]), z.dtype)
            return Absorbed(demean(z, self.observed, 1), no_paths)
        # Taking a common level out first keeps it from swamping the sums by group.
        if self.effects.by_unit:
            z, level = demean(z, self.observed, 1), jnp.zeros((), z.dtype)
        else:
            level = observed_mean(z, self.observed, (0, 1) if self.effects.levels_only else 0)
            z = masked(z - level, self.observed)
        sums = self.total(weighted(z, self.observed))

        def fit(group: Array, _: Run, matrix: Array, paths: Array) -> Array:
            return paths.at[group].set(solve_information(matrix, sums[group]))

        paths = self._where_ragged(fit, self._average(sums, self.counts))
        within = masked(z - paths[self.groups], self.observed)
        if couples_periods(self.effects, self.observed):
            within = demean(within, self.observed, 1)
        return Absorbed(within, paths + level)

    def where_seen(self, paths: Array) -> Array:
        seen = self.counts if self.effects.by_period else self.counts.sum(1, keepdims=True)
        return jnp.where(seen > 0, paths, jnp.nan)

    def shares(self, errors: Array) -> Array:
        """(N, T): what each unit's residuals (N, T) contribute to its group's path."""
        errors = weighted(errors[..., None], self.observed)[..., 0]

        def share(_: Array, run: Run, matrix: Array, shares: Array) -> Array:
            inverse = solve_information(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))

            def store(shares: Array, units: Array, inside: Array) -> Array:
                at = jnp.where(inside, units, len(shares))
                return shares.at[at].set(matmul(jnp.take(errors, units, 0), inverse), mode="drop")

            return run.fold(store, shares)

        means = self._average(errors[..., None], self.counts[self.groups])[..., 0]
        return self._where_ragged(share, means)

    def _where_ragged(self, mend: Callable[..., Array], values: Array) -> Array:
        """Apply `mend(group, run, information, values)` for each group whose path is no mean."""
        if not couples_periods(self.effects, self.observed):
            return values
        labels, order = self.groups, jnp.arange(len(self.groups), dtype=jnp.int32)
        if self.max_groups > 1:
            _, order = jax.lax.sort_key_val(labels, order)

        def step(group: Array, values: Array) -> Array:
            run = Run(order, jnp.sum(labels < group), jnp.sum(labels <= group))
            return mend(group, run, information(self.present, run), values)

        sizes = self.total(self.present.max(1))
        return over_marked(is_ragged(self.counts, sizes), step, values)

    def _average(self, sums: Array, counts: Array) -> Array:
        if self.effects.levels_only:
            sums = jnp.broadcast_to(sums.sum(1, keepdims=True), sums.shape)
            counts = counts.sum(1, keepdims=True)
        return sums / nonzero(counts)[..., None]


def absorb_common(z: Array, observed: Array | None, effects: Effects) -> Array:
    """z (N, T, C) less the effects of a single group."""
    return Grouping(jnp.zeros(len(z), jnp.int32), 1, observed, effects, like=z).absorb(z).within
