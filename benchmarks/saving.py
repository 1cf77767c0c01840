"""Time the saving of checkpoints.

    python benchmarks/saving.py --megabytes 1500 --trials 1
    python benchmarks/saving.py --packing

The first command saves to a mock bucket that delays each request and limits its speed. The second
saves a small model to this disk, with and without the packing of its small arrays.
"""

import argparse
import functools
import os
import tempfile
import time
from typing import Any

import mock_bucket
import numpy as np


def snapshot_of(variables: Any, step: int, averaged: Any, optimizer: Any) -> Any:
    """Return a trial's snapshot at this step, whose latest and best weights are `variables`."""
    from pvjax.train.checkpoints import Snapshot
    from pvjax.train.progress import Progress
    from pvjax.train.step import State

    state = State(np.int32(step), np.int32(0), np.float32(0), variables, averaged, optimizer)
    return Snapshot(state, variables, Progress())


def time_bucket(options: argparse.Namespace) -> None:
    """Print the seconds that each save of a stack to the mock bucket takes."""
    with mock_bucket.served(0, options.latency, options.megabytes_per_second * 1e6, forgetful=True):
        from pvjax import runtime
        from pvjax.storage.remote import each, open_path
        from pvjax.train.checkpoints import Checkpoints

        runtime.configure()
        # A checkpoint holds three copies of these 100 layers of 4-byte floats.
        layer = np.random.default_rng(0).random(options.megabytes * 10**6 // (4 * 3 * 100), "f")
        weights = {f"layer{i}": layer for i in range(100)}
        folder = open_path("gs://bucket/run")
        folder.exists()  # The client connects now, and not in the first save.
        stack = [Checkpoints(folder / str(i), {}) for i in range(options.trials)]
        for step in range(options.saves):
            snapshot = snapshot_of(weights, step, averaged={}, optimizer=weights)
            began, cpu_before = time.perf_counter(), os.times()
            each(functools.partial(Checkpoints.save, snapshot=snapshot), stack)
            user, system = np.subtract(os.times(), cpu_before)[:2]
            seconds = time.perf_counter() - began
            print(f"{seconds:.1f} s (CPU: {user:.1f} user, {system:.1f} system)")


def time_packing(options: argparse.Namespace) -> None:
    """Print the CPU time of the quickest save of `ctfnet_mini`, with EMA and Adam's moments."""
    import jax
    from etils import epath

    from pvjax.models.build import build
    from pvjax.train import checkpoint_format
    from pvjax.train.checkpoints import Checkpoints

    images = np.zeros((1, 64, 64, 1), np.float32)
    shapes = jax.eval_shape(build("ctfnet_mini", 4).init, jax.random.key(0), images)
    variables = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    moments = variables["params"], variables["params"]

    # Orbax refuses an empty array, so the scalars are packed in either case.
    for name, limit in (("packed", checkpoint_format.MAX_PACKED_BYTES), ("not packed", 5)):
        checkpoint_format.MAX_PACKED_BYTES = limit
        seconds = []
        with tempfile.TemporaryDirectory() as scratch:
            for step in range(options.saves):
                snapshot = snapshot_of(variables, step, averaged=variables, optimizer=moments)
                began = time.process_time()
                Checkpoints(epath.Path(scratch, "checkpoints"), {}).save(snapshot)
                seconds.append(time.process_time() - began)
        arrays = len(jax.tree.leaves((snapshot.latest, snapshot.best)))
        print(f"{arrays} arrays, {name}: {min(seconds):.2f} CPU-seconds")


def main() -> None:
    """Run the measurement that the command line asks for."""
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("--packing", action="store_true", help="time the packing of small arrays")
    flags.add_argument("--megabytes", type=int, default=1500, help="of each trial's checkpoint")
    flags.add_argument("--trials", type=int, default=1)
    flags.add_argument("--saves", type=int, default=3, help="one after another, as in a run")
    flags.add_argument("--latency", type=float, default=0.1, help="seconds")
    flags.add_argument("--megabytes-per-second", type=float, default=50, help="of one request")
    options = flags.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"
    if options.packing:
        time_packing(options)
    else:
        time_bucket(options)


if __name__ == "__main__":
    main()
