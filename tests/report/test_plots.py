import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform

import tpwd_jax as tpwd
from tests.report.fits import altered, bare, fitted, frame, with_many_groups
from tpwd_jax.core.clustering import agglomerate
from tpwd_jax.models.gfe.plots.dendrogram import _ordered_units
from tpwd_jax.models.gfe.plots.groups import plot_groups


def new_axes():
    return Figure(figsize=(8, 5)).add_subplot()


def texts(ax):
    """Laying the figure out is where matplotlib fails on text that it takes for mathematics."""
    ax.figure.draw_without_rendering()
    return " ".join(" ".join(text.get_text() for text in ax.figure.findobj(Text)).split())


def segments(ax):
    return [s for c in ax.collections if isinstance(c, LineCollection) for s in c.get_segments()]


def net_outcomes(result):
    """The outcome less the regressors' part, with a row a unit."""
    wide = frame().pivot(index="unit", columns="time")
    net = (
        wide["y"]
        - result.params["lag(y)"] * wide["y"].shift(axis=1)
        - result.params["x"] * wide["x"]
    )
    return net.iloc[:, 1:]


def naive_distances(result):
    v = net_outcomes(altered(result, beta=result._solution.tree_beta)).loc[result.groups.index]
    gram = v.to_numpy() @ v.to_numpy().T / v.shape[1]
    units = range(len(v))
    return np.array(
        [[np.delete(np.abs(gram[i] - gram[j]), [i, j]).max() for j in units] for i in units]
    )


def test_groups_are_drawn_over_their_members():
    result, ax = fitted(), new_axes()
    assert result.plot_groups(ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], result.group_effects)
    drawn = sorted(segment[:, 1].tolist() for segment in segments(ax))
    np.testing.assert_allclose(drawn, sorted(net_outcomes(result).to_numpy().tolist()), atol=1e-10)
    top = (result.group_effects + 1.959964 * result.group_effects_se).loc[0].max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)


@pytest.mark.parametrize("given", [True, False])
def test_each_group_may_have_a_panel_of_its_own(given):
    result, figure = fitted(), Figure()
    if given:
        result.plot_groups(figure.subplots(1, 3))
    else:
        plot_groups(result._solution, None, figure.add_subplot(), panels=True)
    paths = [[line.get_ydata() for line in ax.lines] for ax in figure.axes]
    np.testing.assert_array_equal(paths, result.group_effects.to_numpy()[:, None])
    assert [len(segments(ax)) for ax in figure.axes] == np.bincount(result.groups).tolist()
    with pytest.raises(tpwd.TPWDError, match="2 Axes for 3 groups"):
        result.plot_groups(Figure().subplots(2))


def test_several_results_stand_side_by_side_with_their_own_intervals():
    results = {"_a $b$": fitted(), "None": bare(1), "c": fitted()}
    ax = tpwd.plot_coefficients(results, new_axes(), keep=["x"], labels={"x": "$x_"})
    first, blank, last = (bars.lines[2][0].get_segments()[0] for bars in ax.containers)
    np.testing.assert_allclose(first[:, 0], fitted().conf_int().loc["x"])
    assert (first[0, 1] < last[0, 1], np.isfinite(blank).all() and len(blank)) == (True, False)
    assert len({bars.lines[0].get_marker() for bars in ax.containers}) == 3
    assert all(part in texts(ax) for part in (r"_a \$b\$", r"\$x_"))
    with pytest.raises(tpwd.TPWDError, match="no term to plot"):
        tpwd.plot_coefficients(results["None"], new_axes())


def test_many_groups_and_units_are_thinned_and_the_plot_says_so():
    result = with_many_groups(20_000, 30)
    ax = result.plot_groups(new_axes())
    assert not ax.collections
    assert "25 other groups" in texts(ax)
    chosen = result.plot_groups(new_axes(), groups=[0, 17])
    assert len(segments(chosen)) == 240
    assert "240 of the 20,000" in chosen.get_label()
    assert "20,000" not in texts(chosen)
    assert len({line.get_color() for line in chosen.get_legend().get_lines()}) == 3
    with pytest.raises(tpwd.TPWDError, match="from 0 to 29"):
        result.plot_groups(new_axes(), groups=[30])


