"""How long a save to a bucket takes: a mock one, with a delay and a limit for each request.

python benchmarks/saving.py --megabytes 1500 --trials 1
"""

import argparse
import os
import time

import mock_bucket
import numpy as np


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("--megabytes", type=int, default=1500, help="of each trial's checkpoint")
    flags.add_argument("--trials", type=int, default=1)
    flags.add_argument("--latency", type=float, default=0.1, help="seconds")
    flags.add_argument("--megabytes-per-second", type=float, default=50, help="of one request")
    options = flags.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"
    with mock_bucket.served(0, options.latency, options.megabytes_per_second * 1e6):
        from pvjax.remote import each, open_path
        from pvjax.train.checkpoints import Checkpoints, Progress, Snapshot
        from pvjax.train.step import State

        layer = np.random.default_rng(0).random(options.megabytes * 10**6 // (4 * 3 * 100), "f")
        weights = {f"layer{i}": layer for i in range(100)}
        state = State(np.int32(1), np.int32(0), np.float32(0), weights, {}, weights)
        snapshot, folder = Snapshot(state, weights, Progress()), open_path("gs://bucket/run")
        folder.exists()
        wall, cpu = time.perf_counter(), time.process_time()
        each(lambda i: Checkpoints(folder / str(i), {}).save(snapshot), range(options.trials))
        print(f"{time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} CPU-seconds")


if __name__ == "__main__":
    main()
