"""Train the network of `pvjax modules` on rendered plants, and write its weights.

python benchmarks/train_module_finder.py pvjax/field/modules/finder.safetensors
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np
import optax
from flax.traverse_util import flatten_dict, unflatten_dict
from safetensors.numpy import load_file, save_file

from pvjax import runtime
from pvjax.data.synthetic.plants import render
from pvjax.field.modules.network import INSET, SHORT_SIDES, ModuleNet, contrasts

SIZE, BATCH, FRESH, POOL = 128, 8, 2, 1500


def example(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One scene in eight has no modules, or ones of a size that the network must pass over."""
    bare, low, high = (False, *SHORT_SIDES)
    if negative := random.random() < 1 / 8:
        bare, low, high = [(True, low, high), (False, 3, 5.5), (False, 60, 110)][random.integers(3)]
    scene = render(random, SIZE, low * (high / low) ** random.random(), bare)
    core = np.clip(scene.depth - INSET + 0.5, 0, 1)
    table = cv2.morphologyEx(np.clip(scene.depth + 0.5, 0, 1), cv2.MORPH_CLOSE, np.ones((4, 4)))
    target = cv2.resize(np.dstack([core, table]), None, fx=0.5, fy=0.5) * (not negative)
    return contrasts(scene.image), target.astype(np.float32)


def batches(random: np.random.Generator) -> Iterator[list[np.ndarray]]:
    """Rendering costs as much as a step, so a scene serves a few times, turned and mirrored."""
    pool = [example(random) for _ in range(100)]
    while True:
        pool = pool[-POOL:] + [example(random) for _ in range(FRESH)]
        batch = []
        for index in random.choice(len(pool), BATCH, replace=False):
            turns, mirror = random.integers(4), random.choice([1, -1])
            batch.append([np.rot90(each, turns)[::mirror] for each in pool[index]])
        yield [np.stack(each) for each in zip(*batch, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--start", type=Path, help="weights to continue from, at half the rate")
    parser.add_argument("--seed", type=int, default=0, help="of the scenes")
    args = parser.parse_args()
    runtime.configure()
    cv2.setNumThreads(1)
    network, stream = ModuleNet(), batches(np.random.default_rng(args.seed))
    if args.start:
        stored = {path: x.astype(np.float32) for path, x in load_file(args.start).items()}
        variables = unflatten_dict(stored, sep="/")
    else:
        variables = jax.jit(network.init)(jax.random.key(0), np.zeros((1, 32, 32, 2), np.float32))
    peak = 4e-3 if args.start else 8e-3
    rate = optax.linear_onecycle_schedule(args.steps, peak, 0.03, 0.97, 25, 100)
    kernels = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)
    optimizer = optax.contrib.muon(
        rate,
        weight_decay=0.03,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(
            lambda value: kernels if value.ndim == 4 and value.shape[3] > 2 else None, params
        ),
    )

    @jax.jit
    def step(variables: Any, state: Any, images: jax.Array, targets: jax.Array) -> Any:
        def objective(params: Any) -> tuple[jax.Array, Any]:
            logits, updated = network.apply(
                variables | {"params": params}, images, True, mutable=["batch_stats"]
            )
            losses = optax.sigmoid_binary_cross_entropy(logits, targets)
            return (losses * np.array([1, 0.3], np.float32)).sum(-1).mean(), updated

        (loss, updated), gradients = jax.value_and_grad(objective, has_aux=True)(
            variables["params"]
        )
        updates, state = optimizer.update(gradients, state, variables["params"])
        return {"params": optax.apply_updates(variables["params"], updates), **updated}, state, loss

    state, losses = jax.jit(optimizer.init)(variables["params"]), []
    for number in range(1, args.steps + 1):
        variables, state, loss = step(variables, state, *next(stream))
        losses.append(float(loss))
        if number % 100 == 0 or number == args.steps:
            print(f"{number} {np.mean(losses[-100:]):.4f} {time.process_time():.0f} s", flush=True)
            flat = flatten_dict(variables, sep="/")
            save_file({path: np.asarray(x, np.float16) for path, x in flat.items()}, args.out)


if __name__ == "__main__":
    main()
