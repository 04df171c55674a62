import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests import naive
from tpwd_jax import core
from tpwd_jax.linear.cells import demean
from tpwd_jax.linear.effect_errors import effect_variances
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.ragged import solve_through_units
from tpwd_jax.linear.regression import regress_given_groups

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def drawn():
    return tpwd.simulate(24, 6, 3, slope=[1.0, -0.5])


def test_project_equals_the_dummy_regression_and_ignores_unused_groups(drawn):
    beta, cov, alpha, _, _ = naive.dummy_regression(drawn.y, drawn.x, drawn.groups)
    found = core.project(drawn.y, drawn.x, 2 * drawn.groups, 8)
    assert_allclose(found.beta, beta, rtol=1e-11)
    assert_allclose(found.cov, cov, rtol=1e-9)
    assert_allclose(found.alpha[:6:2], alpha, atol=1e-11)
    assert not np.any(found.alpha[np.array([1, 3, 5, 6, 7])])


def test_nearly_collinear_regressors_lose_no_more_than_their_conditioning(drawn):
    mixing = np.array([[1, 1], [0, 1e-8]])
    plain, mixed = (core.project(drawn.y, x, drawn.groups, 8) for x in (drawn.x, drawn.x @ mixing))
    assert_allclose(mixing @ mixed.beta, plain.beta, rtol=1e-6)
    assert_allclose(mixed.cov[1, 1] * 1e-16, plain.cov[1, 1], rtol=1e-6)


def test_an_unidentified_slope_or_a_label_out_of_range_gives_nan(drawn):
    absorbed = np.stack([drawn.x[..., 0], drawn.alpha[drawn.groups]], axis=-1)
    assert np.isnan(core.project(drawn.y, absorbed, drawn.groups, 8).beta).all()
    assert np.isnan(core.project(drawn.y, drawn.x, drawn.groups + 6, 8).beta).all()


def test_gradient_with_unused_groups(drawn):
    def summary(x):
        return sum(part.sum() for part in core.project(drawn.y, x, drawn.groups, 8))

    direction = np.random.default_rng(0).normal(size=drawn.x.shape)
    expected = naive.finite_difference(summary, drawn.x, direction)
    assert_allclose(np.sum(jax.jit(jax.grad(summary))(drawn.x) * direction), expected, rtol=1e-6)


def test_a_new_number_of_groups_compiles_nothing(drawn):
    core.project(drawn.y, drawn.x, drawn.groups, 8)
    compiled = core.project._cache_size()
    core.project(drawn.y, drawn.x, np.arange(24) % 7, 8)
    assert core.project._cache_size() == compiled


def test_without_regressors_the_effects_are_means(drawn):
    found = regress_given_groups(
        jnp.array(drawn.y),
        drawn.x[..., :0],
        None,
        drawn.groups,
        max_groups=3,
        effects=Effects.GROUP_TIME,
    )
    members = drawn.y[drawn.groups == 1]
    assert_allclose(found.alpha[1], members.mean(0))
    given = (found.errors, None, drawn.groups, found.influence, found.x_paths, None, None)
    variances, _ = effect_variances(*given, Effects.GROUP_TIME)
    assert_allclose(variances[1], members.var(0) / len(members))


@pytest.mark.parametrize(
    ("effects", "n_terms", "missing"),
    [("group_time", 0, 0), ("group_time+unit", 2, 0.1), ("group", 1, 0.1)],
)
def test_absorbing_x_and_y_apart_changes_nothing(drawn, monkeypatch, effects, n_terms, missing):
    seen = np.random.default_rng(0).random(drawn.y.shape) >= missing
    arrays = (drawn.y * seen, drawn.x[..., :n_terms] * seen[..., None], seen, drawn.groups)

    def fitted():
        return jax.jit(
            lambda *given: regress_given_groups(*given, max_groups=3, effects=Effects(effects))
        )(*arrays)

    together = fitted()
    monkeypatch.setattr("tpwd_jax.linear.regression._APART_FROM", 0)
    for apart, expected in zip(fitted(), together, strict=True):
        if expected is not None:
            assert_allclose(apart, expected, atol=1e-12)


def test_more_periods_than_units_give_the_same_paths_through_the_units(x64):
    seen = np.random.default_rng(0).random((6, 9)) > 0.3
    seen[:3, 5:] = seen[3:, :6] = seen[5] = False  # two sets of periods, a gap, and padding
    values = np.random.default_rng(1).normal(size=(6, 9, 2)) * seen[..., None]
    sums = np.asarray(demean(jnp.array(values), seen, 1)).sum(0)
    matrix = np.diag(seen.sum(0)) - (seen[:5] / seen[:5].sum(1, keepdims=True)).T @ seen[:5]
    found = jax.jit(solve_through_units)(1.0 * seen, sums)
    assert_allclose(found, np.linalg.pinv(matrix) @ sums, atol=1e-12)
