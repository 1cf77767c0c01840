"""Measure the start-up time, throughput and memory of the installed `pvjax` command.

    python benchmarks/predict.py FOLDER [--model thermal]

FOLDER holds the images, such as the 20,000 of InfraredSolarModules, unpacked. The first call of
each kind starts from an empty cache of compiled programs, as it does after installation.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pvjax.data.sources.listing import find_images


def measure(name: str, words: list[str], cache: str) -> None:
    """Run `pvjax` with these words, and print a table row with its times and its peak memory."""
    command = [str(Path(sys.executable).with_name("pvjax")), *words]
    began = time.perf_counter()
    child = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"PVJAX_CACHE": cache}
    )
    _, status, usage = os.wait4(child.pid, 0)
    seconds, cpu = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    if status:
        sys.exit(f"{' '.join(command)} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"| {name} | {seconds:.2f} | {cpu:.2f} | {peak / 1e6:,.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--model", default="thermal")
    args = parser.parse_args()
    images, predict = find_images([args.folder]), ["predict", args.model]
    print("| command | seconds | CPU seconds | peak MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        measure("`--help`", ["--help"], cache)
        measure("one image, first call", [*predict, str(images[0])], cache)
        measure("one image, again", [*predict, str(images[0])], cache)
        measure(f"{len(images):,} images, first call", [*predict, args.folder], cache)


if __name__ == "__main__":
    main()
