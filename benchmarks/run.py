"""Every speed and memory figure: `python benchmarks/run.py [--quick] [--plot FILE]`.

Run it on an idle machine. Each ratio is a peer's time over ours, from this same run.
"""

import argparse
import os
import platform

import baseline
import fits
import gfe
import jax
import kernel
import pandas as pd
import scipy

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller sizes, in a few minutes")
    parser.add_argument("--plot", default="scaling.png", help="where to draw time against N")
    given = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, {jax.devices()}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, SciPy {scipy.__version__}")

    rows = kernel.run(given.quick)
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format))
    ours, theirs = (kernel.growth_exponent(rows, time) for time in ("seconds", "peer_seconds"))
    print(f"Growth exponent in N at T = 7: {ours:.2f}; SciPy's: {theirs:.2f}", flush=True)
    kernel.plot_scaling(rows, given.plot)

    for benchmark in (gfe, fits, baseline):
        for found in benchmark.run(given.quick):
            print(fits.describe(found), flush=True)
