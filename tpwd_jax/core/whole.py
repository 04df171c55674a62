"""The whole estimator as one pure function: the rounds, the refinement and the projection."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from tpwd_jax.core import rounds
from tpwd_jax.core.estimator import conclude
from tpwd_jax.core.robust.kinds import Kinds, kinds_of
from tpwd_jax.core.settings import Settings, Values, settings_of, values_of
from tpwd_jax.core.tempering import tempered
from tpwd_jax.core.tuning.noise import quantile_for
from tpwd_jax.device.branching import for_any
from tpwd_jax.device.compiler_options import Effort
from tpwd_jax.device.compiling import Call
from tpwd_jax.device.mapping import MOST_LINKED
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import as_panel, as_scalar, masked, nonzero
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.data import Cells
from tpwd_jax.options import MIN_PERIODS, MIN_UNITS, SOFT, Estimator, choice, suggests_options


class Fit(NamedTuple):
    """Where `fit_arrays` would raise an error, the slope is NaN and it has not `converged`."""

    beta: Array  # (K,)
    cov: Array  # (K, K): the projection's sandwich
    alpha: Array  # (N, T): a row a group, the largest first, and then zeros
    groups: Array  # (N,); -1 for a unit that was left out
    n_groups: Array
    converged: Array
    df: Array  # (K,): of each term's Student t


class _Plan(NamedTuple):
    """All that is static."""

    settings: Settings
    refines: bool
    is_robust: bool
    min_periods: int
    iterations: int | None  # to be smoothed
    has_holes: bool | None  # None where the data are traced, and likewise the kinds
    kinds: Kinds | None


@suggests_options
@default_rules()
def fit(
    y: ArrayLike,
    x: ArrayLike | None = None,
    *,
    tuning: str = "auto",
    constant: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    n_groups: int | None = None,
    psi: ArrayLike | None = None,
    first_step: Any = "nnr",
    distance: str = "triad",
    linkage: str = "average",
    iterations: int | None = None,
    refine: bool | str = "auto",
    projection: str = "auto",
    effects: str = "group_time",
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    min_periods: int = MIN_PERIODS,
    clustering: str = "auto",
    temperature: ArrayLike | None = None,
    optimizer: Any = None,
) -> Fit:
    """`fit_arrays` for y (N, T) and x (N, T, K), under `jit`, `vmap` and `grad`.

    NaN marks a missing cell, and all units are clustered. The derivative holds the groups fixed,
    which is exact almost everywhere. `psi`, `threshold`, `constant` and a numeric `first_step` may
    be traced, and `cluster` (N,) holds whole numbers.

    Args:
        clustering: `"host"`, SciPy's linkage by callback; `"device"`, JAX alone, so that the fit
            can be exported; or `"auto"`, the host on a CPU.
        temperature: The slope is then its mean when the last cut's height carries logistic noise
            of this scale, and has derivatives in the tuning values. With `iterations`, each is.
        optimizer: Any of optax's, for the first step.
    """
    with jax.ensure_compile_time_eval():  # data that a jitted function closes over stay known
        y, x, weights = _checked(y, x, weights)
        data = lax.stop_gradient((y, x, weights))  # and so are those under `grad` alone
    numbers = {"psi": psi, "threshold": threshold, "constant": constant}
    # A traced number is checked as if it were one, and then takes its place.
    given = locals() | {name: 1.0 for name, v in numbers.items() if isinstance(v, Array)}
    given["first_step"] = first_step if isinstance(first_step, str) else [0.0] * x.shape[-1]
    if temperature is not None:
        if refine not in ("auto", False) or n_groups or (distance, linkage) != ("triad", "average"):
            raise TPWDError(
                "temperature smooths a cut of the triad distances by average linkage. Leave out "
                "refine, n_groups, distance and linkage."
            )
        given["refine"], temperature = False, as_scalar("temperature", temperature, y)
    options = replace(Estimator.among(given), dtype=y.dtype.name)
    if options.refine == SOFT or not options.effects.by_group:
        raise TPWDError(f'Use fit_arrays for refine="{SOFT}", or for effects without groups.')
    values = values_of(options, *x.shape)._replace(
        **{name: as_scalar(name, v, y) for name, v in numbers.items() if v is not None}
    )
    if not isinstance(first_step, str):
        values = values._replace(start=_shaped("first_step", first_step, x.shape[-1:], y.dtype))
    cluster = None if cluster is None else _shaped("cluster", cluster, y.shape[:1], jnp.int32)

    clustering = choice("clustering", clustering, ("auto", "host", "device"))
    settings = settings_of(options, len(y), x.shape[-1], 0, clustering)._replace(
        optimizer=optimizer
    )
    is_robust = options.is_robust and x.shape[-1] > 0
    known = (None, None) if _is_traced(data) else _known(data, min_periods)
    plan = _Plan(settings, bool(options.refine), is_robust, min_periods, iterations, *known)
    arrays = (y, x, weights, cluster, values, temperature)
    # Under `jit` even the copy of a constant is a tracer.
    if _is_traced((arrays, jnp.copy(y))):
        return _transformable(arrays, plan)
    effort = Effort.BRISK if len(y) <= MOST_LINKED else Effort.FULL
    return Call(_fit, arrays, {"plan": plan}).start(effort)


def _checked(y: Any, x: Any, weights: Any) -> tuple[Array, Array, Array | None]:
    x = jnp.zeros((*jnp.shape(y), 0)) if x is None else x
    y, x = as_panel(y, jnp.expand_dims(x, -1) if jnp.ndim(x) == 2 else x)
    if min(y.shape) < MIN_PERIODS:
        raise TPWDError(f"y has shape {y.shape}. A fit needs 3 units and 3 periods.")
    if weights is not None:
        weights = jnp.expand_dims(weights, 1) if jnp.ndim(weights) == 1 else weights
        weights = _shaped("weights", weights, y.shape, y.dtype)
    return y, x, weights


def _is_traced(arrays: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def _known(data: tuple, min_periods: int) -> tuple[bool, Kinds]:
    """Whether it has holes, and its kinds. That spares the program its branch for other panels."""
    y, x, weights = jax.device_get(data)
    seen = _seen(y, x, weights, min_periods)
    own, columns = (np.where(np.isfinite(values), values, 0) for values in (y, x))
    return bool((seen != seen[:, :1]).any()), kinds_of(own * seen, columns * seen[..., None], seen)


def _shaped(name: str, values: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(values, dtype), shape)
    except (TypeError, ValueError):
        raise TPWDError(f"{name} must be numbers of the shape {shape}.") from None


def _seen(y: Any, x: Any, weights: Any, min_periods: int) -> Any:
    seen = (y == y) & (x == x).all(-1) & (True if weights is None else weights != 0)
    return seen & (seen.sum(1, keepdims=True) >= min_periods)


@partial(jax.jit, static_argnums=1)
@default_rules()
def _transformable(arrays: tuple, plan: _Plan) -> Fit:
    """On the host's side of a batch, panels take turns: none then waits for the slowest."""
    one = jax.jit(partial(_fit, plan=plan))  # so that its derivative does not trace it again
    if plan.settings.clustering == "device":
        return one(*arrays)
    in_turn = jax.custom_jvp(sequential_vmap(one))
    in_turn.defjvp(default_rules()(partial(jax.jvp, one)))
    return in_turn(*arrays)


