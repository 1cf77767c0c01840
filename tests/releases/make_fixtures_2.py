"""Store what release 2 (commit d38c337) writes, from generated images, for later ones to open.

Run it with that commit first on PYTHONPATH: `python make_fixtures_2.py 2.tar.xz`.
"""

import contextlib
import json
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from make_fixtures import run, save

from pvjax.sweep import runner

BASE = """
data = { source = "stripes", val_fraction = 0.2, test_fraction = 0.2 }
model = { name = "thermalnet", options = { stem = 8, widths = [8], blocks = 0 } }
train = { epochs = 6, batch_size = 8, learning_rate = 0.03 }
augment.shift = 1
"""
NET = """
import flax.linen as nn


class Net(nn.Module):
    classes: int
    width: int = 4

    @nn.compact
    def __call__(self, x, train=False):
        x = nn.relu(nn.BatchNorm(not train, momentum=0.5)(nn.Conv(self.width, (3, 3), 2)(x)))
        return nn.Dense(self.classes)(x.mean((1, 2)))
"""
FILES = {
    "base.toml": BASE,
    "finished.toml": f'{BASE}seeds = 2\nvariants.a = {{}}\nensembles.both = ["a"]\n',
    "released_net.py": NET,
}
FINISHED = {
    "finished": "launch --exp finished.toml",
    "own": "train --model released_net:Net --data stripes --set train.epochs=6 train.batch_size=8",
}
INTERRUPTED = {
    "sgd": "launch --exp base.toml --set train.optimizer=sgd",
    "adamw": "launch --exp base.toml --set train.ema=0.5",
    "muon": "launch --exp base.toml --set train.optimizer=muon train.muon_channels=4",
    "views": "launch --exp base.toml --set model.start_from=finished/a_seed0 train.views=2 "
    "model.freeze=stem*",
}
PROBE = "stripes/down/0.png"


def paint():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:16, :16]
    for name, pattern in {"across": y % 4 < 2, "down": x % 4 < 2, "plain": x < 0}.items():
        for index in range(14):
            save(f"stripes/{name}/{index}.png", 60 * pattern + rng.integers(0, 190, (16, 16)))


def until_step_7(trials, stop, _, devices, train=runner.train):
    return train(trials, stop, lambda step, _: step == 7 and stop.set(), devices)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    os.chdir(tempfile.mkdtemp())
    sys.path.append(os.getcwd())
    sys.dont_write_bytecode = True
    paint()
    for name, text in FILES.items():
        Path(name).write_text(text)
    expected = {}
    for name, command in FINISHED.items():
        trials = run(f"{command} --workdir {name}")["trials"]
        [prediction] = run(f"predict {name}/{trials[-1]['dir']} {PROBE}")
        expected[name] = {"command": command, "trials": trials, "prediction": prediction}
        for path in Path(name).glob("*/checkpoints"):  # To keep the archive small.
            shutil.rmtree(path)
        for path in (Path(name, "report.html"), *Path(name).glob("results-plot.*")):
            path.unlink()
    next(Path("finished").glob("*/gallery.json")).unlink()
    for name, command in INTERRUPTED.items():
        expected[name] = {"command": command, "trials": run(f"{command} --workdir whole")["trials"]}
        shutil.rmtree("whole")
        with mock.patch.object(runner, "train", until_step_7), contextlib.suppress(SystemExit):
            run(f"{command} --workdir {name}")
    for marker in Path().rglob("commit_success.txt"):
        marker.write_text("")  # Orbax notes the absolute path in it.
    Path("expected.json").write_text(json.dumps(expected, indent=1))
    with tarfile.open(archive, "w:xz") as tar:
        for path in sorted(Path().iterdir()):
            tar.add(path)
