"""What a result works out only when it is first asked: its splits, and the other projection."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import fdtrc

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import Covariance, count_clusters, covariance_of
from tpwd_jax.models.gfe.estimation import Estimated, estimated
from tpwd_jax.models.gfe.fit import TWO_WAY
from tpwd_jax.models.gfe.record import Comparison, Fitted, GroupingTest
from tpwd_jax.models.gfe.refits import Splits, splits_in
from tpwd_jax.options import SPLITS

Value = TypeVar("Value")

# With one group and no factor the slopes all but coincide, and their gap has next to no variance.
# This much of the grouped slope's is added, so that a gap of no consequence does not reject.
_NEGLIGIBLE = 1 / 16


def _once(work: Callable[[Fitted], Value]) -> Callable[[Fitted], Value | None]:
    """None for a fit without a search, one that was stored without it, or one that is refused."""
    known: WeakKeyDictionary[Fitted, Value | None] = WeakKeyDictionary()

    @wraps(work)
    def remembered(solution: Fitted) -> Value | None:
        if solution not in known:
            try:
                applies = solution.beside is not None and not solution.options.departure
                known[solution] = work(solution) if applies else None
            except TPWDError:
                known[solution] = None
        return known[solution]

    return remembered


def splits(solution: Fitted) -> Splits | None:
    return solution.splits or _further_splits(solution)


def robust(solution: Fitted) -> Comparison | None:
    """The robust projection, whatever the fit's own."""
    if (basis := solution.basis) and solution.beside:
        cov, df = solution.covariance
        return Comparison(solution.beta, cov, df, basis.n_factors, solution.beside[TWO_WAY])
    return solution.robust if isinstance(solution.robust, Comparison) else _robust(solution)


def grouping_test(solution: Fitted) -> GroupingTest | None:
    stored = solution.robust
    return stored.test if isinstance(stored, Comparison) else _grouping_test(solution)


def _with_splits(solution: Fitted, **changes: object) -> Estimated:
    options = solution.options
    count = SPLITS if options.splits == "auto" else options.splits
    return estimated(solution.panel, replace(options, vcov="split", splits=count, **changes))  # type: ignore[arg-type]


@_once
def _further_splits(solution: Fitted) -> Splits | None:
    made = _with_splits(solution)
    return splits_in(made.parts, made.estimate.groups)


def _robustly(solution: Fitted, vcov: str) -> Estimated:
    options = solution.options
    refine = options.refine if options.is_robust or options.refine is True else "auto"
    return estimated(
        solution.panel, replace(options, projection="robust", refine=refine, vcov=vcov)
    )


@_once
def _robust(solution: Fitted) -> Comparison | None:
    if not solution.panel.terms:
        return None
    made = _robustly(solution, "auto")
    found = made.estimate.robust
    return found and Comparison(found.beta, *made.covariance, int(found.n_factors), found.two_way)


@_once
def _grouping_test(solution: Fitted) -> GroupingTest | None:
    """Hausman's comparison, with the variance of the gap between the slopes from the splits.

    A part's robust slope is not refitted: it is the sum of its units' influences, to scale.
    """
    if not solution.panel.terms or solution.panel.cell_clusters is not None:
        return None
    refine = solution.options.least_squares.refine
    plain = _with_splits(solution, projection="ols", refine=refine)
    other = _robustly(solution, "known_groups")
    fit, robust, parts, clusters = (
        plain.estimate.fit,
        other.estimate.fit,
        plain.parts,
        solution.clusters,
    )
    if not (parts and parts.shuffles):
        return None
    gaps = [
        found.beta - robust.influence[units].sum(0) * len(robust.influence) / len(units)
        for found, units in zip(parts.fits, parts.units, strict=True)
    ]
    influence = fit.influence - robust.influence
    given_groups = covariance_of(influence, clusters) + _NEGLIGIBLE * plain.known.cov
    covariance = parts.covariance(gaps, influence, Covariance(given_groups, other.known.df))
    terms = np.flatnonzero(np.isfinite(covariance.df))
    n_terms, n_clusters = len(terms), count_clusters(clusters, len(influence))
    if not 0 < n_terms < n_clusters - 1:
        return None
    errors = covariance.std_errors[terms]
    scores = (fit.beta - robust.beta)[terms] / errors
    correlation = covariance.cov[np.ix_(terms, terms)] / np.outer(errors, errors)
    statistic = float(scores @ np.linalg.solve(correlation, scores))
    # Hotelling's distribution, since the variance is estimated from the clusters.
    ratio = statistic / n_terms * (n_clusters - n_terms) / (n_clusters - 1)
    pvalue = fdtrc(n_terms, min(other.known.df[terms].min(), n_clusters - n_terms), ratio)
    return GroupingTest(statistic, n_terms, float(pvalue))
