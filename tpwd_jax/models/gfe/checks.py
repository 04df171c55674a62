"""Refusals: what cannot be estimated, said with its cause and its remedy."""

from typing import Any, NoReturn

import numpy as np

from tpwd_jax.core.distances import peak_bytes
from tpwd_jax.device.memory import OVERRIDE, available_bytes
from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.linear.data import Data, project_pooled, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import MIN_PERIODS, MIN_UNITS
from tpwd_jax.panel import Panel

# Squares of the data, and of the ratios of outcome to regressor, must neither overflow nor vanish.
_LARGEST_MAGNITUDE = {"float64": 1e50, "float32": 1e9}
_CHECK_MEMORY_FROM = 1000  # units
_SCREENED_UNITS = 1000  # what varies in these varies in all


def check_size(panel: Panel, min_periods: int = MIN_PERIODS) -> None:
    n_units, n_periods = panel.y.shape
    lost = "".join(
        f" ({counted(part.rows, 'row')} left out: {part.reason}.)" for part in panel.left_out
    )
    if n_periods < min_periods:
        raise TPWDError(
            f"The panel has {counted(n_periods, 'usable period')}, and the estimator needs at "
            f"least {min_periods}. Add periods, or use fewer lags.{lost}"
        )
    if n_units < MIN_UNITS:
        raise TPWDError(
            f"The panel has {counted(n_units, 'usable unit')}, and the estimator needs at least "
            f"{MIN_UNITS}: it compares two through a third. Add units.{lost}"
        )


def check_options(panel: Panel, n_clustered: int, options: Options) -> None:
    if options.n_groups is not None and options.n_groups > n_clustered:
        raise TPWDError(
            f"n_groups is {options.n_groups}, but only {n_clustered} units are clustered. "
            "Ask for fewer groups."
        )
    if not isinstance(options.first_step, str) and len(options.first_step) != len(panel.terms):
        raise TPWDError(
            f"first_step has {counted(len(options.first_step), 'number')} for "
            f"{counted(len(panel.terms), 'regressor')}. Give one for each, in the formula's order."
        )
    limit = _LARGEST_MAGNITUDE[str(options.dtype)]
    for name, values in [
        (panel.outcome, panel.y),
        *zip(panel.terms, np.moveaxis(panel.x, -1, 0), strict=True),
        *(
            (name, panel.specification.instruments[..., j])
            for j, name in enumerate(panel.names.instruments)
        ),
    ]:
        largest = max(np.nanmax(values), -np.nanmin(values))
        if largest > limit or 0 < largest < 1 / limit:
            raise TPWDError(
                f"{name!r} reaches {largest:.3g} in size, outside the range from {1 / limit:g} to "
                f"{limit:g} that {options.dtype} can square safely. Change its units."
            )


def check_memory(n_clustered: int, options: Options) -> None:
    """Refuse, before anything is allocated, to cluster more units than memory holds."""
    if n_clustered < _CHECK_MEMORY_FROM:
        return
    # SciPy's linkage holds the condensed float64 distances twice.
    needed = max(peak_bytes(n_clustered, np.dtype(options.dtype)), 9 * n_clustered**2)
    available = available_bytes()
    if needed > available:
        raise TPWDError(
            f"Clustering {n_clustered:,} units exactly needs {needed / 2**30:,.1f} GiB of memory, "
            f'and {available / 2**30:,.1f} GiB are free. Use subsample="auto" or a smaller number '
            f"(--subsample), which clusters a sample and assigns the other units. {OVERRIDE}"
        )


def check_variables(y: np.ndarray, x: np.ndarray, panel: Panel, options: Options) -> None:
    """Refuse the faults that show without a fit, in y (N, T) and x (N, T, K) from `panel`."""
    if cause := _absorbed(y, options.effects):
        raise TPWDError(
            f"The outcome {panel.outcome!r} {cause}{_where(y, panel)}, so there are no groups to "
            "find. Check the outcome's column."
        )
    for name, values in zip(panel.terms, np.moveaxis(x, -1, 0), strict=True):
        if np.array_equal(values, y, equal_nan=True):
            raise TPWDError(
                f"The regressor {name!r} is the outcome itself. Remove it, or take its lag."
            )
        if cause := _absorbed(values, options.effects):
            raise TPWDError(
                f"The regressor {name!r} {cause}{_where(y, panel)}, so the fixed effects absorb "
                "it. Remove it from the model."
            )


def check_regressors(
    y: np.ndarray, x: np.ndarray, pooled: Any, panel: Panel, options: Options
) -> None:
    """`check_variables`; and refuse a regressor that is not `identified` in their `pooled` fit."""
    check_variables(y, x, panel, options)
    if pooled.identified.all():
        return
    term = int(np.argmin(pooled.identified))
    others = [repr(panel.terms[other]) for other in explained_by(x, term, options)]
    precise = ', or use dtype="float64"' if options.dtype == "float32" else ""
    raise TPWDError(
        f"The regressor {panel.terms[term]!r} is collinear with "
        f"{first_few([*others, 'the fixed effects'])}{_where(y, panel)}. Remove it from the "
        f"model{precise}."
    )


def _where(y: np.ndarray, panel: Panel) -> str:
    return "" if len(y) == len(panel.y) else " in the subsample (try a larger one)"


