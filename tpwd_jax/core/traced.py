"""The default estimator under `jit`, `vmap` and `grad`.

`fit` runs `rounds.iterate` on the host, which calls the device for each step. Here the device holds
the loop, and calls the host: that runs the same `iterate` on the answers so far, until it needs one
that it lacks, and asks for it. The answers travel with the loop, so the callback is pure.
"""

import pickle
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.spatial.distance import squareform

from tpwd_jax.core.first_step import Opening, OtherStarts, Start, first_steps
from tpwd_jax.core.linking import condense, linkage_of, noise_quantile, one_round
from tpwd_jax.core.pipeline import Estimate
from tpwd_jax.core.rounds import AT_REST, iterate
from tpwd_jax.core.trials import BLOCK, Trials, deal_blocks, takes_shortcuts
from tpwd_jax.core.tuning.rules import paper_psi
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.callbacks import on_host
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.device.strictness import default_rules
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.cells import as_panel
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.regression import Regression, regress_given_groups
from tpwd_jax.options import MIN_PERIODS, Tuning

_PROJECT, _LINK, _LINK_BLOCKS, _DONE, _SETTLED, _FAILED = range(6)
# Room for the answers: the rounds, and the restarts along a few regressors that are fixed in time.
_ANSWERS, _RESTARTS, _MOST_FIXED = 120, 15, 4


class _Request(NamedTuple):
    kind: AnyArray
    labels: AnyArray  # (N,): the groups to project on, or that were found
    beta: AnyArray  # (K,): the slope to link at
    blocks: AnyArray  # (B, BLOCK): the units of each block, then -1
    memory: AnyArray  # bytes: the answers so far, pickled


class _Unanswered(Exception):
    pass


@jax.jit
@default_rules()
def fit(y: ArrayLike, x: ArrayLike) -> Estimate:
    """The default fit of y (N, T) on x (N, T, K), with all units clustered.

    The derivative holds the groups fixed, which is exact almost everywhere. Where `fit_arrays`
    would raise an error, the slope is NaN.
    """
    y, x = as_panel(y, x)
    if min(y.shape) < MIN_PERIODS:
        raise TPWDError(f"y has shape {y.shape}. A fit needs 3 units and 3 periods.")
    groups, kind, converged = _search(*lax.stop_gradient((y, x)))
    beta = regress_given_groups(y, x, None, groups, max_groups=len(y), effects=Tuning.effects).beta
    beta = jnp.where(kind == _FAILED, jnp.nan, beta)
    return Estimate(beta, groups, groups.max() + 1, converged & (kind == _SETTLED))


