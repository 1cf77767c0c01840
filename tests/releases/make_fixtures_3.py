"""Store what release 3 (commit 516cc90) writes, from generated images, for later ones to open.

Run it with that commit first on PYTHONPATH: `python make_fixtures_3.py 3.tar.xz`.
"""

import contextlib
import dataclasses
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
from make_fixtures_2 import paint as paint_stripes
from safetensors.numpy import save_file

from pvjax.train.trainer import Trainer

COMMON = """
data = { source = "stripes", val_fraction = 0.2, test_fraction = 0.2 }
train.epochs = 6
train.batch_size = 8
"""
SMALL_NET = 'model = { name = "thermalnet", options = { stem = 4, widths = [4], blocks = 0 } }\n'
EXPERIMENTS = {
    "stack": """
train.optimizer = "muon"
train.muon_channels = 4
train.ema = 0.5
train.learning_rate = 0.01
run.stack = 2
model.name = "ctfnet_tiny"
variants.rising.model.options.ratios = [0.125, 0.25, 0.5, 1.0]
variants.falling.model.options.ratios = [1.0, 0.5, 0.25, 0.125]

[model.options]
depth = 1
width = 4
heads = 1
patch = 8
stem = 4
expansion = 1
layer_scale = 0.1
stages = [[[4, 1]], [[4, 1]], [[4, 1]], [[4, 1]]]
""",
    "space": SMALL_NET
    + """
samples = 4
run.stack = 2
run.workers = 1

[space]
train.learning_rate = { min = 3e-3, max = 3e-2, log = true }
train.weight_decay = { min = 0.0, max = 0.1 }
train.label_smoothing = [0.05, 0.1]
""",
    "optax": SMALL_NET
    + """
train.optimizer = "optax:lion"
train.optimizer_options.b2 = 0.95
train.learning_rate = 0.003
""",
    "trunk": """
train.views = 3
train.learning_rate = 0.03
augment.brightness = 0.2
model.name = "dinov2_s14_probe"
model.options = { patch = 4, width = 8, heads = 1, scaled = false, blocks = [1] }
model.pretrained = "vit.safetensors"
model.freeze = ["embedding", "block*", "pool*"]
""",
}
DETECT = (
    "train --model mfnet_small --data spots --workdir whole --set train.epochs=30 "
    "train.batch_size=8 test.confidence=0.05 model.options.widths=[0,0,4,4,4,4,4] "
    "model.options.dense=false"
)


def paint_spots():
    rng = np.random.default_rng(0)
    Path("spots/labels").mkdir(parents=True)
    for index in range(20):
        pixels, (left, top) = 20 * rng.integers(0, 4, (32, 32)), rng.integers(2, 18, 2)
        pixels[top : top + 12, left : left + 12] += 150
        save(f"spots/images/{index}.png", pixels)
        box = np.array([left + 6, top + 6, 12, 12]) / 32
        Path(f"spots/labels/{index}.txt").write_text(f"0 {' '.join(map(str, box))}\n")


def write_vit(path):
    """Write one random transformer block of width 8, in timm's layout."""
    kernels = {"patch_embed.proj": (8, 3, 4, 4), "blocks.0.attn.qkv": (24, 8)}
    kernels |= {"blocks.0.mlp.fc1": (32, 8), "blocks.0.mlp.fc2": (8, 32)}
    kernels |= {"blocks.0.attn.proj": (8, 8), "blocks.0.norm1": (8,), "blocks.0.norm2": (8,)}
    shapes = {"cls_token": (1, 1, 8), "pos_embed": (1, 17, 8)}
    for name, shape in kernels.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    rng = np.random.default_rng(0)
    save_file({key: rng.normal(0, 0.3, shape).astype("f") for key, shape in shapes.items()}, path)


def stop_at_step_7(trainer, saver, train=Trainer.run):
    stop = trainer.control.stop
    on_step = lambda step, _: step == 7 and stop.set()  # noqa: E731
    trainer.control = dataclasses.replace(trainer.control, on_step=on_step)
    return train(trainer, saver)


def keep_model(name, trial, probe):
    """Keep a finished trial's model file, and return what it predicts."""
    shutil.copy(Path("whole", trial["dir"], "model.safetensors"), f"{name}.safetensors")
    [prediction] = run(f"predict {name}.safetensors {probe}")
    return prediction


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    os.chdir(tempfile.mkdtemp())
    paint_stripes()
    paint_spots()
    write_vit("vit.safetensors")
    expected = {}
    for name, text in EXPERIMENTS.items():
        Path(f"{name}.toml").write_text(COMMON + text)
        command = f"launch --exp {name}.toml"
        trials = run(f"{command} --workdir whole")["trials"]
        prediction = keep_model(name, trials[-1], "stripes/down/0.png")
        expected[name] = {"command": command, "trials": trials, "prediction": prediction}
        shutil.rmtree("whole")
        with mock.patch.object(Trainer, "run", stop_at_step_7), contextlib.suppress(SystemExit):
            run(f"{command} --workdir {name}")
    trials = run(DETECT)["trials"]
    prediction = keep_model("detect", trials[0], "spots/images/0.png --confidence 0.01")
    expected["detect"] = {"trials": trials, "prediction": prediction}
    shutil.rmtree("whole")
    for marker in Path().rglob("commit_success.txt"):
        marker.write_text("")  # Orbax notes the absolute path in it.
    Path("expected.json").write_text(json.dumps(expected, indent=1))
    with tarfile.open(archive, "w:xz") as tar:
        for path in sorted(Path().iterdir()):
            tar.add(path)
