"""Store what release 1 (commit f7db43e) writes, from generated images, for later ones to open.

Run it with that commit first on PYTHONPATH: `python make_fixtures.py 1.tar.xz`. The images are in
the archive too, as a data set's fingerprint depends on the bytes of its files.
"""

import contextlib
import io
import json
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

from pvjax.cli import main
from pvjax.sweep import runner

CTFNET = (
    "launch --exp fusion_ratio --data stripes --seeds 1 --only rising --set train.epochs=4 "
    "train.batch_size=16 model.options.width=16 model.options.stem=8 model.options.patch=8 "
    "model.options.stages=[[[8,1]],[[8,1]],[[8,1]],[[8,1]]]"
)
COMMANDS = {
    "finished": CTFNET,
    "interrupted": CTFNET,
    "detect": "train --model mfnet_small --data spots --set train.epochs=30 train.batch_size=8 "
    "test.confidence=0.05 model.options.widths=[0,0,4,8,8,8,8] model.options.dense=false",
    "segment": "train --model u2net_small --data spots --set train.epochs=20 train.batch_size=8 "
    "model.options.encoder=[[2,4,4]] model.options.decoder=[] model.options.patch=1",
}
PROBES = {"finished": "stripes/down/0.png", "detect": "spots/images/0.png"}
PROBES["segment"] = PROBES["detect"]


def paint():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:16, :16]
    for name, pattern in {"across": y % 4 < 2, "down": x % 4 < 2, "plain": x < 0}.items():
        for index in range(20):
            save(f"stripes/{name}/{index}.png", 110 * pattern + rng.integers(0, 140, (16, 16)))
    Path("spots/labels").mkdir(parents=True)
    for index in range(20):
        pixels, (left, top) = 20 * rng.integers(0, 4, (32, 32)), rng.integers(2, 18, 2)
        pixels[top : top + 12, left : left + 12] += 150
        save(f"spots/images/{index}.png", pixels)
        box = np.array([left + 6, top + 6, 12, 12]) / 32
        Path(f"spots/labels/{index}.txt").write_text(f"0 {' '.join(map(str, box))}\n")


def save(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels.astype("uint8")).save(path)


def run(command):
    with contextlib.redirect_stdout(out := io.StringIO()):
        assert main([*command.split(), "--format", "json"]) == 0
    return json.loads(out.getvalue())


def until_step_7(trials, stop, _, train=runner.train):
    return train(trials, stop, lambda step, _: step == 7 and stop.set())


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    os.chdir(tempfile.mkdtemp())
    paint()
    expected = {}
    for name, command in COMMANDS.items():
        if name == "interrupted":
            with mock.patch.object(runner, "train", until_step_7), contextlib.suppress(SystemExit):
                run(f"{command} --workdir {name}")
            continue
        [trial] = run(f"{command} --workdir {name}")["trials"]
        [prediction] = run(f"predict {name} {PROBES[name]}")
        expected[name] = {"command": command, "trial": trial, "prediction": prediction}
        shutil.rmtree(Path(name, trial["dir"], "checkpoints"))  # To keep the archive small.
        Path(name, "report.html").unlink()
    for marker in Path().rglob("commit_success.txt"):
        marker.write_text("")  # Orbax notes the absolute path in it.
    Path("expected.json").write_text(json.dumps(expected, indent=1))
    with tarfile.open(archive, "w:xz") as tar:
        for path in sorted(Path().iterdir()):
            tar.add(path)
