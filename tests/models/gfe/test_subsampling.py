import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tpwd_jax as tpwd
from tests import points
from tests.warned import may_warn
from tpwd_jax.linear.data import project, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.subsampling import _largest, assign_all, draw_sample, sample_size
from tpwd_jax.montecarlo.metrics import rand_index


def sample_of(drawn, **options):
    with jax.enable_x64(True):
        return draw_sample(to_device(drawn.y, drawn.x, "float64"), Options(**options))


def test_it_is_automatic_above_five_thousand_units_and_seeded():
    sizes = [sample_size(n_units, Options()) for n_units in (5000, 5001, 6000)]
    assert sizes == [5000, 4998, 3000]
    assert sample_size(10**6, Options(subsample=None)) == 10**6
    assert [sample_size(n, Options(tuning="paper")) for n in (5000, 5001)] == [5000, 3000]
    drawn = tpwd.simulate(10_000, 20, 3)
    assert sample_of(drawn, subsample=10_000) is None
    first, again, other = (sample_of(drawn, seed=seed) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert len(set(first)) == 3000
    assert set(first) != set(other)


@may_warn("N is large for T", "The slope moves")
def test_renaming_units_changes_no_subsampled_fit(monkeypatch):
    monkeypatch.setattr("tpwd_jax.mixture.membership._UNITS_FOR_ERROR_MODEL", 90)
    drawn, order = (
        tpwd.simulate(10_000, 20, 3, noise=0.6),
        np.random.default_rng(0).permutation(10_000),
    )
    result = points.fit_arrays(drawn.y, drawn.x, subsample=90)
    renamed = points.fit_arrays(drawn.y[order], drawn.x[order], subsample=90)
    assert rand_index(renamed.groups, result.groups[order]) == 1
    assert_allclose(renamed.history["x0"], result.history["x0"], rtol=1e-9)


@pytest.mark.parametrize("refine", [False, True])
def test_a_group_that_the_sample_misses_is_found(refine):
    drawn = tpwd.simulate(10_000, 20, 4, paths="random", sizes=[5000, 3000, 1990, 10])
    assert 3 not in drawn.groups[sample_of(drawn, subsample=90)]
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


@may_warn("The slope moves")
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


def test_outliers_of_the_sample_form_no_group_among_all_units(x64):
    drawn = tpwd.simulate(30_000, 20, 3)
    data, sample = to_device(drawn.y, drawn.x, "float64"), np.arange(0, 30_000, 100)
    groups = drawn.groups[sample].astype(np.int32)
    levels = np.where(groups == 0, (drawn.y - drawn.x[..., 0])[sample].mean(1), 0)
    groups[np.argsort(levels)[-4:]] = 3
    fit = project(data.take(sample), groups, Effects.GROUP_TIME)
    for tuning, n_groups in ("auto", 3), ("paper", 4):
        options = Options(tuning=tuning, dtype="float64")
        assert assign_all(data, sample, groups, fit, options)[0].max() + 1 == n_groups
