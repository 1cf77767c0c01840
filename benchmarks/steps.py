"""Run one model's training step and inference for `compare.py`, on one side of the comparison.

The sides are pvjax, stock Flax, eager PyTorch and `torch.compile`.
Every side gets the same weights and uint8 batch, float32 and SGD with momentum. `compare.py` gives
each a process of its own, with the same allocator settings.
"""

import math
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops, runtime
from pvjax.data.augment import AugmentConfig
from pvjax.models.build import build, runtime_hyperparameters
from pvjax.ops.cpu import process
from pvjax.tasks.classify.network import batch_size_for
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Model
from pvjax.train.step import Step

CLASSES = 6
LEARNING_RATE = 1e-4
TURN_SECONDS = 0.5


class Case(NamedTuple):
    """A model's image shape, batch size and options."""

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


def inputs(name: str, size: int | None = None, dtype: str = "float32") -> tuple[Step, dict, dict]:
    """Return a model's step, random weights at which every layer matters, and a batch.

    Args:
        name: A key of `CASES`.
        size: The images in the batch. By default, as many as that case has.
        dtype: The type of the step's activations.
    """
    shape, usual_size, options = CASES[name]
    size = size or usual_size
    train = TrainConfig(batch_size=size, optimizer="sgd", weight_decay=0, dtype=dtype)
    objective = ClassObjective(augmentation=AugmentConfig(mirror=False))
    model, rng = Model(build(name, CLASSES, options), shape), np.random.default_rng(0)

    def draw(path: tuple[str, ...], leaf: Any) -> np.ndarray:
        noise = rng.standard_normal(leaf.shape, np.float32)
        if path[-1].startswith("kernel"):
            return noise * np.float32(np.prod(leaf.shape[:-1]) ** -0.5)
        # A norm's bias of 1 keeps a deep random net from magnifying rounding errors.
        near_one = path[-1] in ("scale", "var", "gamma") or path[-2:] == ("norm", "bias")
        return 0.1 * noise + (1 if near_one else 0)

    shapes = flatten_dict(model.shapes())
    variables = unflatten_dict({path: draw(path, leaf) for path, leaf in shapes.items()})
    variables["pixels"] = {"mean": np.float32([0.5]), "std": np.float32([0.25])}
    batch = {
        "image": rng.integers(0, 256, (size, *shape), np.uint8),
        "label": rng.integers(0, CLASSES, size, np.int32),
        "weight": np.ones(size, np.float32),
    }
    variables["knobs"] = runtime_hyperparameters(model.module)
    return Step(model, objective, train), variables, batch


def piece_size(variables: dict, images: np.ndarray) -> int:
    """Return how many of the images one core takes in one call, as in `pvjax predict`."""
    count, height, width, _ = images.shape
    return min(count // math.gcd(runtime.cores(), count), batch_size_for(variables, height * width))


def jax_side(pure: Step, variables: dict, batch: dict, stock: bool) -> Side:
    """Build the step and the inference with pvjax's operations, or with `stock` ones."""

    def traced(function: Callable, *arguments: Any) -> Any:
        with ops.stock() if stock else ops.traced_for("cpu"):
            return function(*arguments)

    state = jax.device_put(pure.start(variables))
    weights = jax.device_put(variables)
    update = ops.as_step(jax.jit(partial(traced, pure), donate_argnums=0))
    pieces = np.split(batch["image"], len(batch["image"]) // piece_size(variables, batch["image"]))
    predict = cache(lambda: ops.for_inference(partial(traced, pure.predict), weights, pieces[0]))
    pool = ThreadPoolExecutor(runtime.cores())

    def step() -> float:
        nonlocal state
        state, logged = update(state, jax.device_put(batch), {"learning_rate": LEARNING_RATE})
        return float(logged["loss"])

    def infer() -> np.ndarray:
        """As `pvjax predict` does it: each core takes a few of the images at a time."""
        return np.concatenate(list(pool.map(predict(), pieces)))

    return step, infer


def torch_side(
    pure: Step, variables: dict, batch: dict, compiling: bool, index: int, processes: int
) -> Side:
    """Build process `index` of PyTorch's side. Several divide the images as our threads do."""
    os.environ["TORCHINDUCTOR_FREEZING"] = "1"  # Compiled inference folds and packs its weights.
    import torch
    from twins import twin

    torch.set_num_threads(runtime.cores() // processes)
    weights = flatten_dict(variables["params"], sep="/")
    weights |= flatten_dict(variables.get("batch_stats", {}), sep="/")
    model = twin(pure.model.module, batch["image"].shape[1:], weights)
    optimizer = torch.optim.SGD(model.parameters(), LEARNING_RATE, momentum=0.9, fused=True)
    network = torch.compile(model) if compiling else model
    images = torch.from_numpy(batch["image"]).permute(0, 3, 1, 2)
    labels = torch.from_numpy(batch["label"]).long()

    def step() -> float:
        if not model.training:
            model.train()
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(network((images / 255 - 0.5) / 0.25), labels)
        loss.backward()
        optimizer.step()
        process.drop_stranded_memory()
        return loss.item()

    def infer() -> np.ndarray:
        if model.training:
            model.eval()
        with torch.no_grad():
            ours = images.tensor_split(processes)[index]
            pieces = ours.split(piece_size(variables, batch["image"])) if processes > 1 else [ours]
            return torch.cat([network((x / 255 - 0.5) / 0.25) for x in pieces]).numpy()

    return step, infer


def timed(call: Callable[[], Any], seconds: float) -> list[float]:
    """Repeat the call for at least `seconds`, and return how long each call took."""
    times: list[float] = []
    while not times or sum(times) < seconds:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return times


_calls: dict[str, Callable[[], Any]] = {}


def start(name: str, side: str, index: int, processes: int) -> dict[str, Any]:
    """Build this process's side, and return its logits, three losses and its first calls' time."""
    runtime.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    if side in ("pvjax", "stock"):
        step, infer = jax_side(*inputs(name), stock=side == "stock")
    else:
        step, infer = torch_side(*inputs(name), side == "compiled", index, processes)
    _calls.update(train=step, infer=infer)
    logits, losses = [], []
    first = timed(lambda: logits.append(infer()), 0)
    if processes == 1:
        first += timed(lambda: losses.append(step()), 0)
        losses += [step(), step()]
    return {"logits": logits[0], "losses": losses, "first_seconds": sum(first)}


def turn(phase: str) -> list[float]:
    """Time this process's "train" or "infer" call for one turn."""
    return timed(_calls[phase], TURN_SECONDS)


def peak_memory_gb() -> float:
    """Return Linux's high-water mark, as `getrusage` would count the parent's memory too."""
    [kibibytes] = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024e-9
