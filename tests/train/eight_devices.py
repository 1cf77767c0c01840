"""Run by test_scaling.py: prints how each step divides over 8 CPU devices, as JSON.

Depth costs time to compile and width does not, so the models are wide and shallow.
"""

# ruff: noqa: E402

import gc
import json
import os

os.environ["JAX_NUM_CPU_DEVICES"] = "8"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes"
gc.disable()

import jax
import numpy as np

from pvjax.data.augment import AugmentConfig
from pvjax.layers.dense import Group
from pvjax.models.shufflenet import Units
from pvjax.models.table import MODELS, task_of
from pvjax.sweep.dry_run.rating import rate
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.network import Model
from pvjax.tasks.segment.objective import MaskObjective
from pvjax.train.mesh import Partitioner, shared_out
from pvjax.train.program import Program, over_trials
from pvjax.train.step import Step


def last_stage(name):
    return {"stages": MODELS[name].module.stages[-1:]}


if jax.__version_info__ < (0, 11):  # The older code generator is three times as quick.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

ONE_BLOCK = (Group(128, 1, excite=True),)
FAMILIES = {
    "ctfnet_base": {"depth": 1, "ratios": (0.5,), "stages": (ONE_BLOCK,)},
    "dinov2_s14_probe": {"blocks": (1,), "patch": 16},
    "efficientnet_b0_cbam": last_stage("efficientnet_b0_cbam"),
    "inception_v1": {"stages": (MODELS["inception_v1"].module.stages[0][:1],)},
    "mfnet": {"patch": 4, "dense_layers": 1, "three_scales": False},
    "mobilenet_v2": last_stage("mobilenet_v2"),
    "rdnet_tiny": {"stages": (ONE_BLOCK,)},
    "resnet18": {"blocks": (1,)},
    "respnet_g": {"blocks": (1,)},
    "shufflenet_v2": {"stages": (Units(464, 2),)},
    "swin_t": {"blocks": (2,), "window": 4},
    "thermalnet": {"stem": 64, "widths": (128,), "blocks": 0},
    "u2net": {"encoder": ((2, 64, 64),) * 2, "decoder": ((2, 64, 64),), "flat_from": 1},
    "vgg11": {"blocks": (1, 1), "hidden": 64},
    "vit_b16": {"depth": 1},
    "yolov4": {"patch": 4, "blocks": (0,) * 5, "neck_units": 1},
}


DEPTHWISE = ("efficientnet_b0_cbam", "mobilenet_v2", "rdnet_tiny", "shufflenet_v2")
"""Compiling for a CPU adds FLOPs to these, on one device as on eight."""


def program(name, trials=1, devices=8, **train):
    shape = (64, 64, 4 if name == "mfnet" else 3)
    batch = {"image": np.zeros((1, *shape), np.uint8)}
    if task_of(name) == "detect":
        objective = BoxObjective()
        batch |= {"boxes": np.zeros((1, 4, 4), "f"), "labels": np.zeros((1, 4), "i")}
    elif task_of(name) == "segment":
        objective = MaskObjective()
        batch |= {"mask": np.zeros((1, *shape[:2], 3), bool)}
    else:
        objective = ClassObjective(augmentation=AugmentConfig(mirror=name == "thermalnet"))
        batch |= {"label": np.zeros(1, "i"), "weight": np.zeros(1, "f")}
    config = TrainConfig(**{"batch_size": 64, "optimizer": "sgd"} | train)
    model = Model(MODELS[name].module.clone(classes=3, **FAMILIES[name]), shape)
    partitioner = Partitioner(trials, config.batch_size, tuple(jax.devices()[:devices]))
    return Program(Step(model, objective, config), batch, partitioner)


def measure(program, alone):
    rating = rate(program)
    share = 8 * rating.flops / (program.partitioner.trials * alone)
    return {"flops": share, "gathered": rating.gathered_bytes}


def shared_squares():
    """Work on the weights, as Muon's is, is right and is done once: 2 groups of 4 devices."""
    matrices = dict(
        zip("abcdefgh", np.random.default_rng(0).random((8, 2, 96, 96), "f"), strict=True)
    )

    def squares(matrices, batch):
        return shared_out(lambda _, x: x @ x, matrices, dict.fromkeys(matrices, 1))

    partitioner = Partitioner(2, 4, tuple(jax.devices()))
    compiled = jax.jit(over_trials(squares, partitioner)).lower(matrices, {}).compile()
    for name, square in compiled(matrices, {}).items():
        np.testing.assert_allclose(square, matrices[name] @ matrices[name], rtol=1e-5)
    return 8 * compiled.cost_analysis()["flops"] / (16 * 2 * 96**3)


if __name__ == "__main__":
    figures = {}
    for name in FAMILIES:
        shared = program(name)
        if name in DEPTHWISE:
            alone = rate(program(name, devices=1)).flops
        else:  # Until it is compiled, a lone trial's step is not divided.
            alone = shared.lowered_step.cost_analysis()["flops"]
        figures[name] = measure(shared, alone)
    alone = rate(program("thermalnet", devices=1, optimizer="muon")).flops
    for trials in (2, 3, 8):
        stack = program("thermalnet", trials, optimizer="muon")
        figures[f"stack of {trials}"] = measure(stack, alone)
    figures["shared out"] = {"flops": shared_squares(), "gathered": 0}
    print(json.dumps(figures))
