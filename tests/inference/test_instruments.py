"""The first stage's F must not pass irrelevant instruments, nor hold back strong ones."""

import numpy as np
import pytest

from tpwd_jax.inference.instruments import WEAK, first_stage_of

T = 8


def f_of(w, z, clusters=None):
    """Beside unit and period effects."""
    columns = np.dstack([w, z, w])
    columns -= columns.mean(0)
    columns -= columns.mean(1, keepdims=True)
    return first_stage_of(columns, np.full(columns.shape[-1], 1e-9), 1, z.shape[-1], clusters).f[0]


def steps(n_units, *owners):
    """A dummy for each set of `owners`, which is on in their later periods."""
    z = np.zeros((n_units, T, len(owners)))
    for j, units in enumerate(owners):
        z[units, T // 2 :, j] = 1
    return z


@pytest.mark.parametrize(
    ("n_units", "n_noisy", "owners", "clusters"),
    [
        (48, 10, [], np.arange(48) // 4),
        (90, 80, [], None),
        (8, 1, [], np.arange(8) // 2),
        (60, 0, [[0]], None),
        (60, 0, [[0, 1]], None),
        (60, 0, [[0, 1, 2]], None),
        (60, 3, [[0, 1]], None),
        (60, 0, [[0, 1], [2, 3], [4, 5], [6, 7]], None),
    ],
)
def test_irrelevant_instruments_seldom_pass(n_units, n_noisy, owners, clusters):
    random, passed = np.random.default_rng(0), []
    for _ in range(20 if n_noisy > 50 else 200):
        w = random.normal(size=(n_units, T)).cumsum(1) * random.lognormal(0, 0.5, (n_units, 1))
        z = np.dstack([random.normal(size=(n_units, T, n_noisy)), steps(n_units, *owners)])
        passed.append(f_of(w, z, clusters) >= WEAK)
    assert np.mean(passed) <= 0.05


def test_a_rare_dummy_does_not_hold_back_a_strong_instrument():
    z, noise = np.random.default_rng(0).normal(size=(2, 60, T))
    assert f_of(z + noise, np.dstack([z, steps(60, [0])])) > 100
