"""Run estimators on many draws of many designs, over joblib's workers."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from numbers import Integral
from typing import Any

import joblib
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.montecarlo.designs import Simulation
from tpwd_jax.montecarlo.directory import Record, RunDirectory, digest_of
from tpwd_jax.montecarlo.listening import collected_warnings
from tpwd_jax.montecarlo.metrics import score, summarise
from tpwd_jax.options import whole_number
from tpwd_jax.progress import progress_bar

Design = Callable[..., Simulation]  # called with seed=
Estimator = Callable[[Simulation, int], Any]

_BATCH = 50  # draws in one task
_KEYS = ["cell", "estimator"]
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@dataclass(frozen=True)
class AllAtOnce:
    """An estimator of ours that fits a task's draws together. Each gets a result or its error."""

    fit: Callable[[list[Simulation]], Iterable[Any]]

    def __call__(self, draw: Simulation, seed: int) -> Any:
        [result] = self.fit([draw])
        return result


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
            figures = [*summarise(scores.dropna(axis=1, how="all"))] or [("", math.nan, math.nan)]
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
    for kind, functions in {"designs": designs, "estimators": estimators}.items():
        named = functions.items() if isinstance(functions, Mapping) else ()
        if not named or not all(isinstance(key, str) and callable(f) for key, f in named):
            raise TPWDError(f"{kind} must be a dict from names to functions, with one or more.")
    replications = whole_number("replications", replications, 2)
    seed = whole_number("seed", seed, 0)
    if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
        raise TPWDError(f"jobs is {jobs!r}. Give a number of processes, or -1 for one a core.")

    pairs = [(cell, name) for cell in designs for name in estimators]
    records: dict[tuple[str, str], list[Record]] = {pair: [] for pair in pairs}
    store = None if out is None else RunDirectory(out, seed, replications)
    # Before any draw, which may alter what the functions read.
    digests = {(c, e): digest_of(designs[c], estimators[e]) for c, e in pairs if store}

    def task(cell: str, name: str, numbers: range) -> partial:
        seeds = [draw_seeds(seed, cell, number) for number in numbers]
        return partial(_run_batch, designs[cell], estimators[name], seeds)

    if store is not None:
        for cell, name in pairs:
            # Our own functions change only with the release, which the directory knows.
            is_ours = _is_ours(designs[cell]) and _is_ours(estimators[name])
            first = None if is_ours else task(cell, name, range(1))
            records[cell, name] = store.load(cell, name, digests[cell, name], first)
    numbers = range(replications)
    tasks = [
        (pair, task(*pair, numbers[at : at + _BATCH]))
        for pair in pairs
        if not records[pair]
        for at in numbers[::_BATCH]
    ]
    shared = joblib.effective_n_jobs(jobs) > 1
    with _sharing_a_gpu(shared), progress_bar("Replications", progress) as advance:
        # Only one process can open a TPU. The import is here since a worker may need no JAX.
        is_alone = shared and import_module("jax").default_backend() == "tpu"
        workers = joblib.Parallel(jobs, "sequential" if is_alone else None, return_as="generator")
        batches = workers(joblib.delayed(_sharing)(batch, shared) for _, batch in tasks)
        for (pair, _), batch in zip(tasks, batches, strict=True):
            records[pair] += batch
            if store is not None and len(records[pair]) == replications:
                store.save(*pair, digests[pair], records[pair])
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


def _is_ours(function: Any) -> bool:
    module = getattr(getattr(function, "func", function), "__module__", "")
    return str(module).startswith("tpwd_jax.")


@contextmanager
def _sharing_a_gpu(shared: bool) -> Iterator[None]:
    """By default JAX takes three quarters of a GPU's memory at once. The user's setting stands."""
    if ours := shared and _PREALLOCATE not in os.environ:
        os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        if ours:
            os.environ.pop(_PREALLOCATE, None)


def _sharing(batch: Callable[[], list[Record]], shared: bool) -> list[Record]:
    with _sharing_a_gpu(shared):  # a worker that was there before the run inherited nothing
        return batch()


def _run_batch(design: Design, estimator: Estimator, seeds: list[tuple[int, int]]) -> list[Record]:
    """One draw after another: users' code may seed a generator, or keep a state of its own."""
    if not isinstance(estimator, AllAtOnce):
        return [_run_draw(design(seed=first), estimator, second) for first, second in seeds]
    draws = [design(seed=first) for first, _ in seeds]
    with collected_warnings():  # of the failures, which the records hold
        return list(map(_record, estimator.fit(draws), draws))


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
            result = error
        record = _record(result, draw)
    return record if "failure" in record else record | {"warned": float(bool(messages))}


def _record(result: Any, draw: Simulation) -> Record:
    if isinstance(result, TPWDError):
        return {"failure": str(result)}
    scores = score(result, draw)
    is_finite = all(map(math.isfinite, scores.values()))
    return scores if is_finite else {"failure": "The estimator returned NaN or infinity."}
