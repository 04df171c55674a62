"""Options, checked once. A name means the same in every model.

Light to import: the command line reads its choices here.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial, wraps
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeVar, cast

from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.linear.effects import Effects

CHOICES = {
    "tuning": ("auto", "paper"),
    "distance": ("triad", "triad_mean", "euclidean"),
    "linkage": ("average", "complete", "single", "average_squared"),
    "effects": tuple(effects.value for effects in Effects),
    "family": ("gaussian", "poisson"),
    "projection": ("auto", "robust", "ols"),
    "vcov": ("auto", "split", "known_groups"),
    "dtype": ("float64", "float32"),
}
FIRST_STEPS = ("nnr", "nn")
SOFT = "soft"
COMMON, EVERY_SLOPE = "common", "group"
SPLITS = 12
MIN_UNITS = 3  # a pair and a witness
MIN_PERIODS = 3  # psi holds log log T

Function = TypeVar("Function", bound=Callable)
Check = Callable[[str, Any], Any]  # from an option's name and value to the value that is kept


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


def _slopes(_: str, value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str):
        return str(value) if value in (COMMON, EVERY_SLOPE) else (str(value),)
    names = tuple(value) if isinstance(value, Iterable) and not hasattr(value, "items") else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise TPWDError(
            f'slopes must be "{COMMON}", "{EVERY_SLOPE}" or a list of the terms whose slopes '
            f"differ by group, not {value!r}."
        )
    return tuple(map(str, names))


def _first_step(_: str, value: Any) -> str | tuple[float, ...] | dict[str, float]:
    if isinstance(value, str):
        return choice("first_step", value, FIRST_STEPS)
    value = _plain(value)
    if hasattr(value, "items"):  # a dict or a Series
        return {str(label): _finite_numbers([number])[0] for label, number in value.items()}
    return _finite_numbers(value)


def _finite_numbers(value: Any) -> tuple[float, ...]:
    with suppress(TypeError):
        numbers = (value,) if isinstance(value, Real) else tuple(map(_plain, value))
        if all(isinstance(n, Real) and math.isfinite(n) for n in numbers):
            return tuple(map(float, numbers))
    raise TPWDError(
        f'first_step must be "nnr", "nn" or one finite number a regressor, not {value!r}.'
    )


def _column(name: str, value: Any) -> str:
    if not isinstance(value, str | Integral):  # a frame's columns may be numbered
        raise TPWDError(f"{name} must be the name of one column, not a {type(value).__name__}.")
    return str(value)


def _cluster(name: str, value: Any) -> str:
    """A list of ways is kept as fixest writes it, "a + b"."""
    if not isinstance(value, list | tuple) or not value:
        return _column(name, value)
    if len(value) > 2:
        raise TPWDError(f"{name} takes the names of one or two columns, not {len(value):,} values.")
    ways = [_column(name, way) for way in value]
    return " + ".join(f"`{way}`" if "+" in way else way for way in ways)


def _dtype(name: str, value: Any) -> str:
    return choice(name, getattr(value, "__name__", str(value)), CHOICES[name])


def _or(word: str, check: Check) -> Check:
    return lambda name, value: word if str(value) == word else check(name, value)


CHECKS: dict[str, Check] = {
    **{name: partial(choice, choices=choices) for name, choices in CHOICES.items()},
    **dict.fromkeys(("n_groups", "iterations", "min_periods"), partial(whole_number, least=1)),
    **dict.fromkeys(("constant", "psi"), real_number),
    "effects": lambda name, value: Effects(choice(name, value, CHOICES[name])),
    "dtype": _dtype,
    "threshold": partial(real_number, zero=True),
    "first_step": _first_step,
    "slopes": _slopes,
    "splits": _or("auto", partial(whole_number, least=2, others=' or "auto"')),
    "seed": partial(whole_number, least=0),
    "subsample": _or("auto", partial(whole_number, least=MIN_UNITS, others=', "auto" or None')),
    "refine": _or("auto", _or(SOFT, partial(_flag, allowed=f'"auto", True, False or "{SOFT}"'))),
    "progress": _or("auto", partial(_flag, allowed='"auto", True or False')),
    **dict.fromkeys(("weights", "groups"), _column),
    "cluster": _cluster,
}


def _refuse_unknown(given: Iterable[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            hint = suggestion(name, known) or f" The options are {', '.join(known)}."
            raise TPWDError(f"Unknown option {name!r}.{hint}")


def suggests_options(function: Function) -> Function:
    """An unknown keyword gets a `TPWDError` with the nearest name, in place of a `TypeError`."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        _refuse_unknown(keywords, known)
        return function(*arguments, **keywords)

    return cast(Function, checked)