def _fit(
    y: Array,
    x: Array,
    weights: Array | None,
    clusters: Array | None,
    values: Values,
    temperature: Array | None,
    plan: _Plan,
) -> Fit:
    # Units that are left out go last, as padding.
    seen = _seen(y, x, weights, plan.min_periods)
    order = jnp.argsort(~seen.any(1), stable=True)
    y, x, seen = jnp.where(seen, y, 0)[order], masked(x, seen)[order], seen[order]
    valid = jnp.isfinite(y).all() & jnp.isfinite(x).all() & (seen.any(1).sum() >= MIN_UNITS)
    if weights is not None:
        weights = jnp.where(seen, weights[order], 0)
        valid &= jnp.all((weights >= 0) & jnp.isfinite(weights))
        weights *= seen.sum() / nonzero(weights.sum())
    if clusters is not None:
        clusters = jnp.unique(clusters[order], return_inverse=True, size=len(y))[1]
    if plan.settings.tuning == "auto" and not plan.settings.effects.levels_only:
        length = plan.settings.effects.path_length(y.shape[1])
        noise = quantile_for(seen.any(1).sum(), len(y), length).astype(y.dtype)
        values = values._replace(under_noise=noise)
    kinds = (plan.kinds or kinds_of(*lax.stop_gradient((y, x)), seen)).arrays()

    def on(observed: Array, kinds: Kinds) -> Fit:
        cells = Cells(y, x, observed, weights)
        return _estimate(plan, cells, clusters, kinds, values, temperature, valid)

    if plan.has_holes is None:
        # Two branches serve all traced data: one for the plain panel, and one for any other.
        is_plain = (seen == seen[:, :1]).all() & ~(plan.is_robust & kinds.mislead_the_search)
        plain = Kinds.plain(x.shape[-1]).arrays() if plan.is_robust else kinds
        found = lax.cond(
            for_any(~is_plain), partial(on, seen, kinds), partial(on, seen[:, :1], plain)
        )
    else:
        found = on(seen if plan.has_holes else seen[:, :1], kinds)
    groups = jnp.where(seen.any(1), found.groups, -1)
    return found._replace(groups=jnp.zeros_like(groups).at[order].set(groups))


def _estimate(
    plan: _Plan,
    cells: Cells,
    clusters: Array | None,
    kinds: Kinds,
    values: Values,
    temperature: Array | None,
    valid: Array,
) -> Fit:
    settings, searched = plan.settings, cells._replace(weights=None)
    found = rounds.iterate(*lax.stop_gradient((searched, values)), settings)
    partition, own = found.best.partition, kinds if plan.is_robust else None
    given = (clusters, kinds.lags.any(), lax.stop_gradient(values), own, settings, plan.refines)
    groups, _, fit, robust = conclude(cells, searched, partition, *given)
    beta, cov = fit.beta, covariance_of((robust or fit).influence, clusters)
    df = jnp.full_like(beta, jnp.inf if clusters is None else clusters.max())
    cov, df = (cov + robust.hidden, robust.df) if robust else (cov, df)
    if temperature is not None:
        beta = tempered(cells, partition, own, values, temperature, settings, plan.iterations)

    # An outcome that the effects of one group explain has no groups to find.
    alone = Cells(cells.y, cells.x[..., :0], cells.observed).regress(
        0 * groups, 1, settings.effects
    )
    valid &= found.identified.all() & ~alone.exact & ~jnp.isnan(partition.threshold)
    valid &= (values.n_groups <= cells.n_units) & ~(values.psi <= 0) & ~(values.threshold < 0)
    n_groups, ended = groups.max() + 1, found.best.status <= rounds.SETTLED
    alpha = jnp.where(jnp.arange(len(groups))[:, None] < n_groups, fit.alpha, 0)
    beta, cov, alpha = (jnp.where(valid, part, jnp.nan) for part in (beta, cov, alpha))
    converged = valid & found.first.converged & ended & jnp.isfinite(beta).all()
    return Fit(beta, jnp.where(fit.exact, jnp.nan, cov), alpha, groups, n_groups, converged, df)
