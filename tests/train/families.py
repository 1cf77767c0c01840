"""One model of each family, wide and shallow: depth costs time to compile, and width does not.

As a script, it compiles each one's step for a GPU, in both dtypes, and prints its memory as JSON.
"""

import json

import numpy as np

from pvjax.data.augment import AugmentConfig
from pvjax.layers.dense import Group
from pvjax.models.shufflenet import Units
from pvjax.models.table import MODELS, task_of
from pvjax.sweep.dry_run.rating import rate
from pvjax.sweep.dry_run.slices import find_slice
from pvjax.sweep.dry_run.target import absent_devices
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.network import Model
from pvjax.tasks.segment.objective import MaskObjective
from pvjax.train.feeding import Feeding
from pvjax.train.mesh import Partitioner
from pvjax.train.program import Program
from pvjax.train.step import Step


def last_stage(name):
    return {"stages": MODELS[name].module.stages[-1:]}


ONE_BLOCK = (Group(128, 1, excite=True),)
FAMILIES = {
    "convnext_tiny": {"blocks": (1, 1)},
    "ctfnet_base": {"depth": 1, "ratios": (0.5,), "stages": (ONE_BLOCK,)},
    "dinov2_s14_probe": {"blocks": (1,), "patch": 16},
    "efficientnet_b0_cbam": last_stage("efficientnet_b0_cbam"),
    "inception_v1": {"stages": (MODELS["inception_v1"].module.stages[0][:1],)},
    "mfnet": {"patch": 4, "dense_layers": 1, "three_scales": False},
    "mobilenet_v2": last_stage("mobilenet_v2"),
    "rdnet_tiny": {"stages": (ONE_BLOCK,)},
    "resnet18": {"blocks": (1,)},
    "resnet18_probe": {"stages": (1,)},
    "respnet_g": {"blocks": (1,)},
    "shufflenet_v2": {"stages": (Units(464, 2),)},
    "swin_t": {"blocks": (2,), "window": 4},
    "thermalnet": {"stem": 64, "widths": (128,), "blocks": 0},
    "u2net": {"encoder": ((2, 64, 64),) * 2, "decoder": ((2, 64, 64),), "flat_from": 1},
    "vgg11": {"blocks": (1, 1), "hidden": 64},
    "vit_b16": {"depth": 1},
    "yolov4": {"patch": 4, "blocks": (0,) * 5, "neck_units": 1},
}


OBJECTIVES = {"classify": ClassObjective, "detect": BoxObjective, "segment": MaskObjective}


def example_batch(task, shape, classes=3):
    return {"image": np.zeros((1, *shape), np.uint8)} | {
        "classify": {"label": np.zeros(1, "i"), "weight": np.zeros(1, "f")},
        "detect": {"boxes": np.zeros((1, 4, 4), "f"), "labels": np.zeros((1, 4), "i")},
        "segment": {"mask": np.zeros((1, *shape[:2], classes), bool)},
    }[task]


def program(name, devices, trials=1, feeding=Feeding(), batching="loop", **train):  # noqa: B008
    shape, task = (64, 64, 4 if name == "mfnet" else 3), task_of(name)
    objective = OBJECTIVES[task](augmentation=AugmentConfig(mirror=name == "thermalnet"))
    config = TrainConfig(**{"batch_size": 64, "optimizer": "sgd"} | train)
    model = Model(MODELS[name].module.clone(classes=3, **FAMILIES[name]), shape)
    partitioner = Partitioner(trials, config.batch_size, tuple(devices))
    step = Step(model, objective, config)
    return Program(step, example_batch(task, shape), partitioner, feeding, batching)


if __name__ == "__main__":
    gpu = absent_devices(find_slice("l4-1"))
    programs = {
        f"{n} {d}": program(n, gpu, dtype=d) for n in FAMILIES for d in ("float32", "bfloat16")
    }
    for way in ("loop", "vmap"):
        programs[way] = program("ctfnet_base", gpu, 3, Feeding(True, 100, 8), way, optimizer="muon")
    print(json.dumps({name: rate(one).memory_bytes for name, one in programs.items()}))
