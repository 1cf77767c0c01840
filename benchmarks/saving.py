"""How long a save to a bucket takes: a mock one, with a delay and a limit for each request.

python benchmarks/saving.py --megabytes 1500 --trials 1
"""

import argparse
import functools
import os
import time

import mock_bucket
import numpy as np


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("--megabytes", type=int, default=1500, help="of each trial's checkpoint")
    flags.add_argument("--trials", type=int, default=1)
    flags.add_argument("--saves", type=int, default=3, help="one after another, as in a run")
    flags.add_argument("--latency", type=float, default=0.1, help="seconds")
    flags.add_argument("--megabytes-per-second", type=float, default=50, help="of one request")
    options = flags.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"
    with mock_bucket.served(0, options.latency, options.megabytes_per_second * 1e6, forgetful=True):
        from pvjax import runtime
        from pvjax.storage.remote import each, open_path
        from pvjax.train.checkpoints import Checkpoints, Snapshot
        from pvjax.train.progress import Progress
        from pvjax.train.step import State

        runtime.configure()
        layer = np.random.default_rng(0).random(options.megabytes * 10**6 // (4 * 3 * 100), "f")
        weights = {f"layer{i}": layer for i in range(100)}
        state = State(np.int32(1), np.int32(0), np.float32(0), weights, {}, weights)
        folder = open_path("gs://bucket/run")
        folder.exists()
        stack = [Checkpoints(folder / str(i), {}) for i in range(options.trials)]
        for step in np.arange(options.saves, dtype=np.int32):
            snapshot = Snapshot(state._replace(step=step), weights, Progress())
            wall, before = time.perf_counter(), os.times()
            each(functools.partial(Checkpoints.save, snapshot=snapshot), stack)
            user, system = np.subtract(os.times(), before)[:2]
            print(f"{time.perf_counter() - wall:.1f} s (CPU: {user:.1f} own, {system:.1f} kernel)")


if __name__ == "__main__":
    main()
