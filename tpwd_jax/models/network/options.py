"""The options of `fit_network`, checked once. Light to import, for the command line."""

from dataclasses import dataclass
from typing import Any

from tpwd_jax.errors import TPWDError
from tpwd_jax.models.gfe.options import SPLITS, Keywords, Options, choice, whole_number

VCOVS = ("auto", "split", "known_groups", "two_way", "robust")
Counts = tuple[int | None, int | None]  # of sender and receiver groups; None to find the number


@dataclass(frozen=True)
class NetworkOptions(Keywords):
    """See `tpwd_jax.fit_network` for the meaning of each."""

    n_groups: Counts = (None, None)
    vcov: str = "auto"
    splits: int = SPLITS
    dtype: str | None = None
    seed: int = 0
    progress: str | bool = "auto"

    def __post_init__(self) -> None:
        shared = {name: getattr(self, name) for name in ("splits", "dtype", "seed", "progress")}
        as_for_fit = Options(**shared)
        checked = {name: getattr(as_for_fit, name) for name in shared} | {
            "n_groups": _counts(self.n_groups),
            "vcov": choice("vcov", self.vcov, VCOVS),
            "splits": whole_number("splits", self.splits, 4),  # two a side
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def chosen_vcov(self) -> str:
        if self.vcov != "auto":
            return self.vcov
        return "known_groups" if 1 in self.n_groups else "split"


def _counts(given: Any) -> Counts:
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
