"""The options of `did`, checked once. Light to import, for the command line."""

from dataclasses import dataclass

from tpwd_jax.models.gfe.options import (
    MIN_PERIODS,
    SPLITS,
    Keywords,
    Options,
    choice,
    whole_number,
)

PERIOD_WEIGHTS = ("fitted", "equal")
_AS_FOR_FIT = ("n_groups", "vcov", "splits", "cluster", "subsample", "dtype", "seed", "progress")


@dataclass(frozen=True)
class DidOptions(Keywords):
    """See `tpwd_jax.did` for the meaning of each."""

    n_groups: int | None = None
    period_weights: str = "fitted"
    holdout: int = 3
    min_periods: int = MIN_PERIODS
    vcov: str = "auto"
    splits: int = SPLITS
    cluster: str | None = None
    subsample: str | int | None = "auto"
    dtype: str | None = None
    seed: int = 0
    progress: str | bool = "auto"

    def __post_init__(self) -> None:
        grouping = self.grouping
        checked = {name: getattr(grouping, name) for name in _AS_FOR_FIT} | {
            "period_weights": choice("period_weights", self.period_weights, PERIOD_WEIGHTS),
            "holdout": whole_number("holdout", self.holdout, 0),
            "min_periods": whole_number("min_periods", self.min_periods, 1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def grouping(self) -> Options:
        """The options of the fits that find the groups."""
        shared = {name: getattr(self, name) for name in _AS_FOR_FIT}
        return Options(effects="group_time+unit", refine=True, **shared)
