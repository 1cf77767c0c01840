"""What the host spends on a step, and on a trial, when the model does no work.

python benchmarks/feeding.py steps     # ms a step, for a stack of 8 at 80×80
python benchmarks/feeding.py trials    # the process's memory over 500 trials
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
from etils import epath

import pvjax
from pvjax import runtime
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.registry import parse_config
from pvjax.train.trainer import Control, train

IDLE = {"model.name": "__main__:Idle", "augment.mirror": False, "train.optimizer": "sgd"}


class Idle(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        return nn.Dense(self.classes)(images[:, 0, 0])


def step_ms(seeds: list[int], settings: dict, folder: Path) -> list[float]:
    """For each quarter of the steps that follow the first call."""
    settings = IDLE | {"data.max_side": 80, "train.epochs": 20, "train.eval_every": 20} | settings
    tasks = [Classification(parse_config(settings | {"seed": seed}, "feeding")) for seed in seeds]
    marks = []
    control = Control(threading.Event(), lambda step, _: marks.append((step, time.perf_counter())))
    train({epath.Path(folder, str(i)): task for i, task in enumerate(tasks)}, control)
    steps, seconds = np.diff(np.array(marks)[np.linspace(0, len(marks) - 1, 5).astype(int)].T)
    return (1e3 * seconds / steps).round(2).tolist()


def memory_mb(folder: Path) -> dict[int, int]:
    seen, found = set(), {}

    def look(trial: object, step: int, metrics: dict) -> None:
        seen.add(trial.dir)
        if len(seen) % 100 == 0:
            found[len(seen)] = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 >> 20

    space = {"train.learning_rate": {"min": 1e-3, "max": 0.1}}
    settings = IDLE | {"train.epochs": 1, "data.max_train": 64, "data.test_fraction": 0.05}
    pvjax.run(settings | {"space": space, "samples": 500}, workdir=folder, callbacks=[look])
    return found


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("what", choices=("steps", "trials"))
    what = flags.parse_args().what
    runtime.configure()
    with tempfile.TemporaryDirectory() as scratch:
        if what == "trials":
            print("MB by trials begun:", memory_mb(Path(scratch)))
            return
        for loop, settings in {"device": {"run.steps_per_call": 8}, "Grain": {}}.items():
            for kind, seeds in {"one seed": [0] * 8, "eight seeds": list(range(8))}.items():
                print(
                    f"{loop}, {kind}:", step_ms(seeds, settings, Path(scratch, loop + kind)), "ms"
                )


if __name__ == "__main__":
    main()
