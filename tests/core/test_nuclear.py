import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import tpwd_jax as tpwd
from tests import naive
from tpwd_jax import core
from tpwd_jax.core.nuclear.completion import complete
from tpwd_jax.linear.minimising import minimise

pytestmark = pytest.mark.usefixtures("x64")
PSI = 0.08


def panel(n_units=24, n_periods=8, seed=0, **design):
    drawn = tpwd.simulate(n_units, n_periods, 3, seed, slope=[1.0, -0.5], **design)
    return drawn.y, drawn.x


@pytest.mark.parametrize("shape", [(24, 8), (6, 11)])
def test_nnr_equals_the_papers_algorithm(shape):
    y, x = panel(*shape)
    found = core.nnr(y, x, PSI)
    assert found.converged
    assert 0 < found.steps < 50
    assert_allclose(found.beta, naive.soft_impute_slope(y, x, PSI), atol=1e-8)


def test_a_factor_that_dwarfs_the_noise_costs_the_cross_products_no_digits():
    y, x = panel()
    y = y + 1e4 * np.outer(np.arange(len(y)), np.ones(8))
    found = core.nnr(y, x, PSI)
    left, values, right = np.linalg.svd((y - x @ found.beta) / np.sqrt(y.size), False)
    gradient = np.einsum("it,itk->k", left * np.minimum(values, PSI) @ right, x)
    assert found.converged
    assert_allclose(gradient, 0, atol=1e-7)


def test_a_users_optimiser_finds_the_same_slope_or_says_that_it_has_not():
    y, x = panel()
    found = core.nnr(y, x, PSI, optimizer=optax.sgd(0.3, momentum=0.5))
    assert found.converged
    assert found.steps > core.nnr(y, x, PSI).steps
    assert_allclose(found.beta, naive.soft_impute_slope(y, x, PSI), atol=1e-8)
    assert not core.nn(y, x, optimizer=optax.sgd(1e-9)).converged


def test_missing_cells_give_the_soft_impute_slope_and_its_derivative():
    y, x = panel(missing=0.15)
    data = np.nan_to_num(y), np.nan_to_num(x), ~np.isnan(y)
    slope = jax.jit(
        lambda psi: jax.jvp(lambda p: complete(*data, p).first_step.beta, (psi,), (1.0,))
    )
    beta, derivative = slope(PSI)
    assert_allclose(beta, naive.soft_impute_slope(y, x, PSI), atol=1e-6)
    expected = naive.finite_difference(lambda p: naive.soft_impute_slope(y, x, p), PSI, 1, 1e-5)
    assert_allclose(derivative, expected, rtol=1e-4)


@pytest.mark.parametrize("mixing", [np.diag([1e-6, 1e6]), np.array([[1, 1], [0, 1e-6]])])
def test_badly_scaled_or_correlated_regressors_converge(mixing):
    y, x = panel()
    found = core.nnr(y, x @ mixing, PSI)
    assert found.converged
    assert_allclose(mixing @ found.beta, core.nnr(y, x, PSI).beta, atol=1e-7)


def test_nn_minimises_the_nuclear_norm():
    y, x = panel()
    best = minimize(
        lambda beta: np.linalg.norm(y - x @ beta, "nuc"),
        np.zeros(2),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-14},
    )
    found = core.nn(y, x)
    assert found.converged
    assert_allclose(found.beta, best.x, atol=1e-6)


def test_no_regressors_need_no_steps():
    y, x = panel()
    found = core.nnr(y, x[..., :0], PSI)
    assert (found.beta.shape, bool(found.converged), int(found.steps)) == ((0,), True, 0)


def test_failure_is_reported():
    y, x = panel()
    assert not core.nnr(np.where(y > 2, np.nan, y), x, PSI).converged
    capped = minimise(lambda at: jnp.sum(at**4), jnp.array([1.0, 3.0]), 1e-12, max_steps=2)
    assert (bool(capped.converged), int(capped.steps)) == (False, 2)


def test_a_wrong_shape_is_named():
    y, x = panel()
    with pytest.raises(tpwd.TPWDError, match=r"\(N, T, K\)"):
        core.nnr(y, x[..., 0], PSI)


gradient = jax.jit(jax.grad(core.nnr_objective, (0, 3)))
hessian = jax.jit(jax.hessian(core.nnr_objective, (0, 3)))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "values", [[2, 1, 0.3, 0.1], [2, 2, 2, 0.1], [2, 0.1, 0.1, 0.1], [2, 2, 0, 0], [0, 0, 0, 0]]
)
def test_objective_derivatives_hold_at_repeated_and_zero_singular_values(values, wide):
    x = np.random.default_rng(0).normal(size=(7, 4, 2))
    y = np.eye(7, 4) * values * np.sqrt(28)
    if wide:
        y, x = y.T, x.swapaxes(0, 1)
    at = np.array([0, 0, 0.5])

    def objective(point):
        return naive.huber_objective(point[:2], y, x, point[2])

    def slopes(point):
        return np.hstack(gradient(point[:2], y, x, point[2]))

    assert_allclose(core.nnr_objective(at[:2], y, x, at[2]), objective(at), atol=1e-13)
    assert_allclose(
        slopes(at), [naive.finite_difference(objective, at, e) for e in np.eye(3)], atol=1e-8
    )
    (bb, bp), (pb, pp) = hessian(at[:2], y, x, at[2])
    expected = [naive.finite_difference(slopes, at, e) for e in np.eye(3)]
    assert_allclose(np.block([[bb, bp[:, None]], [pb, pp]]), expected, atol=1e-7)


@pytest.mark.slow
def test_solution_derivatives_forward_and_reverse():
    rng = np.random.default_rng(1)
    point = (*panel(), np.float64(PSI))
    jacobians = jax.jit(jax.jacrev(lambda *a: core.nnr(*a).beta, (0, 1, 2)))(*point)
    forward = jax.jit(lambda tangents: jax.jvp(lambda *a: core.nnr(*a).beta, point, tangents)[1])
    for moved, jacobian in enumerate(jacobians):
        tangents = tuple(rng.normal(size=p.shape) * (i == moved) for i, p in enumerate(point))

        def along(step, tangents=tangents):
            return core.nnr(*(p + step * t for p, t in zip(point, tangents, strict=True))).beta

        expected = naive.finite_difference(along, 0.0, 1.0, 1e-5)
        assert np.abs(expected).max() > 1e-3
        assert_allclose(forward(tangents), expected, atol=1e-5)
        assert_allclose(jacobian.reshape(2, -1) @ np.ravel(tangents[moved]), expected, atol=1e-5)
