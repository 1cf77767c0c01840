"""Time one model's training step and inference on one side, and print the figures as JSON.

    python benchmarks/steps.py MODEL pvjax|stock|eager|compiled

Every side gets the same weights and uint8 batch, float32 and SGD with momentum, and runs in a
process of its own with the same allocator settings.
"""

import contextlib
import json
import math
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops, runtime
from pvjax.config import TrainConfig
from pvjax.data.augment import AugmentConfig
from pvjax.models.build import build, knobs
from pvjax.tasks.class_objective import ClassObjective
from pvjax.train.program import variable_shapes
from pvjax.train.step import Recipe

CLASSES, RATE, SECONDS = 6, 1e-4, 2.0


class Case(NamedTuple):
    shape: tuple[int, int, int]
    batch: int
    options: dict[str, Any] = {}


CASES = {
    "ctfnet_tiny": Case((64, 64, 1), 32),
    "respnet_g_small": Case((40, 24, 1), 64),
    "efficientnet_b0_cbam": Case((224, 224, 3), 8, {"dropout": 0, "drop_path": 0}),
    "resnet18": Case((224, 224, 3), 16),
    "ctfnet_base": Case((224, 224, 3), 4),
}

Side = tuple[Callable[[], float], Callable[[], np.ndarray]]
"""A step, which returns its loss, and a pass of inference, which returns the logits."""


def inputs(name: str) -> tuple[Recipe, dict, dict]:
    """Random weights at a scale that keeps every layer's part in the logits."""
    shape, size, options = CASES[name]
    train = TrainConfig(batch_size=size, optimizer="sgd", weight_decay=0)
    objective = ClassObjective(augmentation=AugmentConfig(mirror=False))
    recipe, rng = Recipe(build(name, CLASSES, options), objective, train), np.random.default_rng(0)

    def draw(path: tuple[str, ...], leaf: Any) -> np.ndarray:
        noise = rng.standard_normal(leaf.shape, np.float32)
        if path[-1].startswith("kernel"):
            return noise * np.float32(np.prod(leaf.shape[:-1]) ** -0.5)
        # A norm's bias of 1 keeps a deep random net from magnifying rounding errors.
        near_one = path[-1] in ("scale", "var", "gamma") or path[-2:] == ("norm", "bias")
        return 0.1 * noise + near_one

    shapes = flatten_dict(variable_shapes(recipe, shape))
    variables = unflatten_dict({path: draw(path, leaf) for path, leaf in shapes.items()})
    variables["pixels"] = {"mean": np.float32([0.5]), "std": np.float32([0.25])}
    batch = {
        "image": rng.integers(0, 256, (size, *shape), np.uint8),
        "label": rng.integers(0, CLASSES, size, np.int32),
        "weight": np.ones(size, np.float32),
    }
    return recipe, variables | {"knobs": knobs(recipe.module)}, batch


def jax_side(recipe: Recipe, variables: dict, batch: dict) -> Side:
    state, total = jax.device_put(recipe.start(variables, 0)), 0.0
    update, predict = jax.jit(recipe.step, donate_argnums=0), jax.jit(recipe.predict)
    pool = ThreadPoolExecutor(runtime.cores())

    def step() -> float:
        nonlocal state, total
        state, before = update(state, batch, RATE), total
        total = float(state.loss)
        return total - before

    def infer() -> np.ndarray:
        """As `pvjax predict` does it: each core takes a part of the images."""
        parts = np.split(batch["image"], math.gcd(runtime.cores(), len(batch["image"])))
        return np.concatenate(list(pool.map(lambda x: predict(state.variables, x), parts)))

    return step, infer


def torch_side(recipe: Recipe, variables: dict, batch: dict, compiled: bool) -> Side:
    import torch
    from twins import twin

    torch.set_num_threads(runtime.cores())
    weights = flatten_dict(variables["params"], sep="/")
    weights |= flatten_dict(variables.get("batch_stats", {}), sep="/")
    model = twin(recipe.module, batch["image"].shape[1:], weights)
    optimizer = torch.optim.SGD(model.parameters(), RATE, momentum=0.9, fused=True)
    network = torch.compile(model) if compiled else model
    images = torch.from_numpy(batch["image"]).permute(0, 3, 1, 2)
    labels = torch.from_numpy(batch["label"]).long()

    def step() -> float:
        if not model.training:
            model.train()
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(network((images / 255 - 0.5) / 0.25), labels)
        loss.backward()
        optimizer.step()
        return loss.item()

    def infer() -> np.ndarray:
        if model.training:
            model.eval()
        with torch.no_grad():
            return network((images / 255 - 0.5) / 0.25).numpy()

    return step, infer


def timed(call: Callable[[], Any]) -> tuple[list[Any], float, float]:
    """The first three results, what the first call took beyond the others, and their median."""
    results, seconds = [], []
    while len(seconds) < 4 or sum(seconds[1:]) < SECONDS:
        began = time.perf_counter()
        results.append(call())
        seconds.append(time.perf_counter() - began)
    median = statistics.median(seconds[1:])
    return results[:3], max(0.0, seconds[0] - median), median


def measure(name: str, side: str) -> dict[str, Any]:
    runtime.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    with ops.stock() if side == "stock" else contextlib.nullcontext():
        if side in ("pvjax", "stock"):
            step, infer = jax_side(*inputs(name))
        else:
            step, infer = torch_side(*inputs(name), compiled=side == "compiled")
        logits, infer_compile, infer_seconds = timed(infer)
        losses, train_compile, train_seconds = timed(step)
    return {
        "train_images_per_second": CASES[name].batch / train_seconds,
        "infer_images_per_second": CASES[name].batch / infer_seconds,
        "compile_seconds": infer_compile + train_compile,
        "peak_memory_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "logits": logits[0].tolist(),
        "losses": losses,
    }


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
