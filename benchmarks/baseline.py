"""Whole fits beside an earlier commit's: `python benchmarks/baseline.py [--commit C] [CASE ...]`.

Each case runs in a fresh process, once with this checkout and once with that commit's package.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from io import BytesIO
from pathlib import Path

import fits
from timing import timed

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "699f4b7"


def fit(n_units, n_periods, design=(), **options):
    import tpwd_jax as tpwd

    drawn = tpwd.simulate(n_units, n_periods, 3, **dict(design))
    return partial(tpwd.fit_arrays, drawn.y, drawn.x, progress=False, **options)


def did():
    from treatment_designs import three_groups

    import tpwd_jax as tpwd

    return partial(tpwd.did, "y ~ 1", three_groups(0, n_units=90).frame, "unit", "time", "treated")


def network():
    from network_designs import Design

    import tpwd_jax as tpwd

    return partial(tpwd.fit_network, "y ~ x", Design((40, 40)).draw(0), "i", "j")


def cpu_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def many():
    import numpy as np

    import tpwd_jax as tpwd

    draws = [tpwd.simulate(90, 7, 3, seed) for seed in range(500)]
    y, x = np.array([d.y for d in draws]), np.array([d.x for d in draws])

    # A loop takes as long for each panel, however many there are.
    n_panels = 500 if (is_batched := hasattr(tpwd, "fit_many")) else 50

    def study(n_panels, **options):
        if is_batched:
            return tpwd.fit_many(y[:n_panels], x[:n_panels], **options)
        return [tpwd.fit_arrays(y[b], x[b], **options) for b in range(n_panels)]

    for name, count, options in (
        ("the printed rule, four rounds", n_panels, {"tuning": "paper", "iterations": 4}),
        ("the default rule, no splits", n_panels, {"vcov": "known_groups"}),
        ("the default rule, 12 splits", n_panels // 5, {"splits": 12}),
        ("the default rule, its own number of splits", n_panels // 25 if is_batched else 10, {}),
    ):
        seconds = fits.warm(partial(study, count, **options), 2)
        yield f"each of many panels of 90 x 7, {name}", seconds / count, ""


def warm():
    yield "90 x 20, 12 splits, warm", fits.warm(fit(90, 20, splits=12), 20), ""


def programs():
    """Both versions run every program through `_Program`, and wait for it there or in `fetch`."""
    import jax

    from tpwd_jax.device import compiling

    count, run = Counter(), compiling._Program.__call__

    def counted(program, *arrays):
        start = time.perf_counter()
        values = jax.block_until_ready(run(program, *arrays))
        count.update(programs=1, copies=len(jax.tree.leaves(values)))
        count.update(device=time.perf_counter() - start)
        return values

    compiling._Program.__call__ = counted
    for name, call in {
        "180 x 10, 12 splits": fit(180, 10, splits=12),
        "180 x 10, 100 splits": fit(180, 10, splits=100),
        "180 x 10": fit(180, 10),
        "2,000 x 10": fit(2000, 10),
        "did, 90 x 20": did(),
        "fit_network, 40 x 40": network(),
    }.items():
        call()
        count.clear()
        seconds = timed(call)[0]
        note = f"{count['programs']} programs, {count['copies']:,} arrays out"
        yield f"{name}, warm", seconds, f"{note}, host {max(1 - count['device'] / seconds, 0):.0%}"


def first_fit():
    yield "90 x 20, a first fit, CPU time", cpu_seconds(fit(90, 20)), ""


def first_did():
    yield "did, 90 x 20, a first fit, CPU time", cpu_seconds(did()), ""


def long_panel():
    for missing in (0, 0.05):
        design = {"missing": missing, "unit_effects": 1.0}
        call = fit(30, 2000, design, effects="group_time+unit")
        yield f"30 x 2,000, unit effects, {missing:.0%} missing, CPU time", cpu_seconds(call), ""


def large(n_units):
    seconds, result = timed(call := fit(n_units, 20))
    share = fits.peak_bytes() / sum(values.nbytes for values in call.args)
    note = f"peak {share:.1f} times y and x, {result.n_groups} groups"
    yield f"{n_units:,} x 20, cold, with errors", seconds, note


QUICK = {case.__name__: case for case in (warm, programs, first_fit, first_did)}
CASES = QUICK | {
    "many": many,
    "million": partial(large, 1_000_000),
}
# The release would need six minutes for the first, and 20 GB for the second.
OURS_ALONE = {"long_panel": long_panel, "ten_million": partial(large, 10_000_000)}


def in_a_process(package, case):
    command = [sys.executable, __file__, "--alone", case]
    environment = os.environ | {"PYTHONPATH": str(package)}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return [json.loads(line) for line in done.stdout.splitlines()]


def run(quick: bool, commit: str = RELEASE, cases=()):
    """Yield a row a case; `ratio` is the commit's time over ours."""
    archive = subprocess.check_output(["git", "archive", commit, "tpwd_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for case in cases or (QUICK if quick else CASES | OURS_ALONE):
            ours = in_a_process(ROOT, case)
            if case in OURS_ALONE:
                yield from (fits.row(name, seconds, note=note) for name, seconds, note in ours)
                continue
            theirs = in_a_process(folder, case)
            for (name, seconds, note), (_, before, old) in zip(ours, theirs, strict=True):
                yield fits.row(name, seconds, commit, before, note=note and f"{note}; then {old}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES | OURS_ALONE)}")
    parser.add_argument("--quick", action="store_true", help="small panels only")
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.alone:
        warnings.simplefilter("ignore")
        for found in (CASES | OURS_ALONE)[given.alone]():
            print(json.dumps(found), flush=True)
    else:
        for found in run(given.quick, given.commit, given.cases):
            print(fits.describe(found), flush=True)
