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
from tpwd_jax.montecarlo import rand_index

FOLDS = 10


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def fit(table, formula="y ~ x", **options):
    return tpwd.fit_network(formula, table, "i", "j", **options)


def oracle(table, time=None):
    """Two-way PPML with a dummy for each true block that the units' effects do not absorb."""
    blocks = [(g, h) for g in range(1, table.g.max() + 1) for h in range(1, table.h.max() + 1)]
    dummies = {f"b{g}_{h}": (table.g == g) & (table.h == h) for g, h in blocks}
    if time:
        later = range(1, table[time].max() + 1)
        dummies = {f"{b}_{t}": d & (table[time] == t) for b, d in dummies.items() for t in later}
    formula = " + ".join(["y ~ x", *dummies])
    return fit(table.assign(**dummies), formula, time=time, n_groups=1, vcov="robust")


def accuracy(draws, names):
    for name in names:
        errors, rands, counts = [], [], Counter()
        for table in map(DESIGNS[name].draw, range(draws)):
            ours = fit(table, vcov="robust")
            results = ours, oracle(table), fit(table, n_groups=1, vcov="robust")
            errors.append([result.params["x"] - 1 for result in results])
            sides = (ours.sender_groups, "i", "g"), (ours.receiver_groups, "j", "h")
            rands.append([rand_index(s, table.groupby(i)[g].first()[s.index]) for s, i, g in sides])
            counts[ours.n_groups] += 1
        found = dict(zip(("rmse", "oracle", "two_way"), rmse(errors), strict=True))
        found |= dict(zip(("rand_senders", "rand_receivers"), np.mean(rands, 0), strict=True))
        usual, times = counts.most_common(1)[0]
        yield {"design": name} | found | {"groups": usual, "share": times / draws}


def intervals(results, truth):
    """How the 95% interval for the slope of `x` fares, beside the one with known groups."""
    rows = pd.DataFrame(
        r.tidy().loc["x"].to_dict() | {"known": r.known_groups_std_errors["x"]} for r in results
    )
    errors = rows.estimate - truth
    return {
        "covers": ((rows.lower <= truth) & (truth <= rows.upper)).mean(),
        "known_covers": (errors.abs() <= 1.96 * rows.known).mean(),
        "se_over_rmse": rows.std_error.mean() / rmse(errors),
        "rmse": rmse(errors),
    }


def coverage(draws, names):
    for name in names:
        yield {"design": name} | intervals(map(fit, map(DESIGNS[name].draw, range(draws))), 1)


def over_time(draws, _):
    for name, design in OVER_TIME.items():
        results, errors, counts = [], [], Counter()
        for table in map(design.draw, range(draws)):
            results.append(ours := fit(table, time="t"))
            rivals = oracle(table, time="t"), fit(table, time="t", n_groups=1, vcov="robust")
            errors.append([result.params["x"] - 1 for result in rivals])
            counts[ours.n_groups] += 1
        found = dict(zip(("oracle", "three_way"), rmse(errors), strict=True))
        usual, times = counts.most_common(1)[0]
        found |= {"groups": usual, "share": times / draws}
        yield {"design": name} | intervals(results, 1) | found


def placebo(draws, _):
    """The true regressors stay, and `x` joins them."""
    for regressor in ("log(dist)", "rta"):
        for vcov in ("split", "robust"):
            tables = (trade_placebo(regressor, seed) for seed in range(draws))
            each = partial(tpwd.fit_network, f"{GRAVITY} + x", vcov=vcov)
            results = (each(table, "exporter", "importer") for table in tables)
            yield {"regressor": regressor, "vcov": vcov} | intervals(results, 0)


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
                options = {"n_groups": n_groups, "vcov": "robust"}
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
    for case, call in (("two-way", two_way), ("groups", partial(fit, table, vcov="robust"))):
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
    fit(Design().draw(0), vcov="robust")
    baseline = peak_bytes()
    fit(Design((size, size)).draw(0)[["i", "j", "y", "x"]], vcov="robust")
    return {"n": size, "bytes_a_pair": round((peak_bytes() - baseline) / size**2)}


SECTIONS = {
    f.__name__: f for f in (accuracy, coverage, over_time, placebo, held_out, speed, memory)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--design", action="append", choices=DESIGNS, help="all by default")
    parser.add_argument("--alone", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    if given.alone:
        print(json.dumps(peak_of_one_fit(given.alone)))
    for section in [] if given.alone else given.sections or SECTIONS:
        for row in SECTIONS[section](given.draws, given.design or DESIGNS):
            shown = (f"{k} {v:.3f}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(section, *shown, sep="  ", flush=True)
