"""The estimators in the paper's tables, with the settings in the notes under them."""

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from tpwd_jax.api import fit_many
from tpwd_jax.comparators import gfe, gfe_bic, ife, oracle, post_spectral, spectral
from tpwd_jax.core import nn, nnr
from tpwd_jax.core.tuning.rules import paper_psi
from tpwd_jax.device.compiling import run
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import cluster_sums
from tpwd_jax.montecarlo.designs import Simulation
from tpwd_jax.montecarlo.runner import AllAtOnce, Estimator


def _tpwd(**options: Any) -> AllAtOnce:
    return AllAtOnce(partial(_fit_all, **options))


def _fit_all(draws: list[Simulation], **options: Any) -> Iterator[Any]:
    y, x = np.stack([draw.y for draw in draws]), np.stack([draw.x for draw in draws])
    many = fit_many(y, x, progress=False, **options)
    for row, bounds in enumerate(many.conf_int()):
        if failure := many.failures[row]:
            yield TPWDError(failure)
            continue
        params, groups = many.params[row], many.groups[row]
        paths = cluster_sums(y[row] - x[row] @ params, groups) / np.bincount(groups)[:, None]
        yield SimpleNamespace(
            params=params, conf_int=bounds.copy, groups=groups, group_effects=paths
        )


def _first_step(draw: Simulation, seed: int, penalised: bool) -> Any:
    step, psi = (nnr, [paper_psi(*draw.y.shape)]) if penalised else (nn, [])
    with precision(resolve_dtype(None)):
        found = run(step, draw.y, draw.x, *psi)
    return SimpleNamespace(params=found.beta)


def _oracle(draw: Simulation, seed: int) -> Any:
    return oracle(draw.y, draw.x, draw.groups)


def _comparator(
    estimator: Callable, draw: Simulation, seed: int, n_groups: int | None = None, **options: Any
) -> Any:
    """With the true number of groups unless one is given; starts have standard normal slopes."""
    if isinstance(options.get("starts"), int):
        [rng] = np.random.default_rng(seed).spawn(1)
        options["starts"] = rng.standard_normal((options["starts"], len(draw.beta)))
    return estimator(draw.y, draw.x, n_groups or len(draw.alpha), seed, **options)


_one_round = partial(_tpwd, tuning="paper", iterations=1)
_ife = partial(_comparator, ife, clustered=False)
_BOUNDS = (2, 3, 4, 10)

OURS: dict[str, Estimator] = {
    "tpwd_auto": _tpwd(projection="ols"),
    "tpwd_refined": _tpwd(projection="ols", refine=True),
}

WITHOUT_REGRESSOR: dict[str, Estimator] = {
    "tpwd": _one_round(),
    **{f"post_spectral_{g}": partial(_comparator, post_spectral, n_groups=g) for g in _BOUNDS},
    **{f"gfe_{g}": partial(_comparator, gfe, n_groups=g, starts=500) for g in _BOUNDS},
    "oracle": _oracle,
}

WITH_REGRESSOR: dict[str, Estimator] = {
    "tpwd": _one_round(),
    "tpwd_iterated": _tpwd(tuning="paper", iterations=4),
    "nnr": partial(_first_step, penalised=True),
    "nn": partial(_first_step, penalised=False),
    "spectral": partial(_comparator, spectral),
    "post_spectral": partial(_comparator, post_spectral),
    "gfe": partial(_comparator, gfe, starts=100),
    "gfe_bic": partial(_comparator, gfe_bic, n_groups=5, starts=100),
    "ife_random": partial(_ife, starts=100),
    "ife_random_bc": partial(_ife, starts=100, bias_correction=True),
    "ife_nnr": _ife,
    "ife_nnr_bc": partial(_ife, bias_correction=True),
    "oracle": _oracle,
}

LINKAGES: dict[str, Estimator] = {
    linkage: _one_round(linkage=linkage)
    for linkage in ("average", "average_squared", "complete", "single")
}
