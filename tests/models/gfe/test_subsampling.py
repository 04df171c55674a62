import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import points
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.subsampling import _largest, draw_sample
from tpwd_jax.montecarlo.metrics import rand_index


def test_it_is_automatic_above_five_thousand_units_and_seeded():
    assert draw_sample(5000, Options()) is None
    assert draw_sample(10**6, Options(subsample=None)) is None
    assert draw_sample(90, Options(subsample=90)) is None
    assert len(draw_sample(5001, Options())) == 4998
    assert draw_sample(5000, Options(tuning="paper")) is None
    assert len(draw_sample(5001, Options(tuning="paper"))) == 3000
    first, again, other = (draw_sample(6000, Options(seed=seed)) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert len(set(first)) == 3000
    assert set(first) != set(other)


@pytest.mark.parametrize("refine", [False, True])
def test_a_group_that_the_sample_misses_is_found(refine):
    drawn = tpwd.simulate(10_000, 20, 4, paths="random", sizes=[5000, 3000, 1990, 10])
    assert 3 not in drawn.groups[draw_sample(10_000, Options(subsample=90))]
    result = points.fit_arrays(drawn.y, drawn.x, subsample=90, refine=refine)
    assert_array_equal(result.groups, drawn.groups)
    assert result.nobs == 200_000
    assert list(result.history["stage"])[-1] == "assign"

    y, x = drawn.y.copy(), drawn.x[..., 0].copy()
    for group in range(4):
        members = drawn.groups == group
        y[members] -= y[members].mean(0)
        x[members] -= x[members].mean(0)
    assert_allclose(result.params, np.sum(x * y) / np.sum(x * x), rtol=1e-10)


def test_heavy_tails_add_no_groups():
    drawn = tpwd.simulate(10_000, 20, 3, tail_df=4)
    result = points.fit_arrays(drawn.y, drawn.x, subsample=90)
    assert result.n_groups == 3
    assert rand_index(result.groups, drawn.groups) > 0.98


def test_a_number_of_groups_is_kept():
    drawn = tpwd.simulate(10_000, 20, 4, paths="random", sizes=[5000, 3000, 1990, 10])
    assert points.fit_arrays(drawn.y, drawn.x, subsample=90, n_groups=5).n_groups == 5


@pytest.mark.parametrize("effects", ["group_time+unit", "group"])
@pytest.mark.slow
def test_other_models_with_missing_cells(effects):
    paths = "constant" if effects == "group" else "random"
    drawn = tpwd.simulate(300, 8, 2, slope=[1.0, -0.5], paths=paths, missing=0.1, noise=0.2)
    result = points.fit_arrays(drawn.y, drawn.x, effects=effects, subsample=24, refine=True)
    assert rand_index(result.groups, drawn.groups[result.groups.index]) > 0.98


def test_the_worst_fitting_units_are_the_first_among_ties():
    misfit = np.random.default_rng(0).integers(0, 9, 200).astype(float)
    for count in (1, 50, 200):
        expected = np.sort(np.argsort(-misfit, kind="stable")[:count])
        np.testing.assert_array_equal(_largest(misfit, count), expected)
