"""The options of `fit_network`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from tpwd_jax.errors import TPWDError
from tpwd_jax.options import CHECKS, SPLITS, BaseOptions, Check, choice, whole_number

VCOVS = ("auto", "split", "known_groups", "two_way", "robust")
PROJECTIONS = ("auto", "robust", "ols")
Counts = tuple[int | None, int | None]  # of sender and receiver groups; None to find the number


def _counts(_: str, given: Any) -> Counts:
    sides = given if isinstance(given, tuple | list) else (given, given)
    others = ", None, or a pair of those for the senders and the receivers"
    if len(sides) != 2:
        raise TPWDError(f"n_groups must be a whole number{others}, not {given!r}.")
    first, second = (n if n is None else whole_number("n_groups", n, 1, others) for n in sides)
    if 1 in (first, second) and max(first or 1, second or 1) > 1:
        raise TPWDError(
            f"n_groups is {given!r}, but with one group on a side, the units' own effects absorb "
            "the groups of the other. Ask for one group on both sides, or two or more on each."
        )
    return first, second


@dataclass(frozen=True)
class NetworkOptions(BaseOptions):
    """See `tpwd_jax.fit_network` for the meaning of each."""

    checks: ClassVar[dict[str, Check]] = CHECKS | {
        "n_groups": _counts,
        "vcov": partial(choice, choices=VCOVS),
        "splits": lambda name, value: SPLITS if value == "auto" else whole_number(name, value, 4),
        "projection": partial(choice, choices=PROJECTIONS),
        "time": CHECKS["weights"],
    }

    n_groups: Counts = (None, None)
    time: str | None = None
    cluster: str | None = None
    weights: str | None = None
    projection: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cluster is not None and self.vcov == "two_way":
            raise TPWDError('cluster and vcov="two_way" each say how to cluster: give one of them.')

    @property
    def is_robust(self) -> bool:
        """What `projection` comes to. To ask for one group is to ask for plain PPML."""
        return 1 not in self.n_groups if self.projection == "auto" else self.projection == "robust"

    @property
    def covariance(self) -> str:
        """Only where found groups alone remove the confounders does their uncertainty count."""
        holds = self.is_robust or 1 in self.n_groups
        return "known_groups" if self.vcov == "auto" and holds else super().covariance
