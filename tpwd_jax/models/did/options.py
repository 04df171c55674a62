"""The options of `did`."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, ClassVar

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import CHECKS, MIN_PERIODS, SPLITS, BaseOptions, Check, choice, whole_number

PERIOD_WEIGHTS = ("fitted", "equal")
CONTROLS = ("not_yet", "never")


def _ends(name: str, value: Any) -> tuple[int, int]:
    ends = tuple(value) if isinstance(value, Iterable) else ()
    is_pair = len(ends) == 2 and all(isinstance(end, Integral) for end in ends)
    if not (is_pair and ends[0] < 0 and ends[1] >= 0):
        raise TPWDError(
            f"{name} must be the first and the last event time to show, as in (-5, 5): whole "
            f"numbers, one below 0 and one from 0 up. It is {value!r}."
        )
    return int(ends[0]), int(ends[1])


@dataclass(frozen=True)
class DidOptions(BaseOptions):
    """See `tpwd_jax.did` for the meaning of each."""

    checks: ClassVar[dict[str, Check]] = CHECKS | {
        "period_weights": partial(choice, choices=PERIOD_WEIGHTS),
        "holdout": partial(whole_number, least=0),
        "anticipation": partial(whole_number, least=0),
        "controls": partial(choice, choices=CONTROLS),
        "bin_ends": _ends,
        "splits": lambda name, value: SPLITS if value == "auto" else whole_number(name, value, 2),
    }

    n_groups: int | None = None
    period_weights: str = "fitted"
    holdout: int | None = None
    min_periods: int | None = None
    cluster: str | None = None
    subsample: str | int | None = "auto"
    weights: str | None = None
    controls: str = "not_yet"
    anticipation: int = 0
    bin_ends: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bin_ends and self.bin_ends[0] >= (lead := -1 - self.anticipation):
            raise TPWDError(
                f"bin_ends starts at {self.bin_ends[0]}, but must start before the last lead, "
                f"which is {lead}. Start it at {lead - 1} or earlier."
            )

    @property
    def grouping(self) -> Options:
        """The options of the fits that find the groups."""
        own = {
            "effects": Effects.GROUP_TIME_UNIT,
            "refine": True,
            "projection": "ols",
            "min_periods": MIN_PERIODS,
        }
        return Options.among(vars(self) | own | {"weights": None})
