"""Simulated networks with a true slope of 1, and placebos from the trade data with one of 0."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

TRADE = Path(__file__).resolve().parents[2] / "shared" / "data" / "trade2006.csv"
GRAVITY = "trade ~ log(dist) + cntg + lang + clny + rta"


@dataclass(frozen=True)
class Design:
    """The regressor is half the log block effect, plus noise of 0.5."""

    shape: tuple[int, int] = (60, 60)  # a square table has no diagonal
    blocks: tuple = ((0.8, -0.8), (-0.8, 0.8), (0, 0))  # in logarithms
    shares: tuple = (None, None)  # of the sender and receiver groups; equal by default
    noise: float = 0.5  # the standard deviation of a log-normal error
    sizes: float = 0.5  # that of the units' log effects
    count: float | None = None  # Poisson counts around the flow, with this median mean
    zeros: float = 0  # the share of flows set to zero at random
    missing: float = 0
    factors: tuple = ()  # for each c = l_i m_j, its coefficient in x and in the log mean
    dummy: bool = False  # x is whether it is above 0.3

    def draw(self, seed):
        """A row a pair: sender i, receiver j, y, x, and the true groups g and h."""
        random, blocks = np.random.default_rng(seed), np.array(self.blocks, float)
        g, h = (
            random.permutation(_labels(size, shares or [1] * count))
            for size, shares, count in zip(self.shape, self.shares, blocks.shape, strict=True)
        )
        i, j = np.indices(self.shape).reshape(2, -1)
        senders, receivers = (random.normal(0, self.sizes, size) for size in self.shape)
        block = blocks[g[i], h[j]]
        x = block / 2 + random.normal(0, 0.5, len(i))
        error = random.normal(-(self.noise**2) / 2, self.noise, len(i))
        for in_x, in_y in self.factors:
            c = np.outer(*map(random.standard_normal, self.shape)).ravel()
            x, error = x + in_x * c, error + in_y * c
        x = 1.0 * (x > 0.3) if self.dummy else x
        y = np.exp(x + senders[i] + receivers[j] + block + error)
        if self.count:
            y = random.poisson(self.count * y)
        y = y * (random.random(len(i)) >= self.zeros)
        kept = (random.random(len(i)) >= self.missing) & ((i != j) | (len(g) != len(h)))
        return pd.DataFrame({"i": i, "j": j, "y": y, "x": x, "g": g[i], "h": h[j]})[kept]


@dataclass(frozen=True)
class OverTime:
    """Blocks whose log effects run from minus to plus their value, which x follows as above."""

    size: int = 40
    n_periods: int = 6
    blocks: tuple = ((0.5, -0.5), (-0.5, 0.5), (0, 0))
    noise: float = 0.5
    persistence: float = 0  # of a pair's errors, and of the noise in its x
    sizes: float = 0.5  # of the pairs' and the units' log effects
    count: float | None = None
    missing: float = 0
    factors: tuple = ()  # as above, times a shock for each period

    def draw(self, seed):
        """As `Design.draw`, with the period t."""
        random, blocks = np.random.default_rng(seed), np.array(self.blocks, float)
        g, h = (random.permutation(_labels(self.size, [1] * count)) for count in blocks.shape)
        t, i, j = np.indices(shape := (self.n_periods, self.size, self.size))
        block = blocks[g[i], h[j]] * np.linspace(-1, 1, self.n_periods)[t]
        shocks = random.normal(size=(2, *shape))
        for now in range(1, self.n_periods):
            shocks[:, now] *= np.sqrt(1 - self.persistence**2)
            shocks[:, now] += self.persistence * shocks[:, now - 1]
        x = block / 2 + shocks[0] / 2
        effects = sum(random.normal(0, self.sizes, shape).take([0], axis) for axis in range(3))
        for in_x, in_y in self.factors:
            c = np.einsum("t,i,j->tij", *map(random.standard_normal, shape))
            x, effects = x + in_x * c, effects + in_y * c
        y = np.exp(x + effects + block + self.noise * shocks[1] - self.noise**2 / 2)
        y = random.poisson(self.count * y) if self.count else y
        kept = (random.random(shape) >= self.missing) & (i != j)
        columns = {"i": i, "j": j, "t": t, "y": y, "x": x, "g": g[i], "h": h[j]}
        return pd.DataFrame({name: values[kept] for name, values in columns.items()})


def _labels(size, shares):
    return np.searchsorted(np.cumsum(shares) / sum(shares), (np.arange(size) + 0.5) / size)


_UNEQUAL = ((6, 3, 1), (7, 3))
_NONE = ((0,),)
_WEAK = ((0.5, 0.15),)
DESIGNS = {
    "n=60, noise 0.5": Design(),
    "n=60, noise 1": Design(noise=1),
    "n=120, noise 1": Design((120, 120), noise=1),
    "counts": Design((100, 100), shares=_UNEQUAL, noise=0, count=0.8, missing=0.1),
    "sparse counts": Design((100, 100), shares=_UNEQUAL, noise=0, count=0.3, missing=0.1),
    "faint counts": Design((90, 90), noise=0, sizes=0.7, count=0.11),
    "dispersed counts": Design((100, 100), shares=_UNEQUAL, noise=0.7, count=0.8, missing=0.1),
    "no blocks": Design(blocks=_NONE, noise=1),
    "no blocks, counts": Design(blocks=_NONE, noise=0.5, count=0.5, sizes=1),
    "one side": Design(blocks=((0.8,), (-0.8,), (0,))),
    "30 by 150": Design((30, 150), noise=0.7),
    "unequal flows": Design(sizes=2),
    "zeros": Design((80, 80), zeros=0.3),
    "weak blocks": Design((80, 80), ((0.25, -0.25), (-0.25, 0.25), (0, 0))),
    "five blocs": Design((100, 100), tuple(np.eye(5).tolist()), noise=0.7),
    "n=24": Design((24, 24)),
    "a factor": Design(blocks=_NONE, factors=_WEAK),
    "a factor and blocks": Design(factors=_WEAK),
    "a factor, n=24": Design((24, 24), _NONE, factors=_WEAK),
    "a factor, counts, holes": Design(blocks=_NONE, noise=0, count=1, missing=0.3, factors=_WEAK),
    "a factor, unequal flows": Design(blocks=_NONE, sizes=2, factors=_WEAK),
    "a factor in a dummy": Design(blocks=_NONE, factors=((0.5, 0.3),), dummy=True),
    "a factor faint in x": Design(blocks=_NONE, factors=((0.06, 0.5),)),
    "three factors": Design(blocks=_NONE, factors=((0.3, 0.15),) * 3),
}
OVER_TIME = {
    "six periods": OverTime(),
    "two periods": OverTime(n_periods=2),
    "persistent errors": OverTime(persistence=0.8),
    "counts with holes": OverTime(noise=0, count=2, missing=0.2),
    "no blocks over time": OverTime(blocks=_NONE),
    "no blocks, persistent errors": OverTime(blocks=_NONE, persistence=0.8),
    "a factor over time": OverTime(blocks=_NONE, factors=_WEAK),
}


@cache
def trade():
    return pd.read_csv(TRADE)


def trade_placebo(regressor, seed):
    """The trade data with `x`: a regressor after the countries have swapped names at random."""
    table = trade()
    countries = np.unique(table["exporter"])
    other = dict(zip(countries, np.random.default_rng(seed).permutation(countries), strict=True))
    values = table.set_index(["exporter", "importer"]).eval(regressor)
    pairs = zip(table["exporter"].map(other), table["importer"].map(other), strict=True)
    return table.assign(x=values[list(pairs)].to_numpy())
