"""The whole estimator, tuning included, on parts of a panel's units."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tpwd_jax.core.first_step import uses_within
from tpwd_jax.core.rounds import Cut
from tpwd_jax.device.batching import in_batch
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
from tpwd_jax.models.gfe.pilot import to_search
from tpwd_jax.models.gfe.point import PointEstimate, estimate_from, to_cluster
from tpwd_jax.models.gfe.specified import as_specified
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.options import MIN_PERIODS
from tpwd_jax.panel import Panel

_PADDED_UP_TO = 128  # units


class Splits(NamedTuple):
    """What the parts gave."""

    slopes: np.ndarray  # (shuffles, parts, K); NaN where a part does not identify one
    stability: np.ndarray  # (N,)


class Refit(NamedTuple):
    beta: np.ndarray  # (K,)
    groups: np.ndarray | None  # None if the part could not be fitted


def refit_parts(
    panel: Panel,
    estimate: PointEstimate,
    known: Covariance,
    keys: np.ndarray,
    clusters: np.ndarray | None,
    options: Options,
    at: Cut | None,
) -> Parts[Refit]:
    options, at = with_own_start(options), at and Cut(at.height)
    least_rows = shared_rows(*panel.y.shape)

    def on_part(units: np.ndarray, n_clustered: int) -> Refit:
        given = (for_part(options, n_clustered), panel.specification.units(units), at, least_rows)
        y, x = panel.y.take(units, 0), panel.x.take(units, 0)
        return refit(y, x, panel.lagged_outcome, *given, is_ranked=True)

    def needed(parts: Parts[Refit]) -> float:
        slopes = [part.beta for part in parts.fits]
        return splits_needed(parts, slopes, estimate.fit.influence, known)

    sizes = len(estimate.rounds.groups), len(estimate.fit.alpha)
    most = most_splits(len(keys), panel.y[0].size + panel.x[0].size)
    return split(on_part, keys, clusters, options, *sizes, needed=needed, most=most)


def shared_rows(n_units: int, n_periods: int) -> int:
    """The `least_rows` for parts of such a panel, if they are to run in the whole's programs.

    Those of a small panel run padded sooner than programs of their own compile, but for the many
    that a batch of whole fits has. With fewer rows than periods, holes are filled in another way,
    and padding must not decide that.
    """
    is_small = n_units <= _PADDED_UP_TO and n_periods <= bucket(1)
    return n_units if is_small and not in_batch() else 0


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


def splits_of(parts: Parts, slopes: Any, labels: Any, groups: np.ndarray) -> Splits | None:
    """From each part's slope (K,) and its labels, which are None where it could not be fitted."""
    if not parts.shuffles:
        return None
    labelled = [pair for pair in zip(parts.units, labels, strict=True) if pair[1] is not None]
    return Splits(parts.by_shuffle(slopes), stability(groups, labelled))


def refit(
    y: np.ndarray,
    x: np.ndarray,
    lagged_outcome: bool,
    options: Options,
    specification: Specification = PLAIN,
    at: Cut | None = None,
    least_rows: int = 0,
    is_ranked: bool = False,
) -> Refit:
    """The point estimate of y (n, T) on x (n, T, K), for as many slopes as these units identify.

    A regressor without variation of its own gives way to noise, which leaves the other slopes alone
    and needs no new program. Its slope is NaN, as are those of regressors that stand in for it.
    Units are padded to `least_rows`, so as to share a larger panel's programs. `is_ranked` is as
    for `draw_sample`.
    """
    failed, seen = Refit(np.full(x.shape[-1], np.nan), None), ~np.isnan(y).all(0)
    if len(y) < max(LEAST_UNITS, options.n_groups or 0) or seen.sum() < MIN_PERIODS:
        return failed
    if not seen.all():
        y, x = y.compress(seen, 1), x.compress(seen, 1)
        specification = specification.map(lambda values: values.compress(seen, 1))
    lost = np.zeros(x.shape[-1], bool)
    for attempt in range(len(lost) + 1):
        try:
            given = (options, specification, at, least_rows, is_ranked)
            found = _estimate_or_lost_terms(y, x, lagged_outcome, *given)
        except TPWDError:
            break
        if isinstance(found, PointEstimate):
            return Refit(np.where(lost, np.nan, found.fit.beta), found.groups)
        lost[found] = True
        if lost.all():
            break
        x = x.copy()
        x[..., found[0]] = 0 * y + np.random.RandomState(attempt).standard_normal(y.shape)
    return failed


def _estimate_or_lost_terms(
    y: np.ndarray,
    x: np.ndarray,
    lagged_outcome: bool,
    options: Options,
    specification: Specification,
    at: Cut | None,
    least_rows: int,
    is_ranked: bool,
) -> PointEstimate | list[int]:
    """Else the first regressor that is not identified, followed by those that explain it."""
    full = to_device(y, x, options.dtype, least_rows, specification)
    if full.factors and not (identified := project_pooled(full, options.effects).identified).all():
        return [int(identified.argmin())]
    data = to_search(full, options)
    clustered = to_cluster(data, sample := draw_sample(data, options, is_ranked), options)
    identified = clustered.pooled.identified
    if not identified.all():
        term = int(identified.argmin())
        return [term, *explained_by(x if sample is None else x[sample], term, options)]
    if data.n_terms and uses_within(options):
        identified = varies_within(x, options.dtype)
    if identified.all():
        start = clustered.trials.opening().start
        estimate = estimate_from(start.beta, data, clustered, lagged_outcome, options, at)
        estimate = as_specified(full, data, estimate, options)
        if (identified := estimate.fit.identified).all():
            return estimate
    return [int(identified.argmin())]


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
