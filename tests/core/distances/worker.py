"""One process of the sharding tests: worker.py OUTPUT [PORT PROCESS_ID]."""

import sys
from functools import partial

import jax
import numpy as np
from jax._src.lib import _jax

from tests.core.distances.reference import PANELS, TILED
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.device.sharding import with_all_processes

if __name__ == "__main__":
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
    np.savez(output, distances=distances, devices=jax.device_count())
