"""One process of the sharding tests: worker.py OUTPUT [PORT PROCESS_ID]."""

import sys
from functools import partial

import jax
import numpy as np
from jax._src.lib import _jax
from matplotlib.figure import Figure

import tpwd_jax as tpwd
from tests.core.distances.reference import PANELS, TILED
from tpwd_jax.core.distances import condensed, condensed_distances
from tpwd_jax.device.sharding import with_all_processes


def fit_then_work_alone():
    """The number of devices in each call for distances. A wait for the other process would hang."""
    sizes, row_of_devices = [], condensed.row_of_devices
    condensed.row_of_devices = lambda: sizes.append(row_of_devices().size) or row_of_devices()
    y = tpwd.simulate(600, 4, 3, slope=None).y
    result = tpwd.fit_arrays(y, tuning="paper", vcov="split", splits=2)
    if jax.process_index() == 0:
        result.plot_distances(Figure().subplots())
    return sizes


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    output, *cluster = sys.argv[1:]
    if cluster:
        # JAX has no public switch that keeps its CPU collectives on the loopback interface.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    v = PANELS["groups"]
    with jax.enable_x64(True), with_all_processes():
        distances = condensed_distances(v, v / 2, "triad", _schedule=TILED)
    sharers = fit_then_work_alone() if cluster else []
    np.savez(output, distances=distances, devices=jax.device_count(), sharers=sharers)
