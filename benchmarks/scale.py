"""Measure one epoch on 20,000 and on 200,000 synthetic images, and a plan of 1,400 trials.

    python benchmarks/scale.py

Each run starts with an empty cache, so it includes preparation, the duplicate search and compiling.
"""

import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
from PIL import Image

from pvjax.cli.output import emit

SWEEP = Path(__file__).with_name("mini_sweep.toml")


def write_images(path: Path, count: int) -> None:
    """Write a zip of smooth, random 40×24 JPEGs in twelve class folders."""
    rng = np.random.default_rng(0)
    with zipfile.ZipFile(path, "w") as archive:
        for index in range(count):
            coarse, buffer = rng.integers(60, 200, (10, 6), np.uint8), io.BytesIO()
            Image.fromarray(coarse).resize((24, 40)).save(buffer, "JPEG")
            archive.writestr(f"class{index % 12}/{index}.jpg", buffer.getvalue())


def launch(cache: Path, *arguments: object) -> dict[str, float]:
    """Launch `mini_sweep.toml` with this cache and these flags, and measure its time and memory."""
    command = [sys.executable, "-m", "pvjax.launch", "--exp", str(SWEEP), *map(str, arguments)]
    began, environment = time.perf_counter(), os.environ | {"PVJAX_CACHE": str(cache)}
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_memory_gb": usage.ru_maxrss / 1e6,
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch, rows = Path(folder), []
        for count in (20_000, 200_000):
            data = scratch / f"{count}.zip"
            write_images(data, count)
            one_trial = ("--only", "rising_seed0", "--set", "train.epochs=1", "data.max_train=none")
            places = ("--data", data, "--workdir", scratch / f"run{count}")
            row = launch(scratch / f"cache{count}", *places, *one_trial)
            rows.append(
                {"job": f"{count:,} images", **row, "cpu_ms_each": 1e3 * row["cpu_seconds"] / count}
            )
        rows.append({"job": "plan 1,400 trials", **launch(scratch, "--seeds", 200, "--dry-run")})
    emit("table", rows)


if __name__ == "__main__":
    main()
