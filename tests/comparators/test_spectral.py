import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.comparators import naive
from tpwd_jax import TPWDError
from tpwd_jax.comparators import post_spectral, spectral
from tpwd_jax.comparators.spectra import classify
from tpwd_jax.montecarlo import rand_index


def test_spectral_matches_the_full_eigenvalue_problem(draw):
    result = spectral(draw.y, draw.x, n_groups=3, seed=0)
    assert_allclose(result.params, naive.spectral(draw.y, draw.x, 3), rtol=1e-8)
    assert result.std_errors is None
    assert result.groups is None


def test_a_flat_objective_is_refused(draw):
    x = np.random.default_rng(0).normal(size=(3, 7, 2))[draw.groups]
    with pytest.raises(TPWDError, match="objective is flat"):
        spectral(draw.alpha[draw.groups] + x.sum(-1), x, 3)


@pytest.mark.parametrize("seed", range(3))
def test_post_spectral_matches_the_loop(draw, seed):
    result = post_spectral(draw.y, draw.x, n_groups=3, seed=seed)
    first_half = np.random.default_rng(seed).permutation(90) < 45
    groups = naive.post_spectral_groups(draw.y, draw.x, 3, first_half)
    assert rand_index(result.groups, groups) == 1
    assert_allclose(result.params, naive.dummy_regression(draw.y, draw.x, groups).params[:2])


@pytest.mark.parametrize("scale", [0.01, 1, 40])
def test_skipping_radii_changes_nothing(draw, scale, x64):
    assert_array_equal(classify(scale * draw.y, 3), naive.classify(scale * draw.y, 3))


def test_an_outcome_in_large_units_ends(draw, x64):
    assert len(set(classify(1e30 * draw.y, 3))) in (2, 3)
