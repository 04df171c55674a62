"""Many shapes and options in one process: python benchmarks/sweep.py [--shapes 500] [--seed 0].

It reports each fit that hangs, crashes or raises anything but TPWDError, and the process's memory
as the sweep goes on. The exit code is 1 after any of these, or if memory keeps growing.
"""

import argparse
import multiprocessing
import sys
import warnings
from pathlib import Path

import numpy as np
import psutil

FAULTS = ("hang", "crash", "error")
# Of the last fifth of the sweep over the second, by which the cache of programs is full.
MOST_GROWTH = 1.15
SIZES_A_MODEL = 2
_MAPS = Path("/proc/self/maps")


def draw_cases(count, seed):
    """`count` different shapes. Each model comes at nearby sizes, as in a rolling window."""
    rng, cases = np.random.default_rng(seed), {}

    def rarely(chance, usual, *others):
        return others[rng.integers(len(others))] if rng.random() < chance else usual

    while len(cases) < count:
        n_units = int(rng.integers(*rarely(0.05, (20, 180), (180, 700), (700, 2100))))
        n_periods, n_terms = int(rng.integers(4, 50)), rarely(0.5, 1, 0, 0, 2, 3)
        case = {
            "missing": rarely(0.2, 0, 0.02, 0.2),
            "method": rarely(0.15, None, "threshold_path", "threshold_path", "plot_distances"),
            "options": {
                "tuning": rarely(0.4, "auto", "paper"),
                "effects": rarely(0.3, "group_time", "group_time+unit", "group"),
                "distance": rarely(0.1, "triad", "triad_mean", "euclidean"),
                "dtype": rarely(0.1, None, "float32"),
                "refine": rarely(0.05, False, True),
                "subsample": rarely(0.05, "auto", n_units // 2),
                "vcov": rarely(0.05, "known_groups", "split"),
            },
        }
        for more in range(SIZES_A_MODEL):
            shape = (n_units + more, n_periods, n_terms)
            cases.setdefault(shape, {"shape": shape} | case)
    return list(cases.values())[:count]


def work(cases, pipe):
    """Fit each case, and send its outcome with the memory after it."""
    import jax
    from matplotlib.figure import Figure

    import tpwd_jax as tpwd

    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    compiled = []

    def count(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(None)

    jax.monitoring.register_event_duration_secs_listener(count)
    for case in cases:
        (n_units, n_periods, n_terms), outcome, message = case["shape"], "fitted", ""
        slope = [1.0] * n_terms or None
        drawn = tpwd.simulate(n_units, n_periods, 3, slope=slope, missing=case["missing"])
        try:
            result = tpwd.fit_arrays(drawn.y, drawn.x, progress=False, **case["options"])
            if case["method"] == "threshold_path":
                result.threshold_path()
            elif case["method"] == "plot_distances":
                result.plot_distances(Figure().subplots())
        except Exception as error:
            outcome = "refused" if isinstance(error, tpwd.TPWDError) else "error"
            message = repr(error)
        memory = {
            "MiB": psutil.Process().memory_info().rss / 2**20,
            "mappings": _MAPS.read_text().count("\n") if _MAPS.exists() else np.nan,
        }
        pipe.send({"outcome": outcome, "message": message, "compiled": len(compiled)} | memory)
        compiled.clear()


def sweep(cases, seconds, worker=work):
    """Yield a record a case. After a hang or a crash, a new process takes the remaining ones."""
    context, done = multiprocessing.get_context("spawn"), 0
    while done < len(cases):
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=worker, args=(cases[done:], theirs))
        process.start()
        theirs.close()
        try:
            for case in cases[done:]:
                record, done = _receive(ours, process, seconds), done + 1
                yield case | record
                if record["outcome"] in ("hang", "crash"):
                    break
        finally:
            process.kill()
            process.join()


def _receive(pipe, process, seconds):
    if not pipe.poll(seconds):
        return {"outcome": "hang", "message": f"nothing after {seconds} s"}
    try:
        return pipe.recv()
    except EOFError:
        process.join()
        return {"outcome": "crash", "message": f"exit code {process.exitcode}"}


def growth(records, measure):
    """The median of `measure` over the last fifth of the sweep, against that over the second."""
    fifths = np.array_split([record[measure] for record in records if measure in record], 5)
    return np.median(fifths[-1]) / np.median(fifths[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=500, help="how many; 150 or more show growth")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=300, help="the time limit of one fit")
    given = parser.parse_args()

    records = []
    for record in sweep(draw_cases(given.shapes, given.seed), given.seconds):
        records.append(record)
        if record["outcome"] in FAULTS:
            print(record, flush=True)
        elif len(records) % 25 == 0:
            programs = sum(each.get("compiled", 0) for each in records)
            print(
                f"{len(records):4} shapes {programs:6,} programs {record['MiB']:7,.0f} MiB "
                f"{record['mappings']:7,.0f} mappings",
                flush=True,
            )
    outcomes = [record["outcome"] for record in records]
    print(", ".join(f"{name}: {outcomes.count(name)}" for name in ("fitted", "refused", *FAULTS)))
    failed = any(outcome in FAULTS for outcome in outcomes)
    for measure in ("MiB", "mappings") if len(records) >= 150 else ():
        print(f"Growth in {measure}, second fifth to last: {growth(records, measure):.2f}x")
        failed |= growth(records, measure) > MOST_GROWTH
    sys.exit(int(failed))
