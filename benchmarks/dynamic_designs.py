"""Panels with lagged outcomes, or with policies that stay on: each design maps a seed to a draw."""

from functools import partial

import numpy as np
from confounded_designs import Draw, complete_units, with_holes, with_weights
from designs import paper_design

_BURN_IN = 30


def autoregression(shocks, x, lags):
    """The outcome that `shocks` (N, S) drive, beside its `lags` and x (N, T), whose slope is 0."""
    y, n_periods = shocks.copy(), x.shape[1]
    for period in range(len(lags), y.shape[1]):
        y[:, period] += sum(rho * y[:, period - back] for back, rho in enumerate(lags, 1))
    earlier = [y[:, -n_periods - back : -back] for back in range(1, len(lags) + 1)]
    return Draw(y[:, -n_periods:], np.dstack([*earlier, x]), truth=np.append(lags, 0))


def simulated(n_periods, seed, *, levels=0.0, factor=0.0, lags=(0.5,), growth=1.0):
    """The paper's three groups, or a `factor` in their place. Noise grows by `growth` in all."""
    random = np.random.default_rng(seed)
    paths = paper_design(3, 90, n_periods)(seed)
    paths = np.pad(paths.alpha[paths.groups], ((0, 0), (_BURN_IN, 0)), "edge")
    if factor:
        paths = factor * np.outer(random.normal(size=90), random.normal(size=paths.shape[1]))
    effects = paths + levels * random.normal(size=(90, 1))
    v, u = random.normal(size=(2, *paths.shape))
    v[:, _BURN_IN:] *= np.geomspace(1, growth, n_periods)
    return autoregression(effects + v / 3, (effects / 2 + u / 12**0.5)[:, _BURN_IN:], lags)


def real(name, seed):
    """A real panel keeps its regressor and its two-way effects. Its shocks get new signs."""
    y, x = complete_units(name)
    rest = y[:, 1:] - 0.5 * y[:, :-1]
    effects = rest.mean(0) + rest.mean(1, keepdims=True) - rest.mean()
    signs = np.random.default_rng(seed).choice([-1, 1], rest.shape)
    return autoregression(np.c_[y[:, 0], effects + signs * (rest - effects)], x[:, 1:], (0.5,))


def policies(name, seed, n_treated=None, with_regressor=False):
    """Two staggered policies, each in force for part of its first period. The first one builds."""
    random = np.random.default_rng(seed)
    if name is None:  # the paper's groups, which adopt at unequal rates
        draw = paper_design(3, 90, 20)(seed)
        y, noisy, rates = (
            draw.y - draw.x @ draw.beta,
            draw.x[..., 0],
            0.2 + 0.3 * (draw.groups == 1),
        )
    else:
        y, noisy = complete_units(name)
        y, rates = y / (y - y.mean(0)).std(), 0.5
    (n_units, n_periods), periods = y.shape, np.arange(y.shape[1])
    adopts = random.random((2, n_units)) < rates
    if n_treated:
        adopts[0] = random.permutation(n_units) < n_treated
    dates = np.where(adopts, random.uniform(0.2, 0.8, adopts.shape) * n_periods, np.inf)
    first, second = np.clip(periods + 1 - dates[..., None], 0, 1)
    effect = sum(np.pad(first, ((0, 0), (back, 0)))[:, :n_periods] for back in range(5)) / 5
    truth = [np.sum(effect * first) / np.sum(first**2), 0.5]
    x = [first, second]
    if with_regressor:
        x, truth = [*x, random.permutation(noisy) if name else noisy], [*truth, 0]
    return Draw(y + effect + second / 2, np.dstack(x), truth=np.array(truth))


LAGS = {
    "3 groups, 90 x 7": partial(simulated, 7),
    "With unit levels": partial(simulated, 7, levels=0.5),
    "A factor and levels, 90 x 20": partial(simulated, 20, levels=0.5, factor=0.3),
    "A factor and levels, 90 x 7": partial(simulated, 7, levels=0.5, factor=0.3),
    "Two lags, 90 x 7": partial(simulated, 7, levels=0.5, lags=(0.6, -0.2)),
    "A lag of 0.9, 90 x 7": partial(simulated, 7, levels=0.5, lags=(0.9,)),
    "Noise that doubles, 90 x 7": partial(simulated, 7, levels=0.5, growth=2),
    "With holes, 90 x 20": partial(with_holes, partial(simulated, 20, levels=0.5, factor=0.3)),
    "With weights, 90 x 7": partial(with_weights, partial(simulated, 7, levels=0.5), 0),
    **{name: partial(real, name) for name in ("Cigar", "democracy", "Crime", "Produc", "Guns")},
}
POLICIES = {
    **{name: partial(policies, name) for name in ("Guns", "Cigar", "Produc")},
    "3 groups, unequal rates": partial(policies, None),
    "The same, with a regressor": partial(policies, None, with_regressor=True),
    "Cigar, with a regressor": partial(policies, "Cigar", with_regressor=True),
    "Guns, with holes": partial(with_holes, partial(policies, "Guns")),
    "Guns, with weights": partial(with_weights, partial(policies, "Guns"), 0),
    "Cigar, one state adopts": partial(policies, "Cigar", n_treated=1),
    "Produc, three states adopt": partial(policies, "Produc", n_treated=3),
}
