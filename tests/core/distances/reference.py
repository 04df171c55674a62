"""The definitions, written naively, and panels that are hard for a tiled and pruned kernel."""

import numpy as np

from tpwd_jax.core.distances.schedule import Schedule

# No multiple of a side or a step, and enough steps for the search to stop early.
N, T = 203, 4
TILED = Schedule(side=24, step=2, batch=4, prune=False)
PRUNED = TILED._replace(prune=True)
SCREENED = TILED._replace(batch=1, lap=4)
ROUTES = {
    "planned": None,
    "tiled": TILED,
    "pruned": PRUNED,
    "screened": SCREENED._replace(prune=True),
}


def naive_distances(v, witnesses=None, kind="triad"):
    v = np.asarray(v, np.float64)
    witnesses = v if witnesses is None else np.asarray(witnesses, np.float64)

    def row(i):
        if kind == "euclidean":
            return np.mean((v[i] - v) ** 2, axis=1)
        gaps = np.abs((v[i] - v) @ witnesses.T) / v.shape[1]
        if kind == "triad_mean":
            return gaps.mean(axis=1)
        gaps[:, i] = 0
        np.fill_diagonal(gaps, 0)
        return gaps.max(axis=1)

    return np.array([row(i) for i in range(len(v))])


def upper(square):
    return np.asarray(square)[np.triu_indices(len(square), 1)]


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.max(expected))


def _panels():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(N, T))
    groups = 3 * rng.normal(size=(3, T))[rng.integers(3, size=N)]
    sizes = np.ones((N, 1))
    sizes[[0, 100, N - 1]] = [[1e6], [1e3], [50]]
    twins = noise[rng.integers(N // 2, size=N)]
    return {
        "noise": noise,
        "groups": groups + noise,
        "noiseless groups": groups,
        "all identical": np.ones((N, T)),
        "all zero": np.zeros((N, T)),
        "outliers": noise * sizes,
        "heavy tails": rng.standard_t(1.5, size=(N, T)),
        "twins": twins,
        "near twins": twins + 1e-13 * noise,
        "sphere": noise / np.linalg.norm(noise, axis=1, keepdims=True),
        "rank one": np.outer(noise[:, 0], noise[0]),
        "nearly rank one": np.outer(noise[:, 0], noise[0]) + 1e-9 * noise,
        "an empty period": noise * [1, 1, 0, 1],
        "periods of unlike scale": noise * [1e4, 1, 1e-4, 1e-8],
        "small integers": np.round(noise),
        "large mean": 1000 + noise,
        "tiny": 1e-140 * noise,
        "huge": 1e140 * noise,
    }


PANELS = _panels()
