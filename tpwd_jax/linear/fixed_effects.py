"""Fixed effects, which absorb themselves from an array by sums, and never by a dummy matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tpwd_jax.device.linalg import AnyArray, sum_by_label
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
    solve_through_units,
)


class Absorbed(NamedTuple):
    within: AnyArray  # (N, T, C): what the effects leave of each column
    paths: Any  # (G, T, C): each column's group effects; for a network, all its effects
    converged: AnyArray = None  # (C,); None where the effects have a closed form


class Totals(NamedTuple):
    """All that a partition's effects need of the units. It adds up over blocks of them."""

    sums: AnyArray  # (G, T, C)
    counts: AnyArray  # (G, T)
    information: AnyArray  # (G, T, T), where `couples_periods`; else None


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

    def varying(self, z: AnyArray) -> AnyArray:
        """What the effects leave of z (N, T, C), with zero for a column that they absorb."""
        within = self.absorb(z).within
        return within * ((self.whiten(within) ** 2).sum((0, 1)) > self.negligible(z) ** 2)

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
    Where the units are one block of many, the effects are those of the `whole`.
    """

    def __init__(
        self,
        groups: Array,
        max_groups: int,
        observed: Array | None,
        effects: Effects,
        like: Array,
        whole: Totals | None = None,
    ) -> None:
        if effects.shares_periods:
            groups, effects = jnp.zeros_like(groups), Effects.GROUP_TIME_UNIT
        self.groups, self.max_groups = groups, max_groups
        self.observed, self.effects, self.whole = observed, effects, whole
        self.present = presence(like, observed)
        counts = self.total(self.present if has_holes(observed) else self.present[:, :1])
        self.counts = jnp.broadcast_to(counts, (max_groups, like.shape[1]))
        if whole is not None:
            self.counts = whole.counts

    def total(self, values: Array) -> Array:
        """Sums by group: (N, ...) to (G, ...)."""
        return sum_by_label(values, self.groups, self.max_groups)

    def absorb(self, z: Array) -> Absorbed:
        if not (self.effects.by_group or self.effects.by_period):
            no_paths = jnp.zeros((self.max_groups, *z.shape[1:]), z.dtype)
            return Absorbed(demean(z, self.observed, 1), no_paths)
        z, level = self._levelled(z)
        if self.whole is None:
            sums = self.total(weighted(z, self.observed))
        else:
            sums = self.whole.sums - self.counts[..., None] * level

        def fit(group: Array, run: Run, paths: Array) -> Array:
            return paths.at[group].set(self._solver(group, run)(sums[group]))

        paths = self._where_ragged(fit, self._average(sums, self.counts))
        within = masked(z - paths[self.groups], self.observed)
        if couples_periods(self.effects, self.observed):
            within = demean(within, self.observed, 1)
        return Absorbed(within, paths + level)

    def totals(self, z: Array) -> Totals:
        """Those of z (N, T, C)."""
        z, level = self._levelled(z)
        sums = self.total(weighted(z, self.observed)) + self.counts[..., None] * level
        if not couples_periods(self.effects, self.observed):
            return Totals(sums, self.counts, None)

        def add(group: Array, run: Run, matrices: Array) -> Array:
            return matrices.at[group].set(information(self.present, run))

        none = jnp.zeros((*self.counts.shape, z.shape[1]), z.dtype)
        return Totals(sums, self.counts, self._over_runs(self.counts.any(1), add, none))

    def _levelled(self, z: Array) -> tuple[Array, Array]:
        """z less a common level, which would swamp the sums by group; and that level."""
        if self.effects.by_unit:
            return demean(z, self.observed, 1), jnp.zeros((), z.dtype)
        level = observed_mean(z, self.observed, (0, 1) if self.effects.levels_only else 0)
        return masked(z - level, self.observed), level

    def where_seen(self, paths: Array) -> Array:
        seen = self.counts if self.effects.by_period else self.counts.sum(1, keepdims=True)
        return jnp.where(seen > 0, paths, jnp.nan)

    def shares(self, errors: Array) -> Array:
        """(N, T): what each unit's residuals (N, T) contribute to its group's path."""
        errors = weighted(errors[..., None], self.observed)[..., 0]

        def share(group: Array, run: Run, shares: Array) -> Array:
            solve = self._solver(group, run)

            def store(shares: Array, units: Array, inside: Array) -> Array:
                at = jnp.where(inside, units, len(shares))
                return shares.at[at].set(solve(jnp.take(errors, units, 0).T).T, mode="drop")

            return run.fold(store, shares)

        means = self._average(errors[..., None], self.counts[self.groups])[..., 0]
        return self._where_ragged(share, means)

    def _where_ragged(self, mend: Callable[..., Array], values: Array) -> Array:
        """Apply `mend(group, run, values)` for each group whose path is no mean."""
        if not couples_periods(self.effects, self.observed):
            return values
        if self.whole is not None:
            return self._over_runs(self.counts.any(1), mend, values)
        sizes = self.total(self.present.max(1))
        return self._over_runs(is_ragged(self.counts, sizes), mend, values)

    def _over_runs(self, marked: Array, mend: Callable[..., Array], values: Array) -> Array:
        labels, order = self.groups, jnp.arange(len(self.groups), dtype=jnp.int32)
        if self.max_groups > 1:
            _, order = jax.lax.sort_key_val(labels, order)

        def step(group: Array, values: Array) -> Array:
            run = Run(order, jnp.sum(labels < group), jnp.sum(labels <= group))
            return mend(group, run, values)

        return over_marked(marked, step, values)

    def _solver(self, group: Array, run: Run) -> Callable[[Array], Array]:
        """From sums (T, C) to the paths that solve a ragged group's normal equations."""
        if self.whole is not None:
            return partial(solve_information, self.whole.information[group])
        if len(self.present) < self.present.shape[1]:
            return partial(solve_through_units, self.present * (self.groups == group)[:, None])
        return partial(solve_information, information(self.present, run))

    def _average(self, sums: Array, counts: Array) -> Array:
        if self.effects.levels_only:
            sums = jnp.broadcast_to(sums.sum(1, keepdims=True), sums.shape)
            counts = counts.sum(1, keepdims=True)
        return sums / nonzero(counts)[..., None]


def absorb_common(z: Array, observed: Array | None, effects: Effects) -> Array:
    """z (N, T, C) less the effects of a single group."""
    return Grouping(jnp.zeros(len(z), jnp.int32), 1, observed, effects, like=z).absorb(z).within