@pytest.mark.parametrize(
    ("periods", "label"),
    [
        (pd.date_range("2001-01-31", periods=8, freq="ME"), "2001-02-28"),
        (pd.period_range("2001Q1", periods=8, freq="Q"), "2002Q4"),
        (pd.Index([f"$^{n}^$" for n in range(8)]), r"\$^7^\$"),
    ],
)
def test_any_periods_and_missing_effects(periods, label):
    alpha = fitted()._solution.alpha.copy()
    alpha[0, [1, 3]] = np.nan
    result = altered(fitted(), {"periods": periods, "outcome": "$y^$"}, alpha=alpha)
    assert label in texts(result.plot_groups(new_axes()))


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    groups = (fitted().groups.index == "_hidden").astype(int)
    assert "Group 1 (only _hidden)" in texts(
        altered(fitted(), groups=groups).plot_groups(new_axes())
    )


def test_the_dendrogram_has_scipys_heights_and_the_cut():
    result = fitted()
    ax = result.plot_dendrogram(new_axes())
    bars = sorted(s[0, 1] for s in segments(ax) if s[0, 0] != s[1, 0])
    merges = hierarchy.linkage(squareform(naive_distances(result)), "average")
    np.testing.assert_allclose(bars, merges[:, 2], atol=1e-10)
    assert ax.lines[0].get_ydata()[0] == result.threshold
    assert r"<b>\$x_\$" in texts(ax)


def test_a_large_dendrogram_is_truncated_and_still_counts_every_unit():
    tree = agglomerate(pdist(np.random.default_rng(0).normal(size=(500, 3))), "average")
    ax = altered(with_many_groups(20_000, 30), tree=tree, sample=np.arange(500)).plot_dendrogram(
        new_axes()
    )
    leaves = [label.get_text() for label in ax.get_xticklabels()]
    assert sum(int(leaf[1:-1]) if leaf[0] == "(" else 1 for leaf in leaves) == 500
    assert all(part in ax.get_label() for part in ("500 of 20,000 units", "Truncated to 60"))


def test_distances_are_the_definitions_ordered_by_group():
    result = fitted()
    order = _ordered_units(result.groups.to_numpy(), result._solution.tree.order)
    assert result.groups.iloc[order].is_monotonic_increasing
    image = result.plot_distances(new_axes()).images[0].get_array()
    np.testing.assert_allclose(image, naive_distances(result)[np.ix_(order, order)], atol=1e-10)


def test_thinning_the_distances_keeps_small_groups():
    groups = np.repeat([0, 1, 2], [4000, 2, 1])
    kept = _ordered_units(groups, np.arange(len(groups))[::-1])
    assert np.bincount(groups[kept]).tolist() == [500, 2, 1]


def test_the_threshold_path_passes_through_the_fit():
    result = fitted()
    line = result.plot_path(term="x", ax=new_axes()).lines[1]
    at = np.searchsorted(line.get_xdata(), result.threshold) - 1
    assert line.get_ydata()[at] == pytest.approx(result.params["x"])


def test_frames_of_the_other_paths_are_told_apart():
    columns = {"psi": [0.2, 0.1], "threshold": 1.0, "n_groups": [3, 4], "x": [1.0, 2.0]}
    surface = pd.DataFrame(columns)
    ax = fitted().plot_path(surface, term="x", ax=new_axes())
    assert ax.images[0].get_array().ravel().tolist() == [2, 1]
    ax = fitted().plot_path(surface.assign(**{"first_step(x)": 5.0}), term="x", ax=new_axes())
    assert [list(line.get_ydata()) for line in ax.lines[1:]] == [[2, 1], [5, 5]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"term": "X"}, "Did you mean 'x'"),
        ({"path": [0.1, 0.2]}, "as psis="),
        ({"path": pd.DataFrame(), "psis": [1]}, "not both"),
        ({"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fitted().plot_path(**arguments)


@pytest.mark.parametrize("plot", ["plot_groups", "plot_dendrogram", "plot_distances", "plot_path"])
def test_one_group_and_no_regressor_on_new_axes_with_no_setting_changed(plot):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    before = dict(matplotlib.rcParams)
    ax = getattr(bare(1), plot)()
    assert not ax.get_title()
    assert np.isfinite(ax.get_ylim()).all()
    pyplot.close(ax.figure)
    assert dict(matplotlib.rcParams) == before
