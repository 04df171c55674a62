"""The whole estimator, tuning included, on parts of a panel's units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.core.settings import uses_within
from tpwd_jax.device.buckets import bucket
from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.inference.splitting import (
    LEAST_UNITS,
    REMEDY,
    TOO_SMALL,
    Parts,
    most_splits,
    split,
    splits_needed,
)
from tpwd_jax.inference.stability import stability
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.data import project_pooled, to_device
from tpwd_jax.linear.specification import PLAIN, Specification
from tpwd_jax.models.gfe.checks import explained_by, varies_within
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import PointEstimate, estimate_all
from tpwd_jax.models.gfe.problem import Problem, problem_of
from tpwd_jax.models.gfe.search import Cut
from tpwd_jax.options import MIN_PERIODS
from tpwd_jax.panel import Panel

_PADDED_UP_TO = 128  # units


class Splits(NamedTuple):
    """What the parts gave."""

    slopes: np.ndarray  # (shuffles, parts, K); NaN where a part does not identify one
    stability: np.ndarray  # (N,)

    def by_group(self, groups: np.ndarray) -> np.ndarray:
        """(G,): the mean stability in each. Over all units, a large group would hide small ones."""
        return np.bincount(groups, self.stability) / np.bincount(groups)


class Refit(NamedTuple):
    beta: np.ndarray  # (K,)
    groups: np.ndarray | None  # None if the part could not be fitted


class Part(NamedTuple):
    """Some units' y (n, T) and x (n, T, K), and how to fit them."""

    y: np.ndarray
    x: np.ndarray
    lagged_outcome: bool
    options: Options
    specification: Specification = PLAIN
    at: Cut | None = None
    least_rows: int = 0  # to pad them to, so as to share a larger panel's programs
    is_ranked: bool = False  # as for `draw_sample`


def refit_parts(
    panel: Panel, problem: Problem, estimate: PointEstimate, known: Covariance, keys: np.ndarray
) -> Parts[Refit]:
    options, at = with_own_start(problem.options), problem.at and Cut(problem.at.height)
    least_rows = shared_rows(*panel.y.shape)

    def part_of(units: np.ndarray, n_clustered: int) -> Part:
        given = (for_part(options, n_clustered), panel.specification.units(units), at, least_rows)
        y, x = panel.y.take(units, 0), panel.x.take(units, 0)
        return Part(y, x, panel.lagged_outcome, *given, is_ranked=True)

    def needed(parts: Parts[Refit]) -> float:
        slopes = [part.beta for part in parts.fits]
        return splits_needed(parts, slopes, estimate.fit.influence, known)

    sizes = len(estimate.found.groups), len(estimate.fit.alpha)
    how: Any = {"needed": needed, "most": most_splits(len(keys), panel.y[0].size + panel.x[0].size)}
    return split(part_of, keys, problem.clusters, options, *sizes, **how, together=refit_all)


def shared_rows(n_units: int, n_periods: int) -> int:
    """The `least_rows` for parts of such a panel, if they are to run in the whole's programs.

    Those of a small panel run padded sooner than programs of their own compile. With fewer rows
    than periods, holes are filled in another way, and padding must not decide that.
    """
    return n_units if n_units <= _PADDED_UP_TO and n_periods <= bucket(1) else 0


def with_own_start(options: Options) -> Options:
    """Parts find their own start: a given one may come from the whole, and would make them agree.

    A given psi, threshold or number of groups does not pull their slopes together.
    """
    if isinstance(options.first_step, str):
        return options
    # The within estimator could not start a regressor that is fixed in time.
    return replace(
        options, first_step="nn" if options.effects.levels_only else "nnr", iterations=None
    )


@lru_cache(maxsize=16)
def for_part(options: Options, n_clustered: int) -> Options:
    return replace(options, subsample=n_clustered, progress=False)


def splits_in(parts: Parts[Refit] | None, groups: np.ndarray) -> Splits | None:
    if parts is None:
        return None
    slopes, labels = ([part[field] for part in parts.fits] for field in (0, 1))
    return splits_of(parts, slopes, labels, groups)


def splits_of(parts: Parts, slopes: Any, labels: Any, groups: np.ndarray) -> Splits | None:
    """From each part's slope (K,) and its labels, which are None where it could not be fitted."""
    if not parts.shuffles:
        return None
    labelled = [pair for pair in zip(parts.units, labels, strict=True) if pair[1] is not None]
    return Splits(parts.by_shuffle(slopes), stability(groups, labelled))


