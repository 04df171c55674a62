"""`gfe` beside a plain NumPy loop over the same starts: python benchmarks/gfe.py [--quick]."""

import sys
from functools import partial

import numpy as np
from timing import timed

from tpwd_jax.comparators import gfe
from tpwd_jax.comparators.grouped import draw_starts
from tpwd_jax.comparators.problem import Problem
from tpwd_jax.montecarlo import simulate

STARTS = 1000
# (N, T, K, G); the first two have the shape of the paper's application.
CASES = [(90, 7, 2, 3), (90, 7, 2, 10), (180, 40, 1, 4), (2000, 10, 1, 4)]


def numpy_gfe(y, x, slopes, founders):
    """The least sum of squares over the starts, each iterated until its partition repeats."""
    n_units, n_periods, n_regressors = x.shape
    z = np.concatenate([x, y[..., None]], axis=-1)
    best = np.inf
    for beta, units in zip(slopes, founders, strict=True):
        errors, groups = y - x @ beta, None
        alpha = errors[units]
        while True:
            distances = ((errors[:, None] - alpha) ** 2).sum(-1)
            nearest = distances.argmin(1)
            if np.array_equal(nearest, groups):
                break
            groups = nearest
            for empty in np.flatnonzero(np.bincount(groups, minlength=len(units)) == 0)[:1]:
                groups[distances.min(1).argmax()] = empty
            members = (groups == np.arange(len(units))[:, None]).astype(float)
            sums = (members @ z.reshape(n_units, -1)).reshape(len(units), n_periods, -1)
            means = sums / np.maximum(members.sum(1), 1)[:, None, None]
            within = (z - means[groups]).reshape(-1, n_regressors + 1)
            moments = within.T @ within
            beta = np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
            errors, alpha = y - x @ beta, means[..., -1] - means[..., :-1] @ beta
        best = min(best, distances.min(1).sum())
    return best


def run(quick: bool) -> list[dict]:
    """`ratio` is the peer's time over ours, once compiled; `first_seconds` includes compiling."""
    rows = []
    for n_units, n_periods, n_regressors, n_groups in CASES[:1] if quick else CASES:
        draw = simulate(n_units, n_periods, min(n_groups, 4), slope=[1.0] * n_regressors)
        ours = partial(gfe, draw.y, draw.x, n_groups, seed=0, starts=STARTS)
        first_seconds, _ = timed(ours, 1)
        seconds, result = timed(ours, 3)
        problem = Problem("gfe", draw.y, draw.x, n_groups, 0, balanced=True)
        starts = draw_starts(problem, n_groups, STARTS)
        peer_seconds, peer_ssr = timed(partial(numpy_gfe, draw.y, draw.x, *starts), 1)
        # The two refill empty groups a step apart, so a few starts end at different minima.
        np.testing.assert_allclose(result.ssr, peer_ssr, rtol=1e-2)
        rows.append(
            {
                "case": f"gfe N={n_units} T={n_periods} K={n_regressors} G={n_groups}",
                "seconds": seconds,
                "peer": f"NumPy loop over the same {STARTS:,} starts",
                "peer_seconds": peer_seconds,
                "ratio": peer_seconds / seconds,
                "first_seconds": first_seconds,
            }
        )
    return rows


if __name__ == "__main__":
    for row in run(quick="--quick" in sys.argv):
        print(
            "{case}: {seconds:.3f} s (first call {first_seconds:.1f} s); "
            "{peer}: {peer_seconds:.2f} s; {ratio:.0f}x".format(**row)
        )
