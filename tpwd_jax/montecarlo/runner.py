"""Run estimators on many draws of many designs, over joblib's workers."""

import hashlib
import math
import os
import pickle
import random
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import joblib
import numpy as np
import pandas as pd

from tpwd_jax.core.linking import ONE_PROGRAM_UP_TO
from tpwd_jax.device.batching import batched
from tpwd_jax.device.buckets import bucket
from tpwd_jax.device.compiling import as_study
from tpwd_jax.device.memory import sharing_the_device
from tpwd_jax.errors import TPWDError
from tpwd_jax.montecarlo.designs import Simulation
from tpwd_jax.montecarlo.directory import Record, RunDirectory
from tpwd_jax.montecarlo.fingerprint import fingerprint_of
from tpwd_jax.montecarlo.listening import collected_warnings
from tpwd_jax.montecarlo.scoring import score, summarise
from tpwd_jax.options import whole_number
from tpwd_jax.progress import progress_bar

Design = Callable[..., Simulation]  # called with seed=
Estimator = Callable[[Simulation, int], Any]

_BATCH = 50  # draws in one task
_KEYS = ["cell", "estimator"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """`draws` has a row a fit: cell, estimator, replication, failure (or None) and its scores."""

    draws: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """A row a figure: cell, estimator, metric, value, its std_error, and the draws behind it.

        Draws on which the estimator failed count in `failed` and in no figure.
        """
        rows = []
        for keys, draws in self.draws.groupby(_KEYS, sort=False):
            fitted = draws[draws["failure"].isna()]
            scores = fitted.drop(columns=[*_KEYS, "replication", "failure"])
            figures = summarise(scores.dropna(axis=1, how="all")) or [("", math.nan, math.nan)]
            rows += [(*keys, *figure, len(fitted), len(draws) - len(fitted)) for figure in figures]
        columns = [*_KEYS, "metric", "value", "std_error", "replications", "failed"]
        return pd.DataFrame(rows, columns=columns)

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format="{:.4f}".format)


def run(
    designs: Mapping[str, Design],
    estimators: Mapping[str, Estimator],
    replications: int = 500,
    *,
    seed: int = 0,
    jobs: int | None = None,
    out: str | os.PathLike | None = None,
    progress: bool | str = "auto",
) -> Study:
    """Fit every estimator on the same draws of every design.

    Args:
        designs: By the cell's name, a function that `design(seed=...)` makes draw a `Simulation`.
        estimators: By name, a function `estimator(simulation, seed)` whose result has `params`,
            and may have `conf_int()`, `std_errors`, `groups` and `group_effects`. A TPWDError that
            it raises marks the draw as failed.
        seed: With the cell's name and the draw's number, it alone sets the draw.
        jobs: Worker processes, -1 for one a core. None leaves it to `joblib.parallel_config`.
        out: A directory that keeps each cell as it finishes; the same call resumes from it.
    """
    _check_functions("designs", designs)
    _check_functions("estimators", estimators)
    replications = whole_number("replications", replications, 2)
    seed = whole_number("seed", seed, 0)
    if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
        raise TPWDError(f"jobs is {jobs!r}. Give a number of processes, or -1 for one a core.")

    pairs = [(cell, name) for cell in designs for name in estimators]
    records: dict[tuple[str, str], list[Record]] = defaultdict(list)
    store = None if out is None else RunDirectory(out, seed, replications)
    if store is not None:
        records |= {(c, e): store.load(c, e, designs[c], estimators[e]) or [] for c, e in pairs}
    numbers = range(replications)
    tasks = [
        ((cell, name), [draw_seeds(seed, cell, number) for number in numbers[at : at + _BATCH]])
        for cell, name in pairs
        if not records[cell, name]
        for at in numbers[::_BATCH]
    ]
    shared = joblib.effective_n_jobs(jobs) > 1
    with sharing_the_device(shared), progress_bar("Replications", progress) as advance:
        batches = joblib.Parallel(n_jobs=jobs, return_as="generator")(
            joblib.delayed(_run_batch)(designs[cell], estimators[name], seeds, shared)
            for (cell, name), seeds in tasks
        )
        for (pair, _), batch in zip(tasks, batches, strict=True):
            records[pair] += batch
            if store is not None and len(records[pair]) == replications:
                store.save(*pair, records[pair])
            advance(1 / len(tasks))
    rows = [
        {"cell": cell, "estimator": name, "replication": number, "failure": None} | record
        for cell, name in pairs
        for number, record in enumerate(records[cell, name])
    ]
    return Study(pd.DataFrame(rows))


def draw_seeds(seed: int, cell: str, replication: int) -> tuple[int, int]:
    """Unrelated 31-bit seeds for a draw's design and for its estimators."""
    digest = hashlib.sha256(f"{seed} {replication} {cell}".encode()).digest()
    return int.from_bytes(digest[:4]) >> 1, int.from_bytes(digest[4:8]) >> 1


def _run_batch(
    design: Design, estimator: Estimator, seeds: list[tuple[int, int]], shared: bool
) -> list[Record]:
    def record(pair: tuple[int, int]) -> Record:
        return _run_draw(design(seed=pair[0]), estimator, pair[1])

    def state() -> tuple:
        return fingerprint_of(design, estimator), pickle.dumps(
            (np.random.get_state(), random.getstate())
        )

    with sharing_the_device(shared):  # a worker that was there before the run inherited nothing
        before, first = state(), design(seed=seeds[0][0])
        records = [_run_draw(first, estimator, seeds[0][1])]
        # The draws of a batch take turns, which code that keeps a state of its own would notice.
        if state() != before or len(first.y) > ONE_PROGRAM_UP_TO:
            return [*records, *map(record, seeds[1:])]
        with as_study():
            return records + batched(record, seeds[1:], bucket(len(first.y)) ** 2)


def _run_draw(draw: Simulation, estimator: Estimator, seed: int) -> Record:
    if not isinstance(draw, Simulation):
        raise TPWDError(
            f"The design returned a {type(draw).__name__}. Return what `simulate` does, or your "
            "own Simulation(y, x, groups, beta, alpha)."
        )
    with collected_warnings() as messages:
        try:
            result = estimator(draw, seed)
        except TPWDError as error:
            return {"failure": str(error)}
        scores = score(result, draw)
    if not all(map(math.isfinite, scores.values())):
        return {"failure": "The estimator returned NaN or infinity."}
    return scores | {"warned": float(bool(messages))}


def _check_functions(name: str, functions: Any) -> None:
    valid = isinstance(functions, Mapping) and len(functions) > 0
    if not valid or not all(isinstance(k, str) and callable(f) for k, f in functions.items()):
        raise TPWDError(f"{name} must be a dict from names to functions, with one entry or more.")
