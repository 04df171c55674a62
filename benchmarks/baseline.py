"""Point estimates beside an earlier commit's: `python benchmarks/baseline.py [--commit C]`.

Each case runs in a fresh process, once with this checkout and once with that commit's package.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from io import BytesIO
from pathlib import Path

import fits
from timing import timed

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "afa27bb"


def point_estimate(n_units, n_periods, missing=0, **options):
    """A call that runs no splits, in whichever version is imported."""
    import tpwd_jax as tpwd

    drawn = tpwd.simulate(n_units, n_periods, 3, missing=missing)
    if "vcov" in tpwd.fit.__doc__:
        options["vcov"] = "known_groups"
    return partial(tpwd.fit_arrays, drawn.y, drawn.x, progress=False, **options)


def small():
    yield "90 x 20, first fit", timed(point_estimate(90, 20))[0]
    yield "91 x 20, next", timed(point_estimate(91, 20))[0]
    yield "90 x 7, warm", fits.warm(point_estimate(90, 7), 50)


def holes():
    call = point_estimate(90, 40, effects="group_time+unit")
    yield "90 x 40 with unit effects, warm", fits.warm(call, 10)
    y, x = call.args
    y[0, 0] = x[0, 0] = float("nan")
    yield "the same with one missing cell", fits.warm(call, 3)


def middle():
    yield "4,000 x 20, warm", fits.warm(point_estimate(4000, 20), 1)


def cold(n_units):
    yield f"{n_units:,} x 20, cold", timed(point_estimate(n_units, 20))[0]


def in_a_process(package, case, *arguments):
    command = [sys.executable, __file__, "--alone", json.dumps([case.__name__, *arguments])]
    environment = os.environ | {"PYTHONPATH": str(package)}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def run(quick: bool, commit: str = FIRST_RELEASE):
    """Yield a row a case; `ratio` is the commit's time over ours."""
    large = [(middle,), (cold, 5000), (cold, 5001), (cold, 1_000_000)]
    archive = subprocess.check_output(["git", "archive", commit, "tpwd_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for case in [(small,), (holes,), *([] if quick else large)]:
            ours, theirs = (in_a_process(package, *case) for package in (ROOT, folder))
            for (name, seconds, peak), (_, before, peak_before) in zip(ours, theirs, strict=True):
                note = f"peak {peak:.2f} GiB against {peak_before:.2f}"
                yield fits.row(name, seconds, commit, before, note=note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small panels only")
    parser.add_argument("--commit", default=FIRST_RELEASE)
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.alone:
        warnings.simplefilter("ignore")
        name, *arguments = json.loads(given.alone)
        found = globals()[name](*arguments)
        print(json.dumps([(*timing, fits.peak_bytes() / 2**30) for timing in found]))
    else:
        for found in run(given.quick, given.commit):
            print(fits.describe(found), flush=True)
