"""From a slope to the dendrogram of the units, and to the height at which the rule cuts it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from tpwd_jax.core.clustering import AVERAGE_SQUARED, Dendrogram, agglomerate
from tpwd_jax.core.distances import compile_distances, condensed_distances
from tpwd_jax.core.distances.schedule import plan
from tpwd_jax.core.distances.square import square_distances
from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.noise import quantile_under_noise
from tpwd_jax.core.tuning.profiles import Scales, profiles
from tpwd_jax.device.compiling import run
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import real_units
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.options import Tuning
from tpwd_jax.progress import progress_bar

_ONE_PROGRAM_BELOW = 256  # rows; so few distances take less time than a call of their own


class Linkage(NamedTuple):
    beta: np.ndarray  # the slope at which the units were compared
    tree: Dendrogram
    scales: Scales


def link(data: Data, beta: np.ndarray, options: Tuning) -> Linkage:
    if len(data.y) < _ONE_PROGRAM_BELOW:
        square, scales = _run_on_profiles(_all_distances, data, beta, options)
        n_units = data.n_units
        condensed = square[:n_units, :n_units][~np.tri(n_units, dtype=bool)].astype(np.float64)
    else:
        with progress_bar("Distances", options.progress) as advance:
            condensed, scales = distances(data, beta, options, np.arange(data.n_units), advance)
    if not np.isfinite(condensed[0]):  # the kernel spoils all of them or none
        raise TPWDError(
            f"The residuals at the slope {beta.tolist()} are too large to compare. "
            "Choose another first_step, or change the units of the data."
        )
    return Linkage(beta, agglomerate(condensed, options.linkage), scales)


def compile_link(data: Data, options: Tuning) -> None:
    """Call each program of `link` once, for use under `only_compiling`."""
    beta = np.zeros(data.n_terms, options.dtype)
    if len(data.y) < _ONE_PROGRAM_BELOW:
        _run_on_profiles(_all_distances, data, beta, options)
    else:
        rows = _run_on_profiles(profiles, data, beta, options).rows[: data.n_units]
        compile_distances(rows, _kind(options.effects, options.distance))


def distances(
    data: Data,
    beta: np.ndarray,
    options: Tuning,
    units: np.ndarray,
    advance: Callable[[float], object] | None = None,
) -> tuple[np.ndarray, Scales]:
    """The condensed distances among `units` at `beta`, with these units as the witnesses."""
    rows, witnesses, scales = _run_on_profiles(profiles, data, beta, options)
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


def _run_on_profiles(step: Callable, data: Data, beta: np.ndarray, options: Tuning) -> Any:
    under_noise = 1.0
    if options.tuning == "auto" and not options.effects.levels_only:
        dimension = options.effects.path_length(data.n_periods)
        under_noise = quantile_under_noise(data.n_units, dimension)
    settings = {name: getattr(options, name) for name in ("tuning", "effects", "distance")}
    return run(step, *data.arrays, beta, np.array(under_noise, options.dtype), **settings)


def _kind(effects: Effects, distance: str) -> str:
    return "euclidean" if effects.levels_only else distance


def _all_distances(
    y: Array, x: Array, observed: Array, *given: Any, **settings: Any
) -> tuple[Array, Scales]:
    """The (N, N) distances among the `profiles`, and their scales."""
    rows, witnesses, scales = profiles(y, x, observed, *given, **settings)
    kind = _kind(settings["effects"], settings["distance"])
    schedule = plan(len(y), rows.shape[1], on_cpu=True)
    return square_distances(rows, witnesses, real_units(y, observed).sum(), kind, schedule), scales
