import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import naive
from tpwd_jax.core.tuning.imputation import fill_missing
from tpwd_jax.core.tuning.noise import max_min_sigma, quantile_sigma, quantile_under_noise
from tpwd_jax.device import linalg

pytestmark = pytest.mark.usefixtures("x64")
robust_sigma = jax.jit(lambda v: quantile_sigma(v, np.ones(len(v)), quantile_under_noise(*v.shape)))


def test_the_papers_sigma_in_blocks_and_far_from_zero(monkeypatch):
    monkeypatch.setattr(linalg, "_BLOCK_FLOATS", 300)
    v = np.random.default_rng(0).normal(size=(37, 6))
    assert_allclose(
        jax.jit(max_min_sigma)(v + 1e6, np.ones(len(v))), naive.max_min_sigma(v), rtol=1e-9
    )


def test_our_sigma_is_right_under_noise_and_ignores_outliers_and_copies():
    rng = np.random.default_rng(0)
    draws = 2 * rng.normal(size=(20, 200, 7))
    assert np.mean([robust_sigma(v) for v in draws]) == pytest.approx(2, rel=0.02)
    v = draws[0]
    assert robust_sigma(np.vstack([v[:-3], 1e4 * v[-3:]])) == pytest.approx(2, rel=0.1)
    assert robust_sigma(np.vstack([v[:100], v[:100]])) == pytest.approx(2, rel=0.2)
    assert robust_sigma(v[np.arange(200) % 4]) == 0


@pytest.mark.parametrize("free_level", [False, True])
@pytest.mark.parametrize(("shape", "left"), [((300, 12), 0.3), ((30, 200), 0.6)])
def test_filling_recovers_the_common_part_of_missing_cells(free_level, shape, left):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    common += 50 * free_level * rng.normal(size=(shape[0], 1))
    seen = rng.random(common.shape) > 0.2
    v = np.where(seen, common + 0.2 * rng.normal(size=common.shape), 0)
    level = free_level * (v.sum(1) / seen.sum(1))[:, None]
    v = (v - level) * seen
    filled = np.asarray(jax.jit(fill_missing, static_argnums=(2, 3))(v, seen, free_level, "auto"))
    assert_array_equal(filled[seen], v[seen])
    # The common part has a standard deviation above 1, which filling with zero would leave.
    # Of 30 units, the T x T products would leave over 0.6.
    assert np.std((filled + level - common)[~seen]) < left