@dataclass(frozen=True)
class BaseOptions:
    """What every model takes. See `tpwd_jax.fit` for the meaning of each."""

    checks: ClassVar[dict[str, Check]] = CHECKS

    vcov: str = "auto"
    splits: Any = SPLITS  # a number, or "auto"
    dtype: str | None = None
    seed: int = 0
    progress: str | bool = "auto"

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or not (option.default is None or option.name == "subsample"):
                object.__setattr__(self, option.name, self.checks[option.name](option.name, value))

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        _refuse_unknown(keywords, [option.name for option in fields(cls)])
        return cls(**keywords)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a function's `arguments` that are options."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def covariance(self) -> str:
        """What `vcov` comes to."""
        return "split" if self.vcov == "auto" else self.vcov


@dataclass(frozen=True)
class Tuning(BaseOptions):
    """What steers the paper's three steps."""

    splits: int | str = "auto"
    tuning: str = "auto"
    constant: float | None = None
    threshold: float | None = None
    n_groups: int | None = None
    psi: float | None = None
    first_step: str | tuple[float, ...] | dict[str, float] = "nnr"
    distance: str = "triad"
    linkage: str = "average"
    iterations: int | None = None
    effects: Effects = Effects.GROUP_TIME


@dataclass(frozen=True)
class Estimator(Tuning):
    """With what follows the rounds. An "auto" is replaced at once by what it comes to."""

    refine: bool | str = "auto"
    projection: str = "auto"
    min_periods: int = MIN_PERIODS

    @property
    def is_robust(self) -> bool:
        return self.projection == "robust"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._resolve()
        cuts = [n for n in ("constant", "threshold", "n_groups") if getattr(self, n) is not None]
        if len(cuts) > 1:
            raise TPWDError(f"{' and '.join(cuts)} each say where to cut: give only one of them.")
        if self.psi is not None and self.first_step != "nnr":
            raise TPWDError('psi is the penalty of first_step="nnr": leave out psi or first_step.')
        if self.effects.by_unit and self.min_periods < 2:
            raise TPWDError(
                "Unit effects absorb a unit's only period: set min_periods to 2 or more."
            )
        if not self.effects.levels_only:
            return
        if self.distance != "triad":
            raise TPWDError('effects="group" has a distance of its own: leave out distance.')
        if self.tuning == "paper" and self.threshold is None and self.n_groups is None:
            raise TPWDError(
                'The printed threshold rule does not cover effects="group". '
                'Use tuning="auto", or give threshold or n_groups.'
            )

    def _resolve(self) -> None:
        if self.refine == SOFT and self.is_robust:
            raise TPWDError(
                f'refine="{SOFT}" reports the mixture\'s own slope, and projection="robust" '
                "another. Leave out one of the two."
            )
        if self.projection == "auto":
            is_plain = self.n_groups == 1 or not self.effects.has_paths
            is_plain |= self.tuning == "paper" or self.refine == SOFT
            object.__setattr__(self, "projection", "ols" if is_plain else "robust")
        if self.refine == "auto":
            is_cut = self.threshold is not None or self.constant is not None
            object.__setattr__(self, "refine", self.is_robust and not is_cut)
