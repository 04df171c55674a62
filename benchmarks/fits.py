"""Whole fits: `python benchmarks/fits.py [--quick] [--democracy FILE]`.

Cases that measure memory or start-up run in a process of their own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from timing import timed

FORMULA = "democracy ~ lag(democracy) + lag(log_income)"
DEMOCRACY = Path(__file__).resolve().parents[2] / "shared" / "data" / "democracy.csv"
PAPER = {"tuning": "paper", "constant": 1.5, "iterations": 4}
POINT = {"vcov": "known_groups"}

# The warnings about short panels are right, and beside the point here.
warnings.filterwarnings("ignore", "The groups|The slope|The iteration|N is large")


def warm(call, repeats):
    call()
    return timed(call, repeats)[0]


def row(case, seconds, peer=None, peer_seconds=None, **more):
    ratio = None if peer is None else peer_seconds / seconds
    return dict(
        case=case, seconds=seconds, peer=peer, peer_seconds=peer_seconds, ratio=ratio, **more
    )


def stand_in_for_democracy(folder):
    """A simulated file of the same shape, for where the real one is absent."""
    from tpwd_jax import simulate

    names = {"unit": "country", "time": "year", "y": "democracy", "x": "log_income"}
    path = Path(folder) / "panel.csv"
    simulate(90, 8, 3).to_frame().rename(columns=names).to_csv(path, index=False)
    return path


def small_panel(file):
    import pandas as pd

    import tpwd_jax as tpwd

    with tempfile.TemporaryDirectory() as folder:
        file = file if file.exists() else stand_in_for_democracy(folder)
        flags = [f"--{name}={value}" for name, value in PAPER.items()]
        fit = ["fit", str(file), FORMULA, "--unit=country", "--time=year", *flags]
        environment = os.environ | {"TPWD_CACHE_DIR": str(Path(folder) / "cache")}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        call = partial(subprocess.run, env=environment, check=True, capture_output=True)
        command = [sys.executable, "-m", "tpwd_jax"]
        start_up = [sys.executable, "-c", "import jax, optax, pandas, scipy.cluster, formulaic"]
        imports = ("importing its libraries", timed(partial(call, start_up), 2)[0])
        yield row("tpwd --help", timed(partial(call, [*command, "--help"]), 3)[0], *imports)
        for case in ("first", "second"):
            seconds = timed(partial(call, [*command, *fit]))[0]
            yield row(f"tpwd fit {file.name}, {case} run", seconds, *imports)
        table = pd.read_csv(file)
    seconds = warm(lambda: tpwd.fit(FORMULA, table, "country", "year", **PAPER), 30)
    yield row("fit, 90 x 7, four rounds, warm", seconds)


def beside_k_means(sizes):
    import tpwd_jax as tpwd

    for n_units, n_periods in sizes:
        draw = tpwd.simulate(n_units, n_periods, 3)
        repeats, shape = (1 if n_units > 500 else 10), f"{n_units:,} x {n_periods}"
        k_means = partial(tpwd.comparators.gfe, draw.y, draw.x, n_groups=3, starts=100)
        peer = ("our gfe, 100 starts, true G", warm(k_means, repeats))
        for name, options in [("paper", {"tuning": "paper", "iterations": 4}), ("auto", POINT)]:
            fit = partial(tpwd.fit_arrays, draw.y, draw.x, **options)
            seconds = warm(fit, repeats)
            yield row(f"fit_arrays, {name}, {shape}, warm", seconds, *peer)
    one_round = warm(partial(fit, iterations=1), 2)
    path = warm(fit().threshold_path, 3)
    yield row(f"threshold_path, {shape}", path, "a fit of one round", one_round)


def cost_of_splits(sizes):
    import tpwd_jax as tpwd

    for n_units in sizes:
        draw, repeats = tpwd.simulate(n_units, 20, 3), (2 if n_units > 500 else 10)
        fit = partial(tpwd.fit_arrays, draw.y, draw.x)
        point = ("no splits", warm(partial(fit, **POINT), repeats))
        yield row(f"fit_arrays, split, {n_units:,} x 20, warm", warm(fit, repeats), *point)


def against_the_kernel(n_units):
    import tpwd_jax as tpwd
    from tpwd_jax.core.distances import condensed_distances
    from tpwd_jax.device.precision import widest_precision

    draw = tpwd.simulate(n_units, 20, 3)
    v = draw.y - draw.x @ draw.beta
    with widest_precision():
        one_pass = ("a pass of the kernel", warm(partial(condensed_distances, v, v, "triad"), 2))
    seconds = warm(partial(tpwd.fit_arrays, draw.y, draw.x, **POINT), 2)
    return row(f"fit_arrays, auto, {n_units:,} x 20, warm", seconds, *one_pass)


def isolated(case, *arguments):
    command = [sys.executable, __file__, "--alone", json.dumps([case, *arguments])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def peak_bytes():
    # Linux's ru_maxrss starts from the parent's size; VmHWM is this process's own.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def exact_fit(n_units):
    import tpwd_jax as tpwd

    draw = tpwd.simulate(n_units, 7, 3)
    tpwd.fit_arrays(draw.y[::50], draw.x[::50], **POINT)
    baseline = peak_bytes()
    seconds, result = timed(lambda: tpwd.fit_arrays(draw.y, draw.x, subsample=None, **POINT))
    floats = (peak_bytes() - baseline) / 8 / n_units**2
    note = f"peak {floats:.2f} N^2 floats above the baseline; {len(result.history)} rounds"
    return row(f"fit_arrays, exact, {n_units:,} x 7, cold", seconds, note=note)


def large_fit(n_units, through, vcov):
    import tpwd_jax as tpwd

    draw = tpwd.simulate(n_units, 20, 3)
    truth = draw.groups
    if through == "fit":
        call = partial(tpwd.fit, "y ~ x", draw.to_frame().drop(columns="group"), "unit", "time")
    else:
        call = partial(tpwd.fit_arrays, draw.y, draw.x)
    del draw
    seconds, result = timed(partial(call, vcov=vcov))
    note = (
        f"peak {peak_bytes() / 2**30:.2f} GiB; {result.n_groups} groups; slope "
        f"{result.params.iloc[0]:.4f}; Rand {tpwd.montecarlo.rand_index(result.groups, truth):.4f}"
    )
    return row(f"{through}, {vcov}, {n_units:,} x 20, cold", seconds, note=note)


def run(quick: bool, democracy: Path = DEMOCRACY):
    """Yield a row a case; `ratio` is the peer's time over ours."""
    yield from small_panel(democracy)
    yield from beside_k_means([(180, 40)] if quick else [(180, 40), (2000, 7)])
    yield against_the_kernel(2000 if quick else 4000)
    yield isolated("exact_fit", 1000 if quick else 10_000)
    yield from cost_of_splits([90, 2000] if quick else [90, 2000, 4000, 20_000])
    for n_units in (100_000,) if quick else (100_000, 1_000_000):
        point, whole = (isolated("large_fit", n_units, "fit", v) for v in ("known_groups", "split"))
        yield point
        yield row(
            whole["case"], whole["seconds"], "no splits", point["seconds"], note=whole["note"]
        )


def describe(found):
    text = f"{found['case']}: {found['seconds']:.3g} s"
    if found["peer"]:
        text += f"; {found['peer']}: {found['peer_seconds']:.3g} s; ratio {found['ratio']:.3g}"
    return f"{text}; {found['note']}" if found.get("note") else text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller sizes")
    parser.add_argument("--democracy", type=Path, default=DEMOCRACY)
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.alone:
        name, *arguments = json.loads(given.alone)
        print(json.dumps({"exact_fit": exact_fit, "large_fit": large_fit}[name](*arguments)))
    else:
        for found in run(given.quick, given.democracy):
            print(describe(found), flush=True)
