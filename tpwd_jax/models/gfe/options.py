"""The options of a fit, checked once. Light to import: the command line reads its choices here."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

from tpwd_jax.errors import TPWDError, suggestion

CHOICES = {
    "tuning": ("auto", "paper"),
    "distance": ("triad", "triad_mean", "euclidean"),
    "linkage": ("average", "complete", "single", "average_squared"),
    "effects": ("group_time", "group_time+unit", "group", "unit", "time+unit"),
    "vcov": ("auto", "split", "known_groups"),
    "dtype": ("float64", "float32"),
}
FIRST_STEPS = ("nnr", "nn")
SOFT = "soft"
COMMON, EVERY_SLOPE = "common", "group"
MOST_SLOPE_GROUPS = 64
# The options that steer the paper's procedure, and no other.
_OF_THE_PAPER: tuple[str, ...] = (
    *("tuning", "constant", "threshold", "psi"),
    *("first_step", "distance", "linkage", "iterations"),
)
SPLITS = 12
MIN_UNITS = 3  # a pair and a witness
MIN_PERIODS = 3  # psi holds log log T


@dataclass(frozen=True)
class Keywords:
    """The options of any model."""

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                hint = suggestion(name, known) or f" The options are {', '.join(known)}."
                raise TPWDError(f"Unknown option {name!r}.{hint}")
        return cls(**keywords)


@dataclass(frozen=True)
class Options(Keywords):
    """See `tpwd_jax.fit` for the meaning of each."""

    tuning: str = "auto"
    constant: float | None = None
    threshold: float | None = None
    n_groups: int | None = None
    psi: float | None = None
    first_step: str | tuple[float, ...] | dict[str, float] = "nnr"
    distance: str = "triad"
    linkage: str = "average"
    iterations: int | None = None
    refine: bool | str = False
    effects: str = "group_time"
    subsample: str | int | None = "auto"
    min_periods: int = MIN_PERIODS
    dtype: str | None = None
    seed: int = 0
    progress: str | bool = "auto"
    vcov: str = "auto"
    splits: int = SPLITS
    cluster: str | None = None
    slopes: str | tuple[str, ...] = COMMON

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "first_step": _first_step(self.first_step),
            "slopes": _slopes(self.slopes),
            "min_periods": whole_number("min_periods", self.min_periods, 1),
            "splits": whole_number("splits", self.splits, 2),
            "seed": whole_number("seed", self.seed, 0),
        }
        for name in ("tuning", "distance", "linkage", "effects", "vcov"):
            checked[name] = choice(name, getattr(self, name), CHOICES[name])
        if self.dtype is not None:
            named = getattr(self.dtype, "__name__", str(self.dtype))
            checked["dtype"] = choice("dtype", named, CHOICES["dtype"])
        for name in ("constant", "threshold", "psi"):
            if getattr(self, name) is not None:
                checked[name] = real_number(name, getattr(self, name), zero=name == "threshold")
        for name in ("n_groups", "iterations"):
            if getattr(self, name) is not None:
                checked[name] = whole_number(name, getattr(self, name), 1)
        if self.subsample is not None and str(self.subsample) != "auto":
            others = ', "auto" or None'
            checked["subsample"] = whole_number("subsample", self.subsample, MIN_UNITS, others)
        if str(self.refine) != SOFT:
            checked["refine"] = _flag("refine", self.refine, f'True, False or "{SOFT}"')
        if str(self.progress) != "auto":
            checked["progress"] = _flag("progress", self.progress, '"auto", True or False')
        if isinstance(self.cluster, Integral):  # a frame's columns may be numbered
            checked["cluster"] = str(self.cluster)
        elif not isinstance(self.cluster, str | None):
            raise TPWDError(
                f"cluster must be the name of one column, not a {type(self.cluster).__name__}."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_combinations()

    @property
    def covariance(self) -> str:
        """What `vcov` comes to: "split" or "known_groups"."""
        if self.vcov != "auto":
            return self.vcov
        return "known_groups" if self.tuning == "paper" or self.without_groups else "split"

    @property
    def without_groups(self) -> bool:
        """Whether the model is one-way or two-way fixed effects, and no more."""
        return self.slopes == COMMON and self.effects in ("unit", "time+unit")

    @property
    def departure(self) -> str | None:
        """The option, as written, under which the paper's procedure does not run; if any."""
        if self.without_groups:
            return f'effects="{self.effects}"'
        if self.slopes == COMMON:
            return None
        return f'slopes="{EVERY_SLOPE}"' if self.slopes == EVERY_SLOPE else "a list of slopes"

    def require_the_papers_procedure(self, what: str) -> None:
        if self.departure:
            raise TPWDError(
                f"{what} belongs to the paper's procedure, which does not run with "
                f"{self.departure}. It needs common slopes, and effects that differ by group."
            )

    def for_terms(self, terms: tuple[str, ...]) -> "Options":
        """These options with a labelled `first_step` put in the order of `terms`."""
        given = self.first_step
        if not isinstance(given, dict):
            return self
        if set(given) == set(terms):
            return replace(self, first_step=tuple(given[term] for term in terms))
        if list(given) == [str(position) for position in range(len(given))]:  # a plain Series
            return replace(self, first_step=tuple(given.values()))
        raise TPWDError(
            f"first_step is labelled {list(given)}, but the regressors are {list(terms)}. "
            "Use their names, or give a list in their order."
        )

    def _check_combinations(self) -> None:
        if self.departure:
            self._check_departure()
        cuts = [n for n in ("constant", "threshold", "n_groups") if getattr(self, n) is not None]
        if len(cuts) > 1:
            raise TPWDError(f"{' and '.join(cuts)} each say where to cut: give only one of them.")
        if self.psi is not None and self.first_step != "nnr":
            raise TPWDError('psi is the penalty of first_step="nnr": leave out psi or first_step.')
        if "unit" in self.effects and self.min_periods < 2:
            raise TPWDError(
                "Unit effects absorb a unit's only period: set min_periods to 2 or more."
            )
        if self.effects != "group":
            return
        if self.distance != "triad":
            raise TPWDError('effects="group" has a distance of its own: leave out distance.')
        if self.tuning == "paper" and self.threshold is None and self.n_groups is None:
            raise TPWDError(
                'The printed threshold rule does not cover effects="group". '
                'Use tuning="auto", or give threshold or n_groups.'
            )

    def _check_departure(self) -> None:
        unused, why = _OF_THE_PAPER, "where a mixture finds the groups"
        if self.without_groups:
            unused = (*unused, "refine", "subsample", *["n_groups"] * (self.n_groups != 1))
            why = f'which has no groups to find unless slopes="{EVERY_SLOPE}"'
        for name in unused:
            if getattr(self, name) != getattr(Options, name):
                raise TPWDError(
                    f"{name} does not apply with {self.departure}, {why}. Leave it out."
                )
        if (self.n_groups or 1) > MOST_SLOPE_GROUPS:
            raise TPWDError(
                f"n_groups is {self.n_groups}, and at most {MOST_SLOPE_GROUPS} groups can have "
                "slopes of their own. Ask for fewer groups."
            )


