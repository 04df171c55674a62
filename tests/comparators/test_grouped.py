import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.comparators import naive
from tpwd_jax.comparators import gfe, gfe_bic, oracle
from tpwd_jax.comparators.grouped import best_partition, draw_starts
from tpwd_jax.comparators.problem import Problem
from tpwd_jax.montecarlo import rand_index


@pytest.mark.parametrize("name", ["draw", "gappy"])
def test_oracle_is_the_dummy_regression(name, request):
    panel = request.getfixturevalue(name)
    result = oracle(panel.y, panel.x, np.array(["c", "a", "b"])[panel.groups])
    expected = naive.dummy_regression(panel.y, panel.x, panel.groups)
    assert_allclose(result.params, expected.params[:2], rtol=1e-9)
    assert_allclose(result.std_errors, expected.bse[:2], rtol=1e-9)
    assert_allclose(result.group_effects, expected.params[2:].reshape(3, 7), atol=1e-9)
    assert (result.nobs, result.ssr) == (expected.nobs, pytest.approx(expected.ssr))


def test_oracle_keeps_labels_with_their_rows_when_a_unit_has_no_data(draw):
    y, x = np.vstack([np.full((1, 7), np.nan), draw.y]), np.vstack([draw.x[:1], draw.x])
    result = oracle(y, x, np.append(2, draw.groups))
    assert_allclose(result.params, oracle(draw.y, draw.x, draw.groups).params)
    assert result.groups.index[0] == 1


def searched(draw, slopes, founders):
    """On the arrays that `gfe` searches, so as to share its program."""
    data = Problem("gfe", draw.y, draw.x, 3, 0, balanced=True).data
    return best_partition(*data.arrays, slopes, founders)[:90]


def test_every_start_is_run_to_its_own_minimum_and_the_best_wins(draw, x64):
    """One good start hides among poor ones, in the first pool, in a later one, or last."""
    rng = np.random.default_rng(0)
    ends = {}
    for _ in range(40):
        beta, founders = rng.normal(size=2), rng.choice(90, 3, replace=False).astype(np.int32)
        groups = naive.alternate(draw.y, draw.x, beta, founders)
        if groups is not None:
            ends[round(oracle(draw.y, draw.x, groups).ssr, 8)] = beta, founders, groups
    good, poor = ends[min(ends)], ends[max(ends)]
    assert rand_index(good[2], poor[2]) < 1
    for position in (None, 0, 63, 64, 500, 999):
        slopes, founders = (np.tile(part, (1000, 1)) for part in poor[:2])
        if position is not None:
            slopes[position], founders[position] = good[:2]
        found = searched(draw, slopes, founders)
        assert_array_equal(found, (poor if position is None else good)[2])


def test_empty_groups_are_refilled(draw, x64):
    # Three copies of one path: ties send every unit to the first.
    slopes, founders = np.tile(draw.beta, (1000, 1)), np.zeros((1000, 3), np.int32)
    assert set(searched(draw, slopes, founders)) == {0, 1, 2}


def test_founders_are_distinct_and_evenly_drawn(draw):
    _, founders = draw_starts(Problem("gfe", draw.y, draw.x, 30, 0, balanced=True), 30, 3000)
    assert np.all(np.diff(np.sort(founders), axis=1) > 0)
    assert_allclose(np.bincount(founders.ravel(), minlength=90), 1000, rtol=0.12)


@pytest.mark.parametrize("name", ["draw", "gappy"])
def test_gfe_ends_at_a_minimum_no_worse_than_the_truth(name, request):
    panel = request.getfixturevalue(name)
    result = gfe(panel.y, panel.x, n_groups=3, seed=0)
    gaps = (panel.y - panel.x @ result.params.to_numpy())[:, None] - result.group_effects.to_numpy()
    assert_array_equal(np.nansum(gaps**2, axis=-1).argmin(1), result.groups)
    assert result.ssr <= oracle(panel.y, panel.x, panel.groups).ssr * (1 + 1e-12)


def test_gfe_is_free_of_units_and_levels(draw):
    plain = gfe(draw.y, draw.x, 3)
    moved = gfe(1e6 * (draw.y + 1e4), draw.x * [1e-3, 1e5] + 7, 3)
    assert_array_equal(moved.groups, plain.groups)
    assert_allclose(moved.params, plain.params * [1e9, 10], rtol=1e-7)


def test_bic_picks_the_count_that_its_formula_does(draw):
    ssr = np.array([gfe(draw.y, draw.x, count).ssr for count in (1, 2, 3, 4)])
    size = np.arange(1, 5) * 7 + 90 + 2
    bic = ssr / 630 + ssr[-1] / (630 - size[-1]) * size * np.log(630) / 630
    assert gfe_bic(draw.y, draw.x, 4).n_groups == 1 + bic.argmin() == 3
