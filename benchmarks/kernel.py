"""The distance kernel beside SciPy and NumPy: python benchmarks/kernel.py [--quick] [--plot FILE].

The kernel's times run from residuals to distances, Gram matrix included, after compilation.
SciPy is handed the Gram matrix, in float64, and does not leave out the witnesses i and j.
"""

import argparse
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from timing import timed

from tpwd_jax.cli.device import distance_error, row_by_formula
from tpwd_jax.core.distances import condensed_distances, triad_distances
from tpwd_jax.device.precision import resolve_dtype
from tpwd_jax.montecarlo.designs import simulate

ROUTES = {
    "condensed_distances": lambda v: condensed_distances(v, v, "triad"),
    "triad_distances": triad_distances,
    "jit(triad_distances)": jax.jit(triad_distances),
}
FIT_ROUTE = "condensed_distances"
SCIPY, NUMPY = "SciPy pdist", "NumPy, O(N^3 T)"


def run(quick: bool) -> list[dict]:
    """A row for each case and route; `ratio` is the peer's time over the kernel's."""
    middle, sizes = (512, (512, 1024)) if quick else (2048, (1024, 2048, 4096))
    wide = resolve_dtype(None)
    cases = [("small", 90, 7, wide, NUMPY), ("small", 180, 40, wide, NUMPY)]
    cases += [("dense", middle, n_periods, wide, SCIPY) for n_periods in (20, 40)]
    cases += [("dense", middle, 20, "float32", SCIPY)]
    cases += [("scaling", n_units, 7, wide, SCIPY) for n_units in sizes]

    rows = []
    for case, n_units, n_periods, dtype, peer in dict.fromkeys(cases):
        v = _residuals(n_units, n_periods).astype(dtype)
        peer_seconds = _peer_seconds(peer, n_units, n_periods)
        for route in ROUTES if n_units in (middle, sizes[-1]) else [FIT_ROUTE]:
            with jax.enable_x64(dtype == "float64"):
                seconds, distances = timed(partial(_finished, route, v), 2, budget=1.2)
            # A time counts only for a right answer.
            assert distance_error(np.asarray(distances), v) < 100 * np.finfo(dtype).eps
            rows.append(
                {
                    "case": case,
                    "N": n_units,
                    "T": n_periods,
                    "dtype": dtype,
                    "route": route,
                    "seconds": seconds,
                    "peer": peer,
                    "peer_seconds": peer_seconds,
                    "ratio": peer_seconds / seconds,
                }
            )
    return rows + _batches(wide)


def _batches(dtype, n_panels=256):
    """Panels of 90 x 7, under a user's `vmap`."""
    panels = np.array([simulate(90, 7, 3, seed, slope=None).y for seed in range(n_panels)], dtype)
    grams = panels @ panels.mT / 7
    peer_seconds = timed(lambda: [pdist(gram, "chebyshev") for gram in grams], 3, budget=1)[0]
    routes = {"vmap(triad_distances)": partial(jax.jit(jax.vmap(triad_distances)), panels)}
    rows = []
    for route, call in routes.items():
        with jax.enable_x64(dtype == "float64"):
            seconds, found = timed(lambda call=call: jax.block_until_ready(call()), 3, budget=1)
        assert distance_error(np.asarray(found[-1]), panels[-1]) < 100 * np.finfo(dtype).eps
        case = {"case": "batch", "N": 90, "T": 7, "dtype": dtype, "route": route}
        times = {"seconds": seconds, "peer": SCIPY, "peer_seconds": peer_seconds}
        rows.append(case | times | {"ratio": peer_seconds / seconds})
    return rows


def growth_exponent(rows: list[dict], column: str = "seconds") -> float:
    """The least-squares slope of log time on log N, at T = 7."""
    scaling = _scaling(rows)
    return float(np.polyfit(np.log(scaling["N"]), np.log(scaling[column]), 1)[0])


def plot_scaling(rows: list[dict], path) -> None:
    """Draw time against N for the kernel and for SciPy, on log axes."""
    scaling = _scaling(rows)
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, column in [(SCIPY, "peer_seconds"), ("tpwd-jax", "seconds")]:
        label = f"{name}: $N^{{{growth_exponent(rows, column):.2f}}}$"
        ax.loglog(scaling["N"], scaling[column], "o-", label=label)
    ax.set_xticks(scaling["N"], [f"{n:,}" for n in scaling["N"]])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="Units, N", ylabel="Seconds", title="All triad distances, T = 7")
    ax.legend()
    figure.savefig(path, dpi=150)


def _finished(route, v):
    return jax.block_until_ready(ROUTES[route](v))


def _scaling(rows):
    return pd.DataFrame([r for r in rows if (r["case"], r["route"]) == ("scaling", FIT_ROUTE)])


def _residuals(n_units, n_periods):
    """The paper's three groups without covariates, in random order as in real data."""
    y = simulate(n_units, n_periods, 3, slope=None).y
    return np.random.default_rng(0).permutation(y)


@cache
def _peer_seconds(peer, n_units, n_periods):
    v = _residuals(n_units, n_periods)
    if peer == NUMPY:
        return timed(lambda: [row_by_formula(v, i) for i in range(n_units)], budget=3)[0]
    return timed(partial(pdist, v @ v.T / n_periods, "chebyshev"), 2, budget=3)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--plot", metavar="FILE", help="where to save the scaling plot")
    arguments = parser.parse_args()
    results = run(arguments.quick)
    print(pd.DataFrame(results).to_string(index=False, float_format="{:.3g}".format))
    print(f"Growth in N at T = 7: exponent {growth_exponent(results):.2f}", end=" ")
    print(f"(SciPy: {growth_exponent(results, 'peer_seconds'):.2f})")
    if arguments.plot:
        plot_scaling(results, arguments.plot)