def _plain(value: Any) -> Any:
    """A NumPy or JAX scalar as a Python one."""
    return value.item() if getattr(value, "shape", None) == () else value


def whole_number(name: str, value: Any, least: int, others: str = "") -> int:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise TPWDError(f"{name} must be a whole number from {least} up{others}, not {value!r}.")
    return int(value)


def real_number(name: str, value: Any, zero: bool = False) -> float:
    value = _plain(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not zero):
        bound = "0 or more" if zero else "above 0"
        raise TPWDError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return float(value)


def _flag(name: str, value: Any, allowed: str) -> bool:
    if not isinstance(_plain(value), bool):
        raise TPWDError(f"{name} must be {allowed}, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise TPWDError(
            f"{name} must be one of {listed}, not {value!r}.{suggestion(value, choices)}"
        )
    return str(value)


def _slopes(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str):
        return str(value) if value in (COMMON, EVERY_SLOPE) else (str(value),)
    names = tuple(value) if isinstance(value, Iterable) and not hasattr(value, "items") else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise TPWDError(
            f'slopes must be "{COMMON}", "{EVERY_SLOPE}" or a list of the terms whose slopes '
            f"differ by group, not {value!r}."
        )
    return tuple(map(str, names))


def _first_step(value: Any) -> str | tuple[float, ...] | dict[str, float]:
    if isinstance(value, str):
        return choice("first_step", value, FIRST_STEPS)
    value = _plain(value)
    if hasattr(value, "items"):  # a dict or a Series
        return {str(label): _finite_numbers([number])[0] for label, number in value.items()}
    return _finite_numbers(value)


def _finite_numbers(value: Any) -> tuple[float, ...]:
    try:
        numbers = (value,) if isinstance(value, Real) else tuple(map(_plain, value))
        if all(isinstance(n, Real) and math.isfinite(n) for n in numbers):
            return tuple(map(float, numbers))
    except TypeError:
        pass
    raise TPWDError(
        f'first_step must be "nnr", "nn" or one finite number a regressor, not {value!r}.'
    )
