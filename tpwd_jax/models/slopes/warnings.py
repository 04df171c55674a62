"""The warnings that only a fit with grouped slopes raises, each with its cause."""

from collections.abc import Iterator

import numpy as np

from tpwd_jax.errors import counted, first_few
from tpwd_jax.linear.covariance import no_error_warnings
from tpwd_jax.models.gfe.diagnostics import Diagnostics
from tpwd_jax.models.gfe.options import MOST_SLOPE_GROUPS, Options
from tpwd_jax.models.gfe.warnings import partition_warnings
from tpwd_jax.models.slopes.equality import Equality
from tpwd_jax.models.slopes.given_groups import GroupedFit
from tpwd_jax.models.slopes.options import Model
from tpwd_jax.models.slopes.point import Membership
from tpwd_jax.models.slopes.std_errors import Covariances

_TEST_LEVEL = 0.05


def _lacks_error(covariances: Covariances) -> np.ndarray:
    """(G, K)."""
    return np.isnan([np.diagonal(covariance.cov) for covariance in covariances.by_group])


def _named(terms: tuple[str, ...], chosen: np.ndarray, sizes: np.ndarray | None = None) -> str:
    """The slopes that are marked in `chosen` (G, K)."""
    named = [
        f"{' and '.join(repr(terms[k]) for k in np.flatnonzero(row))} in group {group}"
        + ("" if sizes is None else f" ({counted(sizes[group], 'unit')})")
        for group, row in enumerate(chosen)
        if row.any()
    ]
    return ", ".join(named)


def lost_slopes(
    terms: tuple[str, ...], estimate: GroupedFit, model: Model, known: Covariances
) -> Iterator[str]:
    """The slopes and standard errors that the groups leave open."""
    missing, own = np.isnan(estimate.slopes), np.array(model.own, bool)
    sizes = np.bincount(estimate.groups)
    if (missing & own).any():
        yield (
            f"No slope for {_named(terms, missing & own, sizes)}: the group is too small, or the "
            "regressor does not vary within it apart from the effects and the other regressors. "
            "Such a slope is NaN, and left out of the mean."
        )
    if absorbed := [repr(terms[k]) for k in np.flatnonzero(missing[0] & ~own)]:
        yield (
            f"No slope for {first_few(absorbed)}: the groups' effects and slopes leave it no "
            "variation of its own, so it is NaN."
        )
    estimated = np.flatnonzero(np.isfinite(estimate.mean))
    cov = known.mean.cov[np.ix_(estimated, estimated)]
    yield from no_error_warnings([terms[k] for k in estimated], cov, bool(estimate.fit.exact))
    if (lost := _lacks_error(known) & ~missing & np.isfinite(np.diagonal(known.mean.cov))).any():
        yield (
            f"No standard error for {_named(terms, lost)}: too few of the group's clusters vary "
            "in it, so the formula would give zero."
        )


def lost_in_splits(
    terms: tuple[str, ...], model: Model, split: Covariances, known: Covariances
) -> Iterator[str]:
    if (lost := _lacks_error(split) & ~_lacks_error(known) & model.own).any():
        yield (
            f"No standard error for {_named(terms, lost)}: too few parts of the units identify "
            "it, as happens in a small group."
        )


def about_groups(
    membership: Membership, diagnostics: Diagnostics, equality: Equality | None, options: Options
) -> Iterator[str]:
    n_units, n_groups = membership.chances.shape
    yield from partition_warnings(diagnostics, n_units, options)
    if options.n_groups not in (None, n_groups):
        yield f"Only {n_groups} of the {options.n_groups} groups have members."
    if options.n_groups is None and n_groups == MOST_SLOPE_GROUPS:
        yield (
            f"The search ends at {MOST_SLOPE_GROUPS} groups, and chose that many. The units may "
            "not fall into groups."
        )
    if not membership.converged:
        yield "The mixture was still changing when its steps ran out: groups overlap."
    if equality and n_groups > 1 and equality.pvalue > _TEST_LEVEL:
        yield (
            f"The test of equal slopes does not reject (p = {equality.pvalue:.2f}). Groups that "
            "are chosen for their slopes always look different, so do not read these differences "
            "as real. The mean slopes stand."
        )