def refit(*arguments: Any, **keywords: Any) -> Refit:
    """`refit_all` of one `Part`."""
    return refit_all([Part(*arguments, **keywords)])[0]


def refit_all(parts: Sequence[Part]) -> list[Refit]:
    """The point estimate of each part, for as many slopes as its units identify.

    A regressor without variation of its own gives way to noise, which leaves the other slopes alone
    and needs no new program. Its slope is NaN, as are those of regressors that stand in for it.
    """
    n_terms = parts[0].x.shape[-1]
    fits, lost = (
        [Refit(np.full(n_terms, np.nan), None)] * len(parts),
        np.zeros((len(parts), n_terms), bool),
    )
    left = {place: usable for place, part in enumerate(parts) if (usable := _usable(part))}
    for attempt in range(n_terms + 1):
        problems = {place: _problem_or_lost_terms(part) for place, part in left.items()}
        ready = {place: made for place, made in problems.items() if isinstance(made, Problem)}
        for (place, problem), found in zip(
            ready.items(), estimate_all([*ready.values()]), strict=True
        ):
            problems[place] = _lost_terms(left[place].x, problem, found)
            if not problems[place] and found.fit is not None:
                fits[place] = Refit(np.where(lost[place], np.nan, found.fit.beta), found.groups)
        for place, terms in problems.items():
            part, lost[place, terms] = left.pop(place), True
            if terms and not lost[place].all():
                left[place] = part = part._replace(x=part.x.copy())
                noise = np.random.RandomState(attempt).standard_normal(part.y.shape)
                part.x[..., terms[0]] = 0 * part.y + noise
    return fits


def _usable(part: Part) -> Part | None:
    """Without the periods that it lacks; None if it is too small."""
    seen = ~np.isnan(part.y).all(0)
    if len(part.y) < max(LEAST_UNITS, part.options.n_groups or 0) or seen.sum() < MIN_PERIODS:
        return None
    if seen.all():
        return part
    kept = partial(np.compress, seen, axis=1)
    return part._replace(y=kept(part.y), x=kept(part.x), specification=part.specification.map(kept))


def _problem_or_lost_terms(part: Part) -> Any:
    """A `Problem`; or else a list as from `_lost_terms`, which is empty if nothing can be done."""
    y, x, lagged_outcome, options, specification, at, least_rows, is_ranked = part
    try:
        full = to_device(y, x, options.dtype, least_rows, specification)
        identified = np.ones(full.n_terms, bool)
        if full.factors:
            identified = project_pooled(full, options.effects).identified
        elif full.n_terms and uses_within(options):
            identified = varies_within(x, options.dtype)
        if not identified.all():
            return [int(identified.argmin())]
        return problem_of(full, options, lagged_outcome, at=at, is_ranked=is_ranked)
    except TPWDError:
        return []


def _lost_terms(x: np.ndarray, problem: Problem, estimate: PointEstimate) -> list[int]:
    """The first regressor that is not identified, if any, followed by those that explain it."""
    if estimate.identified.all():
        return []
    term, sample = int(estimate.identified.argmin()), problem.sample
    if estimate.found.identified.all():
        return [term]
    return [term, *explained_by(x if sample is None else x[sample], term, problem.options)]


def split_warnings(
    terms: tuple[str, ...], splits: Splits | None, covariance: Covariance, known: Covariance
) -> Iterator[str]:
    if splits is None:
        if terms:
            yield TOO_SMALL
        return
    n_failed, n_parts = np.isnan(splits.slopes).sum((0, 1)), math.prod(splits.slopes.shape[:2])
    parts = "halves" if splits.slopes.shape[1] == 2 else "parts"
    lost = np.isnan(covariance.df) & np.isfinite(np.diagonal(known.cov))
    for chosen, consequence in [
        (lost, f"That leaves no standard error. Raise splits, or remove the term. {REMEDY}"),
        (
            (n_failed > 0) & np.isfinite(covariance.df),
            "The standard error rests on the others, and the interval is wider for it. "
            "More splits would narrow it.",
        ),
    ]:
        if chosen.any():
            counts = [f"{terms[k]!r} in {n_failed[k]}" for k in np.flatnonzero(chosen)]
            cause = f"{first_few(counts)} of the {n_parts} {parts} of the units"
            yield (
                f"A slope is not identified: {cause}, as happens with a rare dummy or with many "
                f"groups. {consequence}"
            )
