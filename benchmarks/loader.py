"""Measure how many 224×224 images per second the loader reads from disk, by its threads.

    python benchmarks/loader.py FOLDER --threads 1 2 16

FOLDER holds class folders of images.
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
    dataset.MEMORY_BUDGET = 0  # So that every batch is read from the records.
    images = dataset.prepare(DataConfig(source=options.data, size=(224, 224), channels=3))
    order = np.random.default_rng(0).integers(len(images), size=BATCH * BATCHES)
    images.images(order[:BATCH])
    for threads in options.threads:
        loader.threads = itertools.repeat(threads).__next__
        wall, cpu = time.perf_counter(), time.process_time()
        count = sum(len(b["image"]) for b in loader.eval_batches(images, order, batch_size=BATCH))
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{threads} threads: {count / wall:,.0f} per second, {count / cpu:,.0f} per CPU-s")


if __name__ == "__main__":
    main()
