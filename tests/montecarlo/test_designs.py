import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist

from tpwd_jax import TPWDError
from tpwd_jax.montecarlo import simulate


def errors_of(draw):
    return draw.y - draw.x @ draw.beta - draw.alpha[draw.groups]


def test_the_defaults_are_the_papers_design():
    draw = simulate(20_002, 5, 4)
    paths = [[1] * 5, [0, 0.25, 0.5, 0.75, 1], [0] * 5, [0, 0, 1 / 3, 2 / 3, 1]]
    assert_allclose(draw.alpha, paths)
    assert_array_equal(np.bincount(draw.groups), [5000, 5000, 5000, 5002])
    own = draw.x[..., 0] - draw.alpha[draw.groups] / 2
    covariance = np.cov(errors_of(draw).ravel(), own.ravel())
    assert_allclose(covariance, np.diag([1 / 9, 1 / 12]), atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [{"autocorrelation": 0.5}, {"tail_df": 6, "autocorrelation": -0.7}, {"variance_spread": 0.8}],
)
def test_noise_stays_the_standard_deviation_in_every_period(options):
    errors = errors_of(simulate(40_000, 4, 2, noise=2.0, **options))
    assert_allclose(errors.std(0), 2, rtol=0.03)
    assert_allclose(np.corrcoef(errors.T)[1, 2], options.get("autocorrelation", 0), atol=0.03)


def test_tails_spread_and_unit_effects():
    errors = errors_of(simulate(5000, 4, 2, noise=np.sqrt(2), tail_df=4))
    assert stats.kstest(errors.ravel(), stats.t(4).cdf).pvalue > 1e-3
    errors = errors_of(simulate(2000, 400, 2, variance_spread=0.8))
    assert np.log(errors.var(1)).std() == pytest.approx(0.8, rel=0.05)
    draw = simulate(5000, 4, 1, noise=0, unit_effects=2.0)
    levels = errors_of(draw)
    assert_allclose(levels.std(1), 0, atol=1e-12)
    assert levels.std() == pytest.approx(2, rel=0.05)
    assert np.corrcoef(levels[:, 0], draw.x[:, 0, 0])[0, 1] > 0.9


def test_paths_and_sizes():
    assert pdist(simulate(50, 9, 10).alpha).min() / 3 == pytest.approx(1)
    assert_allclose(simulate(9, 2, 3, paths="constant").alpha, [[0, 0], [0.5, 0.5], [1, 1]])
    assert_array_equal(simulate(9, 2, 2, paths=np.eye(2), noise=0, slope=None).y[-1], [0, 1])
    for sizes in ([7, 2, 1], [0.7, 0.2, 0.1]):
        assert_array_equal(np.bincount(simulate(10, 3, 3, sizes=sizes).groups), [7, 2, 1])


def test_gaps_hide_cells_of_the_same_draw():
    whole = simulate(2000, 10, 3, seed=4)
    gone = np.isnan(simulate(2000, 10, 3, attrition=0.4).y)
    assert gone[:, -1].sum() == 800
    assert not gone[:, :5].any()
    assert np.all(gone[:, 1:] >= gone[:, :-1])
    draw = simulate(2000, 10, 3, seed=4, missing=0.2)
    seen = ~np.isnan(draw.y)
    assert seen.mean() == pytest.approx(0.8, abs=0.01)
    assert_array_equal(draw.y[seen], whole.y[seen])
    assert_array_equal(np.isnan(draw.x[..., 0]), ~seen)


@pytest.mark.parametrize(("slope", "names"), [(None, []), (2, ["x"]), ([1, 2], ["x1", "x2"])])
def test_the_frame_holds_the_observed_cells(slope, names):
    draw = simulate(30, 5, 2, slope=slope, missing=0.1)
    frame = draw.to_frame()
    assert list(frame) == ["unit", "time", "y", *names, "group"]
    assert_array_equal(frame.pivot(index="unit", columns="time", values="y"), draw.y)
    assert_array_equal(frame[names], draw.x[frame["unit"] - 1, frame["time"] - 1])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_units", 9.5),
        ("n_periods", 1),
        ("n_groups", 11),
        ("seed", None),
        ("slope", "one"),
        ("slope", [[1.0]]),
        ("slope", np.nan),
        ("paths", "papre"),
        ("paths", np.ones((3, 2))),
        ("sizes", [3, 3, 3]),
        ("sizes", [5, 5]),
        ("noise", -1),
        ("autocorrelation", 1),
        ("tail_df", 2),
        ("missing", 1),
        ("attrition", np.inf),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(TPWDError, match=name):
        simulate(**{"n_units": 10, "n_periods": 5, "n_groups": 3, name: value})


def test_drawing_loads_neither_jax_nor_pandas():
    code = (
        "import sys, tpwd_jax as t; t.simulate(9, 3, 2); print({'jax', 'pandas'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
