"""The estimator's options, split into those that shape its program and those that are numbers."""

from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.core.tuning import rules
from tpwd_jax.core.tuning.noise import quantile_under_noise
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.device.sharding import local_cpu, on_cpu
from tpwd_jax.linear.effects import Effects
from tpwd_jax.options import CHOICES, Tuning

# Among more units a round over all pairs is dear, and a few on a border keep the partition from
# repeating long after the slope has settled.
MANY_UNITS = 1000
MOST_ROUNDS, _PRINTED_ROUNDS, _ROUNDS_FOR_MANY = 100, 20, 10


class Settings(NamedTuple):
    """Each distinct value compiles once."""

    tuning: str = "auto"
    effects: Effects = Effects.GROUP_TIME
    first_step: str = "nnr"  # or "nn", "within", "given", or "none" without regressors
    distance: str = "triad"
    clustering: str = "host"
    n_endogenous: int = 0
    in_blocks: bool = False  # whether early rounds stay within blocks of units
    room: int = MOST_ROUNDS  # for rounds in the history
    optimizer: Any = None

    @property
    def after_rounds(self) -> "Settings":
        """Without what only the rounds read, so that fits which differ there share a program."""
        return Settings(
            effects=self.effects, clustering=self.clustering, n_endogenous=self.n_endogenous
        )


class Values(NamedTuple):
    """Numbers, which may be traced. NaN or zero leaves the choice to the rule."""

    psi: AnyArray
    threshold: AnyArray
    constant: AnyArray
    start: AnyArray  # (K,): the preliminary slope, if it is given
    under_noise: AnyArray  # `quantile_under_noise` for the panel's shape
    n_groups: AnyArray
    iterations: AnyArray
    most_rounds: AnyArray
    linkage: AnyArray  # its position among the choices


def settings_of(
    options: Tuning, n_units: int, n_terms: int, n_endogenous: int = 0, clustering: str = "auto"
) -> Settings:
    first_step = options.first_step if isinstance(options.first_step, str) else "given"
    first_step = "within" if uses_within(options) else first_step
    return Settings(
        tuning=options.tuning,
        effects=options.effects,
        first_step=first_step if n_terms else "none",
        distance=options.distance,
        clustering=default_clustering(options.tuning) if clustering == "auto" else clustering,
        n_endogenous=n_endogenous,
        in_blocks=n_units > MANY_UNITS and options.tuning == "auto" and not options.iterations,
        room=max(options.iterations or 0, MOST_ROUNDS),
    )


def default_clustering(tuning: str) -> str:
    """SciPy is the faster beside a CPU, and its way with ties is part of the printed rule."""
    return "host" if on_cpu() or (tuning == "paper" and local_cpu()) else "device"


def uses_within(options: Tuning) -> bool:
    return options.effects.levels_only and options.first_step == "nnr" and options.psi is None


def values_of(options: Tuning, n_units: int, n_periods: int, n_terms: int) -> Values:
    is_printed = options.tuning == "paper"
    cap = _PRINTED_ROUNDS if is_printed else MOST_ROUNDS
    under_noise = 1.0
    if not (is_printed or options.effects.levels_only):
        under_noise = quantile_under_noise(n_units, options.effects.path_length(n_periods))
    floats = (
        options.psi or np.nan,
        np.nan if options.threshold is None else options.threshold,
        options.constant or (rules.PAPER_CONSTANT if is_printed else rules.AUTO_CONSTANT),
        np.zeros(n_terms) if isinstance(options.first_step, str) else options.first_step,
        under_noise,
    )
    counts = (
        options.n_groups or 0,
        options.iterations or 0,
        options.iterations or (_ROUNDS_FOR_MANY if n_units > MANY_UNITS else cap),
        CHOICES["linkage"].index(options.linkage),
    )
    return Values._make([*(np.array(v, options.dtype) for v in floats), *np.int32(counts)])  # type: ignore[arg-type, misc]
