"""The preliminary slope that the options ask for."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.projection.effects import GROUP
from tpwd_jax.device.compiling import run
from tpwd_jax.estimator.problem import Problem
from tpwd_jax.estimator.steps import nuclear_first_step, within_first_step


class Start(NamedTuple):
    beta: np.ndarray
    method: str  # "nnr", "nn", "within", "given", or "none" without regressors
    psi: float | None = None
    converged: bool = True
    steps: int = 0


def preliminary_slope(problem: Problem) -> Start:
    options = problem.options
    if not isinstance(options.first_step, str):
        return Start(np.array(options.first_step, dtype=options.dtype), "given")
    if problem.n_terms == 0:
        return Start(np.zeros(0, options.dtype), "none")
    if uses_within(problem):
        return Start(run(within_first_step, problem.data), "within")
    penalised = options.first_step == "nnr"
    given = None if options.psi is None else np.array(options.psi, options.dtype)
    settings = {"tuning": options.tuning, "effects": options.effects, "penalised": penalised}
    completion, psi = run(nuclear_first_step, problem.data, given, **settings)
    beta, converged, steps = completion.first_step
    used = options.psi or (float(psi) if penalised else None)
    return Start(beta, options.first_step, used, bool(converged), int(steps))


def uses_within(problem: Problem) -> bool:
    options = problem.options
    return options.effects == GROUP and options.first_step == "nnr" and options.psi is None
