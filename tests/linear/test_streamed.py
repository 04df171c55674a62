"""Very many units go through the device in blocks. Here the blocks are small."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tpwd_jax.device import streaming
from tpwd_jax.linear.data import project, to_device
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.specification import Specification
from tpwd_jax.models.gfe.robust import slope as robust


@pytest.mark.parametrize(
    ("effects", "missing", "weighted"),
    [("group_time", 0, False), ("group_time+unit", 0.2, True), ("group", 0.2, False)],
)
def test_blocks_give_the_regression_of_the_whole(x64, monkeypatch, effects, missing, weighted):
    drawn = tpwd.simulate(90, 5, 3, slope=[1, -1], missing=missing, unit_effects=1)
    y, x, groups = drawn.y + 1e4, drawn.x, drawn.groups.astype(np.int32)
    y[groups == 1, 0] += np.nan if missing else 0  # a path with a gap
    weights = np.random.default_rng(0).lognormal(size=y.shape) if weighted else None

    def fitted():
        data = to_device(y, x, "float64", 0, Specification(weights))
        fit = project(data, groups, Effects(effects))
        return *jax.tree.leaves(fit), errors_of_effects(data, groups, fit, None, Effects(effects))

    expected = fitted()
    monkeypatch.setattr(streaming, "UNITS_IN_BLOCK", 16)
    for found, part in zip(fitted(), expected, strict=True):
        assert_allclose(found, part, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_streamed_fit_is_the_same_and_keeps_data_of_its_own(monkeypatch):
    drawn = tpwd.simulate(180, 20, 3)
    y, x = drawn.y.copy(), drawn.x.copy()
    expected = tpwd.fit_arrays(y, x, subsample=90)
    monkeypatch.setattr(streaming, "UNITS_IN_BLOCK", 32)
    result = tpwd.fit_arrays(y, x, subsample=90)
    y[:], x[:] = 0, 0
    result = pickle.loads(pickle.dumps(result))
    assert_array_equal(result.groups, expected.groups)
    assert_allclose(result.tidy(), expected.tidy())
    for name in ("resids", "fitted_values", "group_probabilities", "group_effects_se"):
        assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-10)

    monkeypatch.setattr(robust, "_LEAST_BLOCK", 90)
    monkeypatch.setattr(robust, "_VALUES_IN_BLOCK", 1)
    pooled = tpwd.fit_arrays(drawn.y, drawn.x, subsample=90)
    assert 0 < abs(pooled.params - expected.params).item() < expected.std_errors.item() / 2
    assert_allclose(pooled.std_errors, expected.std_errors, rtol=0.1)
