"""Images a second from records on disk at 224×224, by the number of the loader's threads.

python benchmarks/loader.py FOLDER --threads 1 2 16
"""

import argparse
import itertools
import time

import numpy as np

from pvjax.data import dataset, loader
from pvjax.data.config import DataConfig

BATCH, BATCHES = 32, 100


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("data")
    flags.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    options = flags.parse_args()
    dataset.MEMORY_BUDGET = 0
    images = dataset.prepare(DataConfig(source=options.data, size=(224, 224), channels=3))
    order = np.random.default_rng(0).integers(len(images), size=BATCH * BATCHES)
    images.images(order[:BATCH])
    for threads in options.threads:
        loader.threads = itertools.repeat(threads).__next__
        wall, cpu = time.perf_counter(), time.process_time()
        count = sum(len(b["image"]) for b in loader.eval_batches(images, order, batch_size=BATCH))
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{threads} threads: {count / wall:,.0f} a second, {count / cpu:,.0f} a CPU-second")


if __name__ == "__main__":
    main()
