import collections
import re
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from tpwd_jax.montecarlo.fingerprint import changes, fingerprint_of


def times(k):
    return lambda x: x * k


def holding_itself(k):
    loop = [k]
    loop.append(loop)
    return loop


KINDS = {
    "distribution": stats.t,
    "generator": np.random.default_rng,
    "jitted": lambda k: jax.jit(times(k)),
    "mapped": lambda k: jax.vmap(partial(times(k))),
    "pattern": lambda k: re.compile(str(k)),
    "queue": lambda k: collections.deque([k]),
    "ufunc": lambda k: [np.log, np.exp][k - 2],
    "library function": lambda k: [np.mean, np.median][k - 2],
    "large dict": lambda k: dict.fromkeys(range(500), 0) | {250: k},
    "cycle": holding_itself,
}


@pytest.mark.parametrize("kind", KINDS)
def test_equal_values_agree_and_others_differ(kind):
    first, twin, other = (fingerprint_of(len, times(KINDS[kind](k))) for k in (2, 2, 3))
    assert first == twin
    assert changes(first, other)


def test_numpys_global_generator_is_no_setting():
    estimator = times([stats.t(5), np.random.normal])
    before = fingerprint_of(len, estimator)
    np.random.normal()
    assert fingerprint_of(len, estimator) == before
