"""The figures of docs/network.md: `python benchmarks/network.py [SECTION ...] [--draws N]`."""

import argparse
import json
import subprocess
import sys
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from fits import peak_bytes
from network_designs import DESIGNS, GRAVITY, OVER_TIME, Design, trade, trade_placebo
from scipy.special import xlogy

import tpwd_jax as tpwd

FOLDS = 10
ALL = DESIGNS | OVER_TIME


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def fit(table, formula="y ~ x", **options):
    return tpwd.fit_network(formula, table, "i", "j", **options)


def intervals(results, truth):
    """How the slope of `x` and its 5% test fare."""
    rows = pd.DataFrame(result.tidy().loc["x"] for result in results)
    errors, rejects = rows.estimate - truth, ~((rows.lower <= truth) & (truth <= rows.upper))
    ratio = rows.std_error.mean() / rmse(errors)
    return {"rmse": rmse(errors), "rejects": rejects.mean(), "se_over_rmse": ratio}


def accuracy(draws, names):
    """The default, beside the blocks alone."""
    for name in names:
        tables = list(map(ALL[name].draw, range(draws)))
        time = "t" if name in OVER_TIME else None
        plain = [fit(table, time=time, projection="ols", vcov="robust") for table in tables]
        found = intervals((fit(table, time=time) for table in tables), 1)
        usual, times = Counter(result.n_groups for result in plain).most_common(1)[0]
        found |= {"ols": intervals(plain, 1)["rmse"], "groups": usual, "share": times / draws}
        yield {"design": name} | found


def placebo(draws, _):
    """The true regressors stay, and `x` joins them."""
    for regressor in ("log(dist)", "rta"):
        for projection in ("robust", "ols"):
            tables = (trade_placebo(regressor, seed) for seed in range(draws))
            each = partial(
                tpwd.fit_network, f"{GRAVITY} + x", projection=projection, vcov="known_groups"
            )
            results = (each(table, "exporter", "importer") for table in tables)
            yield {"regressor": regressor, "projection": projection} | intervals(results, 0)


def predicted(result, table):
    x = table.assign(**{"log(dist)": np.log(table.dist)})[result.params.index]
    i, j = table.exporter, table.importer
    blocks = result.block_effects.to_numpy()[result.sender_groups[i], result.receiver_groups[j]]
    units = result.sender_effects[i].to_numpy() * result.receiver_effects[j].to_numpy()
    return np.exp(x @ result.params) * units * blocks


def held_out(draws, _):
    """Poisson's deviance of each pair, from a fit without its fold. A pair and its return flow
    share a fold, lest one give the other away."""
    table = trade()
    pairs = pd.factorize(table[["exporter", "importer"]].apply(frozenset, axis=1))[0]
    ratios = []
    for seed in range(max(draws // FOLDS, 1)):
        folds = (np.random.default_rng(seed).permutation(pairs.max() + 1) % FOLDS)[pairs]
        deviance = Counter()
        for fold in range(FOLDS):
            seen, unseen = table[folds != fold], table[folds == fold]
            for n_groups in (None, 1):
                options = {"n_groups": n_groups, "projection": "ols", "vcov": "robust"}
                result = tpwd.fit_network(GRAVITY, seen, "exporter", "importer", **options)
                y, mean = unseen.trade, predicted(result, unseen)
                deviance[n_groups] += 2 * (xlogy(y, y / mean) - y + mean).sum()
        ratios.append(deviance[None] / deviance[1])
    yield {"over_two_way": np.mean(ratios), "least": min(ratios), "most": max(ratios)}


def cpu_and_wall(call):
    """The best of three warm calls."""
    call()
    times = []
    for _ in range(3):
        start = np.array([time.process_time(), time.perf_counter()])
        call()
        times.append([time.process_time(), time.perf_counter()] - start)
    return np.min(times, 0)


def speed(*_):
    import pyfixest

    table = Design((1000, 1000)).draw(0)
    peer = partial(pyfixest.fepois, "y ~ x | i + j", table, vcov="hetero")
    two_way = partial(fit, table, n_groups=1, vcov="robust")
    theirs = cpu_and_wall(peer)
    yield {"case": "pyfixest", "cpu_seconds": theirs[0], "wall_seconds": theirs[1]}
    for case, call in (("two-way", two_way), ("default", partial(fit, table))):
        cpu, wall = cpu_and_wall(call) / theirs
        yield {"case": case, "cpu_over_pyfixest": cpu, "wall_over_pyfixest": wall}
    yield {"case": "groups", "found": fit(table, vcov="robust").n_groups, "true": (3, 2)}
    gap = abs(two_way().params["x"] - peer().coef()["x"])
    yield {"case": "two-way less pyfixest", "slope": f"{gap:.1e}"}


def memory(*_):
    for size in (500, 1000, 2000):
        command = [sys.executable, __file__, "--alone", str(size)]
        yield json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def peak_of_one_fit(size):
    fit(Design().draw(0))
    baseline = peak_bytes()
    fit(Design((size, size)).draw(0)[["i", "j", "y", "x"]])
    return {"n": size, "bytes_a_pair": round((peak_bytes() - baseline) / size**2)}


SECTIONS = {f.__name__: f for f in (accuracy, placebo, held_out, speed, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--design", action="append", choices=ALL, help="all by default")
    parser.add_argument("--alone", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    if given.alone:
        print(json.dumps(peak_of_one_fit(given.alone)))
    for section in [] if given.alone else given.sections or SECTIONS:
        for row in SECTIONS[section](given.draws, given.design or ALL):
            shown = (f"{k} {v:.3f}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(section, *shown, sep="  ", flush=True)
