"""From a slope to the dendrogram of the units, and to the height at which the rule cuts it."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.clustering import AVERAGE_SQUARED, Dendrogram, agglomerate
from tpwd_jax.core.distances import compile_distances, condensed_distances
from tpwd_jax.core.distances.schedule import plan
from tpwd_jax.core.distances.square import square_distances
from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.noise import quantile_under_noise
from tpwd_jax.core.tuning.profiles import Profiles, Scales, profiles
from tpwd_jax.device.compiling import run, run_often
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import real_units
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression, regress_given_groups
from tpwd_jax.options import Tuning
from tpwd_jax.progress import progress_bar

ONE_PROGRAM_UP_TO = 256  # rows; so few distances take less time than a call of their own


class Linkage(NamedTuple):
    beta: np.ndarray  # the slope at which the units were compared
    tree: Dendrogram
    scales: Scales


def link(data: Data, beta: np.ndarray, options: Tuning) -> Linkage:
    if len(data.y) <= ONE_PROGRAM_UP_TO:
        _, square, scales = run_round(data, None, beta, options)
        return linkage_of(beta, condense(square, data.n_units), scales, options)
    with progress_bar("Distances", options.progress) as advance:
        condensed, scales = distances(data, beta, options, np.arange(data.n_units), advance)
    return linkage_of(beta, condensed, scales, options)


def linkage_of(beta: np.ndarray, distances: np.ndarray, scales: Scales, options: Tuning) -> Linkage:
    """From the condensed distances at `beta`."""
    if not math.isfinite(distances[0]):  # the kernel spoils all of them or none
        raise TPWDError(
            f"The residuals at the slope {beta.tolist()} are too large to compare. "
            "Choose another first_step, or change the units of the data."
        )
    return Linkage(beta, agglomerate(distances, options.linkage), scales)


def condense(square: np.ndarray, n_units: int) -> np.ndarray:
    """The distances among the first `n_units` rows, in float64 and SciPy's order."""
    return square.take(_above_diagonal(n_units, len(square))).astype(np.float64, copy=False)


@lru_cache(maxsize=16)
def _above_diagonal(n_units: int, n_rows: int) -> np.ndarray:
    return np.ravel_multi_index(np.triu_indices(n_units, 1), (n_rows, n_rows))


def run_round(
    data: Data, groups: np.ndarray | None, beta: np.ndarray | None, options: Tuning
) -> tuple[Regression, np.ndarray, Scales]:
    """`one_round`: give the `groups` (N,) to regress on, or else the `beta` to compare at."""
    y, x, observed = data.arrays
    labels, regresses, compares = np.zeros(len(y), np.int32), beta is None, True
    if groups is not None:  # a pooled fit seldom leads to a round
        labels[: len(groups)], compares = groups, bool(np.count_nonzero(groups))
    slope = np.zeros(x.shape[-1], y.dtype) if beta is None else np.asarray(beta, y.dtype)
    given = (labels, data.instruments, slope, np.array([regresses, compares]))
    return run_often(one_round, y, x, observed, *given, _noise(data, options), **_settings(options))


def one_round(
    y: Array,
    x: Array,
    observed: Array,
    groups: Array,
    instruments: Array | None,
    beta: Array,
    steps: Array,
    under_noise: Array,
    **settings: Any,
) -> tuple[Regression, Array, Scales]:
    """Step 3 on the `groups`, and the (N, N) distances of step 2 at its slope, with their scales.

    `steps` (2,) says which of the two to run; without the first, the distances are those at `beta`.
    All rounds of all fits are thus one program.
    """
    effects = settings["effects"]

    def regression() -> Regression:
        given = (y, x, observed, groups, instruments)
        return regress_given_groups(*given, max_groups=len(y), effects=effects)

    def comparison(beta: Array) -> tuple[Array, Scales]:
        rows, witnesses, scales = profiles(y, x, observed, beta, under_noise, **settings)
        kind, n_units = _kind(effects, settings["distance"]), real_units(y, observed).sum()
        schedule = plan(len(y), rows.shape[1], on_cpu=True)
        return square_distances(rows, witnesses, n_units, kind, schedule), scales

    fit = only_if(steps[0], regression)
    beta = jnp.where(steps[0] & fit.identified.all(), fit.beta, beta)
    return fit, *only_if(steps[1], comparison, beta)


def only_if(condition: Array, step: Callable[..., Any], *arrays: Array) -> Any:
    """What `step` gives, or else zeros."""
    traced = jax.jit(step)  # so that it is traced once
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), traced.eval_shape(*arrays))
    return lax.cond(condition, traced, lambda *_: zeros, *arrays)


def compile_link(data: Data, options: Tuning) -> None:
    """Call each program of `link` once, for use under `only_compiling`."""
    beta = np.zeros(data.n_terms, options.dtype)
    if len(data.y) <= ONE_PROGRAM_UP_TO:
        run_round(data, None, beta, options)
    else:
        rows = _profiles(data, beta, options).rows[: data.n_units]
        compile_distances(rows, _kind(options.effects, options.distance))


def distances(
    data: Data,
    beta: np.ndarray,
    options: Tuning,
    units: np.ndarray,
    advance: Callable[[float], object] | None = None,
) -> tuple[np.ndarray, Scales]:
    """The condensed distances among `units` at `beta`, with these units as the witnesses."""
    rows, witnesses, scales = _profiles(data, beta, options)
    kind = _kind(options.effects, options.distance)
    return condensed_distances(rows[units], witnesses[units], kind, advance), scales


def rule_threshold(scales: Scales, options: Tuning, constant: float | None) -> float:
    """The rule's threshold, with its own leading constant unless one is given."""
    rule = float(scales.threshold)
    if options.tuning == "paper":
        return (constant or rules.PAPER_CONSTANT) * rule
    threshold = (constant or rules.AUTO_CONSTANT) * rule
    threshold *= rules.LINKAGE_FACTORS.get(options.linkage, 1)
    # The printed rule cuts squared distances at the same height; ours keeps the units right.
    return threshold**2 if options.linkage == AVERAGE_SQUARED else threshold


def noise_quantile(n_units: int, n_periods: int, options: Tuning) -> float:
    """The argument `under_noise` of `profiles`."""
    if options.tuning != "auto" or options.effects.levels_only:
        return 1.0
    return quantile_under_noise(n_units, options.effects.path_length(n_periods))


def _profiles(data: Data, beta: np.ndarray, options: Tuning) -> Profiles:
    return run(profiles, *data.arrays, beta, _noise(data, options), **_settings(options))


def _noise(data: Data, options: Tuning) -> np.ndarray:
    return np.array(noise_quantile(data.n_units, data.n_periods, options), data.y.dtype)


def _settings(options: Tuning) -> dict[str, Any]:
    return {"tuning": options.tuning, "effects": options.effects, "distance": options.distance}


def _kind(effects: Effects, distance: str) -> str:
    return "euclidean" if effects.levels_only else distance