def varies_within(x: np.ndarray, dtype: str | None) -> np.ndarray:
    """(K,): whether each regressor of x (N, T, K) moves over time, apart from the earlier ones."""
    within = x - np.nanmean(x, axis=1, keepdims=True)
    scaled = np.nan_to_num(within / np.nanmax(np.abs(x), axis=(0, 1)))
    own = np.abs(np.diagonal(np.linalg.qr(scaled.reshape(-1, x.shape[-1]), mode="r")))
    return own >= 100 * np.finfo(str(dtype)).eps * np.sqrt(x[..., 0].size)


def check_within_variation(x: np.ndarray, terms: tuple[str, ...], dtype: str | None) -> None:
    """The within estimator needs regressors that move over time."""
    if not (varies := varies_within(x, dtype)).all():
        raise TPWDError(
            f"The regressor {terms[int(varies.argmin())]!r} does not vary within units apart "
            'from the others, so the within estimator that starts effects="group" cannot tell it '
            "from the group levels. Remove it, or give a preliminary slope as first_step."
        )


def refuse_unidentified(term: str, groups: np.ndarray, options: Options) -> NoReturn:
    sizes = np.bincount(groups)
    if term.startswith("C("):
        remedy = (
            "If you do not need these slopes, absorb them after '|', as in y ~ x | region^year + "
            "state[year]. Otherwise ask for fewer groups"
        )
    elif np.sum(sizes == 1) <= len(groups) / 2:
        remedy = f"Remove {term!r}, which the groups may share, or ask for fewer groups"
    elif options.n_groups is not None:
        remedy = "Lower n_groups"
    elif options.tuning == "paper" and options.threshold is None:
        remedy = 'The printed rule depends on the units of the data: use tuning="auto"'
    else:
        remedy = "Raise the threshold or its constant, or set n_groups"
    raise TPWDError(
        f"The slope is not identified: the {len(groups):,} units fall into "
        f"{counted(len(sizes), 'group')}, {np.sum(sizes == 1):,} of them of one unit, which leave "
        f"{term!r} no variation of its own. {remedy}."
    )


def _absorbed(values: np.ndarray, effects: Effects) -> str | None:
    """Why the fixed effects explain all of values (N, T), if one plain reason does."""
    if len(values) > _SCREENED_UNITS and not _absorbed(values[:_SCREENED_UNITS], effects):
        return None
    rounding = 1e-14 * max(np.nanmax(values), -np.nanmin(values))

    def flat(axis: int | None) -> bool:
        spans = np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis)
        return not np.any(spans > rounding)

    if flat(None):
        return "is constant"
    if effects.by_period and flat(0):
        return "varies only by period"
    if effects.by_unit and flat(1):
        return "varies only by unit"
    return None


def explained_by(x: np.ndarray, term: int, options: Options) -> list[int]:
    """The earlier regressors of x (N, T, K) that take part in explaining regressor `term`."""
    if term == 0 or _absorbed(x[..., term], options.effects):
        return []
    fit = project_pooled(to_device(x[..., term], x[..., :term], options.dtype), options.effects)
    contributions = np.abs(fit.beta) / np.sqrt(np.diagonal(fit.bread))
    return np.flatnonzero(contributions > 1e-4 * np.nanstd(x[..., term])).tolist()


def require_plain(panel: Panel, what: str) -> None:
    weights, instruments, factors, _ = panel.specification
    parts = {"weights": weights is not None, "instruments": instruments is not None}
    if named := [name for name, used in (parts | {"absorbed effects": factors}).items() if used]:
        raise TPWDError(
            f"{what} does not cover {' or '.join(named)}. Leave them out, or fit with each setting "
            "that you want to compare."
        )


def check_specified(panel: Panel, data: Data, options: Options) -> None:
    """Refuse what the absorbed effects explain, and what the instruments do not move."""
    if data.factors or data.instruments is not None:
        plain = project_pooled(data._replace(instruments=None), options.effects)
        absorbed = f"the absorbed effects ({first_few(panel.names.factors)})"
        if (
            data.factors
            and project_pooled(
                data._replace(x=data.x[..., :0], instruments=None), options.effects
            ).exact
        ):
            raise TPWDError(f"The outcome does not vary beside {absorbed}. Absorb fewer.")
        if data.factors and not plain.identified.all():
            term = panel.terms[plain.identified.argmin()]
            raise TPWDError(
                f"The regressor {term!r} is collinear with {absorbed}, the other fixed effects and "
                "the regressors before it. Remove it, or absorb fewer effects."
            )
        if (
            plain.identified.all()
            and not (found := project_pooled(data, options.effects).identified).all()
        ):
            raise TPWDError(
                f"The instruments ({first_few(panel.names.instruments)}) do not move "
                f"{panel.terms[found.argmin()]!r} beside the fixed effects and the other "
                "regressors. Each endogenous one needs an instrument that varies beside those."
            )


def require_modest_offset(panel: Panel, dtype: str) -> None:
    """The squares of its exponential must neither overflow nor vanish."""
    span = 0 if panel.offset is None else np.nanmax(panel.offset) - np.nanmin(panel.offset)
    if span > np.log(np.finfo(dtype).max) / 2:
        raise TPWDError(
            f"The offset spans {span:,.0f}, and the mean is proportional to its exponential. Give "
            "its logarithm, as in offset(log(population))."
        )
