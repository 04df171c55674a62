"""On a panel of a new shape, the later steps of a fit compile while the first ones run."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from itertools import count

import numpy as np

from tpwd_jax.core.first_step import opening, warms_up
from tpwd_jax.core.linking import compile_link
from tpwd_jax.core.trials import BLOCK, takes_shortcuts, trials_on
from tpwd_jax.device.batching import batched, in_batch
from tpwd_jax.device.compiler_options import compiles_on_all_cores
from tpwd_jax.device.compiling import only_compiling
from tpwd_jax.device.streaming import UNITS_IN_BLOCK, is_streamed
from tpwd_jax.device.threads import meanwhile
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.mixture.membership import appraise
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.refits import shared_rows


def compiling_ahead(data: Data, clustered: Data, options: Options) -> AbstractContextManager[None]:
    """The scope in which to fit `data`, of which `clustered` is all or a sample."""
    shape = (data.x.shape, clustered.x.shape, data.observed.shape)
    is_new = not next(_fits_of((*shape, options.dtype, options.effects, options.tuning)))
    gains = is_new and not (in_batch() or compiles_on_all_cores())
    steps = _steps(data, clustered, options) if gains else ()
    return meanwhile([only_compiling()(step) for step in steps])


@lru_cache(maxsize=8)
def _fits_of(shape: Hashable) -> Iterator[int]:
    return count()


def _steps(data: Data, clustered: Data, options: Options) -> Iterator[Callable[[], object]]:
    """In the order in which the fit needs them."""
    effects, n_units = options.effects, data.n_units
    first_step = partial(opening, retries=False)  # what is only compiled never converges
    yield partial(first_step, clustered, options)
    if warms_up(options, data.n_terms) and takes_shortcuts(clustered.n_units, options):
        yield partial(_compile_for_batch, compile_link, clustered.take(np.arange(BLOCK)), options)
    yield partial(compile_link, clustered, options)
    is_halved = options.covariance == "split" and data is clustered and n_units <= 2 * BLOCK
    if is_halved:
        half = data.take(np.arange(0, n_units, 2), shared_rows(n_units, data.n_periods))
        yield partial(_compile_for_batch, compile_link, half, options)
        yield partial(_compile_for_batch, first_step, half, options)

    def appraisal() -> None:
        # Panels that go in blocks all share their programs, so a short one stands for a long one.
        in_blocks = is_streamed(n_units) and data.instruments is None
        some = data.take(np.arange(min(n_units, 5 * UNITS_IN_BLOCK))) if in_blocks else data
        one_group = np.zeros(some.n_units, np.int32)
        appraise(some, one_group, pooled := trials_on(some, options).project(one_group), options)
        errors_of_effects(some, one_group, pooled, None, effects)

    yield appraisal


def _compile_for_batch(step: Callable[..., object], data: Data, options: Options) -> None:
    batched(partial(step, options=options), [data] * 2, 0)