def _search(y: Array, x: Array) -> tuple[Array, Array, Array]:
    (n_units, n_periods, n_terms), options = x.shape, Tuning(dtype=y.dtype.name)
    observed = jnp.ones((n_units, 1), bool)
    settings: Any = {"tuning": options.tuning, "effects": options.effects}
    start, converged, others = jnp.zeros(0, y.dtype), jnp.array(True), None
    if n_terms:
        psi = jnp.array(paper_psi(n_units, n_periods), y.dtype)
        (start, converged, _), _, others = first_steps(
            y, x, observed, psi, by_rule=True, by_newton=True, **settings
        )

    def round_on(arrays: Any, labels: Array, beta: Array, steps: Array, under_noise: Any) -> Any:
        given: Any = (labels, None, beta, steps, jnp.asarray(under_noise, y.dtype))
        return one_round(*arrays, *given, distance=options.distance, **settings)

    def answer(request: _Request) -> tuple:
        kind, labels, beta, blocks, _ = request
        steps, noise = (
            jnp.stack([kind == _PROJECT, kind == _LINK]),
            noise_quantile(n_units, n_periods, options),
        )
        fit, *whole = round_on((y, x, observed), labels, beta, steps, noise)

        def link_block(units: Array) -> Any:
            real, most = units[:, None] >= 0, -(-n_units // len(blocks))
            noise = [noise_quantile(size, n_periods, options) for size in (most - 1, most)]
            arrays = (jnp.where(real, y[units], 0), jnp.where(real[..., None], x[units], 0), real)
            steps = jnp.stack([False, kind == _LINK_BLOCKS])
            return round_on(arrays, 0 * units, beta, steps, jnp.where(real.sum() < most, *noise))[
                1:
            ]

        return (
            fit._replace(alpha=None, x_paths=None),
            whole,
            lax.map(link_block, blocks) if len(blocks) else None,
        )

    def step(request: _Request) -> _Request:
        like = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), request)
        given = (request, answer(request), x, start, others)
        return on_host(partial(_ask_each, options), like, *given, vmap_method="broadcast_all")

    n_blocks = -(-n_units // BLOCK) * takes_shortcuts(n_units, options)
    each = 32 * n_units + 24 * n_terms**2 + 2000 * (1 + n_blocks)
    room = (_ANSWERS + _RESTARTS * min(n_terms, _MOST_FIXED)) * each + 8 * y.size
    blocks, labels = jnp.zeros((n_blocks, BLOCK), jnp.int32), jnp.zeros(n_units, jnp.int32)
    first = _Request(jnp.int32(_PROJECT), labels, start, blocks, jnp.zeros(room, jnp.uint8))
    last = lax.while_loop(lambda request: request.kind < _DONE, step, first)
    return last.labels, last.kind, converged


def _ask_each(options: Tuning, request: _Request, *given: Any) -> _Request:
    """`_ask` for each panel along the leading axes that `vmap` has added."""
    following = jax.tree.map(np.array, request)
    for panel in np.ndindex(request.kind.shape):
        own, *others = jax.tree.map(lambda part: part[(*panel, ...)], (request, *given))  # noqa: B023
        if own.kind < _DONE:
            try:
                with np.errstate(all="ignore"):
                    asked = _ask(options, own, *others)
            except (TPWDError, np.linalg.LinAlgError):  # a callback must not raise
                asked = own._replace(kind=_FAILED)
            for whole, part in zip(following, asked, strict=True):
                whole[panel] = part
    return following


def _ask(
    options: Tuning,
    request: _Request,
    answer: tuple,
    x: np.ndarray,
    start: np.ndarray,
    others: OtherStarts | None,
) -> _Request:
    """Take note of the `answer`, and run the rounds from the `start` to the next request."""
    known = pickle.loads(request.memory.tobytes()) if request.memory[0] else {}
    kind, n_units = int(request.kind), len(x)
    key = (kind, (request.labels if kind == _PROJECT else request.beta).tobytes())
    known[key] = _digested(request, answer, options)
    memory = np.frombuffer(pickle.dumps(known), np.uint8)
    if len(memory) > len(request.memory):
        return request._replace(kind=_FAILED)
    request = request._replace(memory=padded(memory, len(request.memory)))

    def recall(kind: int, values: np.ndarray) -> Any:
        if (kind, values.tobytes()) not in known:
            raise _Unanswered(kind, values)
        return known[kind, values.tobytes()]

    def project(groups: np.ndarray) -> Regression:
        fit = recall(_PROJECT, groups)
        return fit._replace(errors=np.broadcast_to(fit.errors, x.shape[:2]))

    def link_early(beta: np.ndarray) -> Any:
        return recall(_LINK_BLOCKS, beta) if len(request.blocks) else [(everyone, link(beta))]

    everyone, link = np.arange(n_units), partial(recall, _LINK)
    pooled = project(np.zeros(n_units, np.int32))
    if not (pooled.identified.all() and np.isfinite(pooled.ssr)):
        return request._replace(kind=_FAILED)
    data = Data(x[..., :0].sum(-1), x, np.ones((n_units, 1), bool), n_units, n_units * x.shape[1])
    try:
        trials = Trials(link, link_early, project, lambda: Opening(Start(start, "nnr"), others))
        rounds = iterate(data, trials, start, options)
    except _Unanswered as wanted:
        kind, values = wanted.args
        if kind == _LINK_BLOCKS:
            blocks = [padded(units + 1, BLOCK) - 1 for units in deal_blocks(pooled)]
            request = request._replace(blocks=np.array(blocks))
        return request._replace(kind=kind, **{"labels" if kind == _PROJECT else "beta": values})
    return request._replace(
        kind=_SETTLED if rounds.status in AT_REST else _DONE, labels=rounds.groups
    )


def _digested(request: _Request, answer: tuple, options: Tuning) -> Any:
    """What `Trials` gives for the request, in as few bytes as the rounds need."""
    (fit, whole, by_block), beta = jax.tree.map(np.array, answer), np.array(request.beta)
    if request.kind == _PROJECT:
        errors = 0.0 if request.labels.any() else fit.errors
        root = np.linalg.qr(np.nan_to_num(fit.influence.astype(float)), mode="r")
        return fit._replace(influence=root, errors=errors)
    if request.kind == _LINK_BLOCKS:
        found = []
        for block, units in enumerate(request.blocks):
            square, scales = jax.tree.map(lambda part: part[block], by_block)  # noqa: B023
            size = int(np.count_nonzero(units >= 0))
            found.append(
                (np.array(units[:size]), linkage_of(beta, condense(square, size), scales, options))
            )
        return found
    return linkage_of(beta, squareform(whole[0].astype(float), checks=False), whole[1], options)
