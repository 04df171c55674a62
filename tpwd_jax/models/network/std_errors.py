"""The slope's covariance: sandwiches with known groups, and what halves of the network add."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tpwd_jax.errors import first_few
from tpwd_jax.inference.splitting import LEAST_UNITS, Parts, split
from tpwd_jax.linear import covariance
from tpwd_jax.linear.covariance import Covariance, covariance_of
from tpwd_jax.models.network.factors import Loadings
from tpwd_jax.models.network.flows import Flows, Layout
from tpwd_jax.models.network.options import Counts, NetworkOptions
from tpwd_jax.models.network.poisson import rounding
from tpwd_jax.models.network.projection import Projection, project
from tpwd_jax.models.network.search import find_groups
from tpwd_jax.models.network.usable_pairs import Network, dependence
from tpwd_jax.options import BaseOptions
from tpwd_jax.panel import Panel

_LEAST_FREEDOM = 0.02  # the leverages are approximate, and may add up to more than one
_LEAST_DF = 0.25
_ONE_PAIR = (
    "its slope rests on a single pair, whose error the fit takes up. Remove the term, or widen it."
)
_ONE_CLUSTER = "it varies in a single cluster. Use a finer level for cluster, or leave it out."
_NO_ERROR = {
    "two_way": 'its two-way variance is negative, as may happen. Use vcov="known_groups".',
    "split": (
        "too few halves of the network identify it, as with a rare dummy or fewer than "
        f'{2 * LEAST_UNITS} units a side. Raise splits, or use vcov="known_groups", which leaves '
        "out the uncertainty of the groups."
    ),
}


class Influence(NamedTuple):
    """What each pair adds to the slope in all its periods, if the groups are known."""

    plain: np.ndarray  # (K, n, m)
    corrected: np.ndarray  # (K, n, m): for the share of its own error that a pair's fit takes up
    df: np.ndarray  # (K,): one less than the number of pairs on which each slope rests, in effect


def slope_errors(
    whole: Network,
    panel: Panel,
    projection: Projection,
    clusters: np.ndarray | None,
    options: NetworkOptions,
) -> tuple[Covariance, Covariance, list[str]]:
    """The covariance asked for, the one with known groups, and warnings.

    `panel` is what the groups leave of the `whole`. `clusters` (n, m) are -1 in an absent pair.
    """

    def named(chosen: np.ndarray) -> str:
        return first_few([repr(panel.terms[k]) for k in np.flatnonzero(chosen)])

    nothing, layout = Covariance.unknown(len(panel.terms)), Layout(panel)
    if not panel.terms or not np.isfinite(projection.fit.fitted).all():
        return nothing, nothing, []
    pairs_add = _influence(projection)
    by_pair, plain = pairs_add.plain, _squares(pairs_add.plain)
    if (exact := plain.diagonal() < rounding(1.25)).any():
        warning = (
            f"No standard errors: the pairs that fix the slope of {named(exact)} are fitted "
            "exactly. Remove the term, or use more pairs."
        )
        return nothing, nothing, [warning]
    if clusters is not None:
        cov = covariance_of(by_pair[:, clusters >= 0].T, codes := clusters[clusters >= 0])
        cov = covariance.without_zeros(cov, plain.diagonal(), False)
        known = covariance.known_groups(cov, codes).without(np.isnan(cov.diagonal()))
    elif options.vcov == "two_way":
        cov = _squares(by_pair.sum(2)) + _squares(by_pair.sum(1)) - plain
        known = Covariance(cov, _df(by_pair)).without(cov.diagonal() <= 0)
    elif options.vcov == "robust":
        known = covariance.known_groups(plain, None)
    else:
        known = dyadic(pairs_add, layout.receivers.get_indexer(layout.senders))
    found = known
    if options.vcov == "split":
        terms = [whole.panel.terms.index(term) for term in panel.terms]
        found = _split_errors(whole.flows, terms, pairs_add.corrected, known, options)
    lone = pairs_add.df < _LEAST_DF
    cancelled = np.isnan(known.df) & ~lone & (clusters is not None)
    others = np.isnan(found.df) & ~lone & ~cancelled
    causes = ((lone, _ONE_PAIR), (cancelled, _ONE_CLUSTER), (others, _NO_ERROR.get(options.vcov)))
    messages = [f"No standard error for {named(k)}: {why}" for k, why in causes if k.any()]
    return found.without(lone), known.without(lone), messages


def _influence(found: Projection) -> Influence:
    """A few large flows carry a Poisson fit, which follows them and leaves their residuals too
    small. The correction is HC2's, with the effects' leverage taken one side at a time."""
    fitted, x, inverse = found.fit.fitted, found.instruments, np.linalg.inv(found.jacobian)
    weights, factors = np.tensordot(inverse, x, 1), found.factors
    after_effects = _freedom(fitted, factors.senders, factors.receivers)
    leverage = np.einsum("tij,ktij,ktij->ij", fitted / after_effects, weights, x)
    after_slope = np.maximum(1 - leverage, _LEAST_FREEDOM)
    shares = np.einsum("ktij,ktij,tij->kij", weights, weights, fitted)
    df = shares.sum((1, 2)) ** 2 / np.einsum("kij,kij,ij->k", shares, shares, 1 / after_slope)
    scores = found.scores / np.sqrt(after_effects * after_slope)
    if (bare := ~factors.noisy).any():
        freedom = _freedom(fitted, factors.senders[:, :0], factors.receivers[:, :0])
        scores[bare] *= np.sqrt(after_effects / freedom)
    plain, corrected = (np.tensordot(inverse, own.sum(1), 1) for own in (found.scores, scores))
    return Influence(plain, corrected, df)


def _freedom(fitted: np.ndarray, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """(T, n, m): what effects and loadings on these factors leave of a flow's variance. A pair's
    own effect needs no correction, since its periods are summed."""
    rows, columns = (
        np.maximum(1 - Loadings.of(weights, factors).leverage(weights), _LEAST_FREEDOM)
        for weights, factors in [(fitted, receivers), (fitted.mT, senders)]
    )
    return rows * columns.mT


def dyadic(pairs_add: Influence, as_receiver: np.ndarray) -> Covariance:
    """Any two pairs that share a unit, in either role, may be correlated.

    `as_receiver` (n,) is each sender's position among the receivers, or -1. The sum over units is
    noisy, so it counts only where it exceeds that over the pairs with their return flows.
    """
    by_pair, both = pairs_add.corrected, np.flatnonzero(as_receiver >= 0)
    sent, received = by_pair.sum(2), by_pair.sum(1)
    square = by_pair[:, both[:, None], as_receiver[both]]
    own = np.diagonal(square, axis1=1, axis2=2)  # a unit's flow to itself has no other direction
    returns = np.einsum("kij,lji->kl", square, square) - _squares(own)
    pairs = _squares(by_pair) + returns
    sent[:, both] += received[:, as_receiver[both]] - own
    received[:, as_receiver[both]] = 0
    units = _squares(sent) + _squares(received) - pairs + _squares(own)
    floor = _squares(by_pair)
    for larger in (pairs, units):
        floor = floor + covariance.positive_part(larger - floor, floor)
    return Covariance(floor, np.clip(np.round(pairs_add.df), 1, _df(by_pair)))


def _split_errors(
    flows: Flows, terms: list[int], by_pair: np.ndarray, known: Covariance, options: NetworkOptions
) -> Covariance:
    """`known` and the mean of what halves of the senders, and of the receivers, show beyond it.

    Each half is fitted whole, with its own groups, on all regressors; `terms` are those reported.
    """
    found = []
    sides = (flows, options.n_groups), (flows.map(np.matrix_transpose), options.n_groups[::-1])
    for side, (network, counts) in enumerate(sides):
        own = by_pair.sum(2 - side).T
        keys = np.square(own / known.std_errors).sum(1)
        refit = partial(_refit, network, counts, options)
        halved = BaseOptions.among(vars(options) | {"splits": (options.splits + 1 - side) // 2})
        parts: Parts[np.ndarray] = split(refit, keys, None, halved, n_clustered=0, n_groups=1)
        found.append(parts.covariance([slope[terms] for slope in parts.fits], own, known))
    df = sum((np.nan_to_num(side.df) for side in found), np.zeros(len(terms)))
    n_sides = sum((np.isfinite(side.df) for side in found), np.zeros(len(terms)))
    scales = np.sqrt(np.where(n_sides > 0, n_sides, np.nan))
    excess = sum(np.nan_to_num(side.cov - known.cov) for side in found) / np.outer(scales, scales)
    return Covariance(known.cov + excess, np.where(df > 0, np.minimum(df, known.df), np.nan))


def _refit(
    flows: Flows, counts: Counts, options: NetworkOptions, senders: np.ndarray, _: int
) -> np.ndarray:
    """(K,): the slope from these senders alone, NaN where their positive flows do not fix it."""
    senders = np.sort(senders[flows.y[:, senders].any((0, 2))])
    receivers = np.flatnonzero(flows.y[:, senders].any((0, 1)))
    part = flows.map(lambda values: values[..., senders[:, None], receivers])
    if any(size < (count or 1) for size, count in zip(part.sides, counts, strict=True)):
        return np.full(len(part.x), np.nan)
    groups = find_groups(part, counts).groups
    fit = project(part, groups, options.is_robust).fit
    lost = dependence(part.x, part.y > 0, groups).involved.any(0) | (not fit.converged)
    return np.where(lost, np.nan, fit.beta)


def _squares(values: np.ndarray) -> np.ndarray:
    """(K, K) from independent influences (K, ...)."""
    return covariance_of(values.reshape(len(values), -1).T)


def _df(by_pair: np.ndarray) -> np.ndarray:
    return np.full(len(by_pair), min(by_pair.shape[1:]) - 1.0)
