"""The options of `did`."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import CHECKS, MIN_PERIODS, BaseOptions, Check, choice, whole_number

PERIOD_WEIGHTS = ("fitted", "equal")


@dataclass(frozen=True)
class DidOptions(BaseOptions):
    """See `tpwd_jax.did` for the meaning of each."""

    checks: ClassVar[dict[str, Check]] = CHECKS | {
        "period_weights": partial(choice, choices=PERIOD_WEIGHTS),
        "holdout": partial(whole_number, least=0),
    }

    n_groups: int | None = None
    period_weights: str = "fitted"
    holdout: int = 3
    min_periods: int = MIN_PERIODS
    cluster: str | None = None
    subsample: str | int | None = "auto"

    @property
    def grouping(self) -> Options:
        """The options of the fits that find the groups."""
        own = {"effects": Effects.GROUP_TIME_UNIT, "refine": True, "min_periods": MIN_PERIODS}
        return Options.among(vars(self) | own)
