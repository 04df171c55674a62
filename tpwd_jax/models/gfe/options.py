"""The options of `fit`, and which of them go together."""

from dataclasses import dataclass, replace

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.effects import Effects
from tpwd_jax.options import COMMON, EVERY_SLOPE, SOFT, Estimator

MOST_SLOPE_GROUPS = 64
# The options that steer the paper's procedure, and no other.
_OF_THE_PAPER: tuple[str, ...] = (
    *("tuning", "constant", "threshold", "psi"),
    *("first_step", "distance", "linkage", "iterations"),
)


@dataclass(frozen=True)
class Options(Estimator):
    """See `tpwd_jax.fit` for the meaning of each."""

    subsample: str | int | None = "auto"
    cluster: str | None = None
    slopes: str | tuple[str, ...] = COMMON
    weights: str | None = None
    groups: str | None = None
    family: str = "gaussian"

    @property
    def is_poisson(self) -> bool:
        return self.family == "poisson"

    @property
    def covariance(self) -> str:
        """What `vcov` comes to: "clustered", "split" or "known_groups"."""
        if self.vcov != "auto":
            return self.vcov
        if self.is_robust and self.slopes == COMMON:
            return "clustered"
        nothing_sought = self.without_groups or self.groups is not None
        return "known_groups" if self.tuning == "paper" or nothing_sought else "split"

    def _resolve(self) -> None:
        if self.is_poisson and self.effects.has_paths:  # counts differ in size from unit to unit
            object.__setattr__(self, "effects", Effects.GROUP_TIME_UNIT)
        if self.projection == "auto" and self.groups is not None:
            object.__setattr__(self, "projection", "ols")
        elif self.projection == "auto" and self.slopes != COMMON and self.refine != SOFT:
            object.__setattr__(self, "projection", "robust")
        if self.refine == "auto" and self.departure:
            object.__setattr__(self, "refine", False)
        super()._resolve()

    @property
    def least_squares(self) -> "Options":
        """These options for the paper's projection."""
        return replace(self, projection="ols", refine=False) if self.is_robust else self

    @property
    def without_groups(self) -> bool:
        """Whether the model is one-way or two-way fixed effects, and no more."""
        return self.slopes == COMMON and not self.effects.by_group

    @property
    def departure(self) -> str | None:
        """The option, as written, under which the paper's procedure does not run; if any."""
        if self.is_poisson:
            return 'family="poisson"'
        if self.without_groups:
            return f'effects="{self.effects}"'
        if self.groups is not None:
            return "groups given"
        if self.slopes == COMMON:
            return None
        return f'slopes="{EVERY_SLOPE}"' if self.slopes == EVERY_SLOPE else "a list of slopes"

    def require_the_papers_procedure(self, what: str) -> None:
        if self.departure:
            raise TPWDError(
                f"{what} belongs to the paper's procedure, which does not run with "
                f"{self.departure}. It needs a linear model, common slopes, and effects that "
                "differ by group."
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.departure:
            self._check_departure()

    def _check_departure(self) -> None:
        unused, why = _OF_THE_PAPER, "where a mixture finds the groups"
        if self.is_poisson:
            unused, why = (*unused, "refine", "subsample", "slopes"), "which does not cover it"
        if self.groups is not None:
            unused, why = (*unused, "refine", "subsample", "n_groups"), "where none are sought"
        if self.without_groups:
            unused = (
                *unused,
                "refine",
                "subsample",
                "groups",
                *["n_groups"] * (self.n_groups != 1),
            )
            why = f'which has no groups to find unless slopes="{EVERY_SLOPE}"'
        for name in unused:
            value = getattr(self, name)
            if value != getattr(Options, name) and value is not False:
                raise TPWDError(
                    f"{name} does not apply with {self.departure}, {why}. Leave it out."
                )
        if (self.n_groups or 1) > MOST_SLOPE_GROUPS:
            raise TPWDError(
                f"n_groups is {self.n_groups}, and at most {MOST_SLOPE_GROUPS} groups can have "
                "slopes of their own. Ask for fewer groups."
            )
