"""Train the network of `pvjax modules` on synthetic plants, and write its weights.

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

IMAGE_SIDE = 128
BATCH_SIZE = 8
NEW_SCENES_PER_STEP = 1
POOL_SIZE = 1500
SCENE_KINDS = {
    "modules": (0.82, SHORT_SIDES),
    "ground": (0.06, SHORT_SIDES),
    "too small": (0.09, (2.5, 5.5)),
    "too large": (0.03, (60, 110)),
}
"""Each kind's fraction of the scenes, and the range of its modules' widths in pixels."""
LOSS_WEIGHTS = np.array([1, 0.6], np.float32)
"""The weights of the core mask and the table mask."""


def render_example(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Render one scene, and return the network's input [H, W, 2] and target [H/2, W/2, 2]."""
    kind = random.choice(list(SCENE_KINDS), p=[fraction for fraction, _ in SCENE_KINDS.values()])
    low, high = SCENE_KINDS[kind][1]
    module_width = low * (high / low) ** random.random()
    scene = render(random, IMAGE_SIDE, module_width, empty=kind == "ground")

    # `depth` is each pixel's distance inside its module. Closing the seams gives the tables.
    core = np.clip(scene.depth - INSET + 0.5, 0, 1)
    table = cv2.morphologyEx(np.clip(scene.depth + 0.5, 0, 1), cv2.MORPH_CLOSE, np.ones((4, 4)))

    # Modules that are too small to outline are still panels, in which hot spots are looked for.
    core *= kind == "modules"
    table *= kind != "too large"
    target = cv2.resize(np.dstack([core, table]), None, fx=0.5, fy=0.5).astype(np.float32)
    return contrasts(scene.image), target


def batches(random: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield inputs and targets without end.

    Rendering costs as much as training, so each scene is used several times, rotated and mirrored.
    """
    pool = [render_example(random) for _ in range(400)]
    while True:
        pool = pool[-POOL_SIZE:] + [render_example(random) for _ in range(NEW_SCENES_PER_STEP)]
        inputs, targets = [], []
        for index in random.choice(len(pool), BATCH_SIZE, replace=False):
            quarter_turns, direction = random.integers(4), random.choice([1, -1])
            image, target = pool[index]
            inputs.append(np.rot90(image, quarter_turns)[::direction])
            targets.append(np.rot90(target, quarter_turns)[::direction])
        yield np.stack(inputs), np.stack(targets)


def build_optimizer(steps: int, peak_learning_rate: float) -> optax.GradientTransformation:
    """Use Muon for the convolution kernels, and its Adam for the head and all other parameters."""
    schedule = optax.linear_onecycle_schedule(steps, peak_learning_rate, 0.03, 0.97, 25, 100)
    kernel_axes = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)

    def muon_axes(parameter: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        return kernel_axes if parameter.ndim == 4 and parameter.shape[3] > 2 else None

    return optax.contrib.muon(
        schedule,
        weight_decay=0.03,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(muon_axes, params),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--start", type=Path, help="weights to resume, at half the learning rate")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the scenes")
    args = parser.parse_args()
    runtime.configure()
    cv2.setNumThreads(1)

    network = ModuleNet()
    if args.start:
        stored = {path: value.astype(np.float32) for path, value in load_file(args.start).items()}
        variables = unflatten_dict(stored, sep="/")
    else:
        variables = jax.jit(network.init)(jax.random.key(0), np.zeros((1, 32, 32, 2), np.float32))
    optimizer = build_optimizer(args.steps, 4e-3 if args.start else 8e-3)

    @jax.jit
    def train_step(variables: Any, state: Any, inputs: jax.Array, targets: jax.Array) -> Any:
        def loss_of(params: Any) -> tuple[jax.Array, Any]:
            logits, batch_stats = network.apply(
                variables | {"params": params}, inputs, True, mutable=["batch_stats"]
            )
            losses = optax.sigmoid_binary_cross_entropy(logits, targets)
            return (losses * LOSS_WEIGHTS).sum(-1).mean(), batch_stats

        params = variables["params"]
        (loss, batch_stats), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
        updates, state = optimizer.update(gradients, state, params)
        return {"params": optax.apply_updates(params, updates), **batch_stats}, state, loss

    state = jax.jit(optimizer.init)(variables["params"])
    stream = batches(np.random.default_rng(args.seed))
    losses = []
    for step in range(1, args.steps + 1):
        variables, state, loss = train_step(variables, state, *next(stream))
        losses.append(float(loss))
        if step % 100 == 0 or step == args.steps:
            print(f"{step} {np.mean(losses[-100:]):.4f} {time.process_time():.0f} s", flush=True)
            weights = flatten_dict(variables, sep="/")
            save_file({path: np.asarray(x, np.float16) for path, x in weights.items()}, args.out)


if __name__ == "__main__":
    main()
