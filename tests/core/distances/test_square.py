import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.core.distances.reference import PANELS, PRUNED, N, T, assert_close, naive_distances
from tpwd_jax.core.distances import schedule, triad, triad_distances
from tpwd_jax.core.distances.square import distances_here
from tpwd_jax.device.compiling import run
from tpwd_jax.errors import TPWDError

pruned_distances = partial(triad_distances, _schedule=PRUNED)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_right(found, v):
    assert_close(found, naive_distances(v))
    np.testing.assert_array_equal(found, found.T)
    np.testing.assert_array_equal(found == 0, (v[:, None] == v[None]).all(axis=2))


def test_hard_panels_in_one_batch_match_the_definition_and_keep_a_nan_apart(x64):
    spoilt = PANELS["noise"].copy()
    spoilt[5, 0] = np.nan
    *found, last = jax.jit(jax.vmap(pruned_distances))(np.stack([*PANELS.values(), spoilt]))
    for distances, v in zip(found, PANELS.values(), strict=True):
        assert_right(distances, v)
    assert np.isnan(last).all()


@pytest.mark.parametrize(
    ("shape", "distances"),
    [
        ((3, 1), triad_distances),
        ((3, 5), pruned_distances),
        ((263, 270), triad_distances),
    ],
)
def test_awkward_shapes_match_the_definition(x64, shape, distances):
    v = normal(*shape)
    assert_right(distances(v), v)


@pytest.mark.parametrize("kind", ["triad", "triad_mean", "euclidean"])
def test_the_tiles_of_a_whole_fit_match_the_definition_beside_padding(x64, kind):
    v = normal(290, 5)
    rows = np.pad(v, ((0, 30), (0, 0)))
    found = run(distances_here, rows, rows, np.int32(290), kind=kind)
    assert_close(found[:290, :290], naive_distances(v, kind=kind))


def test_the_threaded_route_is_right_and_is_not_taken_under_a_transformation(x64, monkeypatch):
    monkeypatch.setattr(triad, "_THREADS_FROM", N)
    monkeypatch.setattr(schedule, "_CPU", (64, *schedule._CPU[1:]))  # so that N is many tiles
    v = PANELS["groups"]
    assert triad._gains_from_threads(jnp.asarray(v))
    assert_right(triad_distances(v), v)
    assert np.isnan(triad_distances(np.where(np.arange(N)[:, None] == 5, np.nan, v))).all()
    constant = jnp.asarray(v)
    assert jax.eval_shape(lambda: triad_distances(constant)).shape == (N, N)


@pytest.mark.parametrize(
    ("given", "returned"),
    [("float32", "float32"), ("bfloat16", "bfloat16"), ("int32", "float64")],
)
def test_the_dtype_follows_the_input(x64, given, returned):
    assert jax.eval_shape(triad_distances, jnp.ones((5, 2), given)).dtype == returned


@pytest.mark.parametrize("shape", [(2, 5), (5, 0), (5,), (5, 2, 2)])
def test_a_shape_without_triads_is_refused(shape):
    with pytest.raises(TPWDError, match="at least 3 units"):
        triad_distances(np.ones(shape))


def test_the_derivative_matches_finite_differences(x64):
    # The twins stay twins along the direction, so that tied witnesses make no kink.
    v, direction = PANELS["groups"].copy(), normal(N, T, seed=1)
    v[1], direction[1] = v[0], direction[0]
    value, tangent = jax.jvp(pruned_distances, (v,), (direction,))
    step = 1e-8
    expected = (naive_distances(v + step * direction) - naive_distances(v - step * direction)) / 2
    np.testing.assert_allclose(tangent, expected / step, atol=1e-5)
    assert_right(value, v)


def test_gradient_and_curvature_match_finite_differences(x64):
    v, direction, weights = normal(9, 3), normal(9, 3, seed=1), normal(9, 9, seed=2)
    gradient = jax.grad(lambda v: jnp.sum(weights * triad_distances(v)))
    slope, curvature = jax.jit(lambda v: jax.jvp(gradient, (v,), (direction,)))(v)
    step = 1e-4
    low, mid, high = (
        np.sum(weights * naive_distances(v + h * direction)) for h in (-step, 0, step)
    )
    assert np.vdot(slope, direction) == pytest.approx((high - low) / (2 * step), rel=1e-8)
    assert np.vdot(curvature, direction) == pytest.approx(
        (high - 2 * mid + low) / step**2, rel=1e-5
    )


def test_float32_lowers_for_accelerators_at_full_precision_in_quadratic_memory(x64):
    n_units = 6000
    program = jax.jit(jax.value_and_grad(lambda v: triad_distances(v).sum()))
    v = jax.ShapeDtypeStruct((n_units, 12), jnp.float32)
    text = jax.export.export(program, platforms=["cuda", "tpu"])(v).mlir_module()

    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "f64" not in re.sub(r"#loc.*|loc\(.*", "", text)
    assert not re.search(r"custom_call @\w*callback", text)
    shapes = [
        tuple(map(int, s.split("x"))) for s in set(re.findall(r"tensor<([\dx]+)x[a-z]", text))
    ]
    assert max(map(math.prod, shapes)) <= 2 * n_units**2
    assert any(shape[1:] == (504, 504) for shape in shapes), "the accelerator's large tiles"
