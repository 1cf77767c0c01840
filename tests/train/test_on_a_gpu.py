"""A real GPU computes what a CPU does. `make test-gpu` runs these, and all other runs skip them."""

import functools

import jax
import numpy as np
import pytest
from families import FAMILIES, program

from pvjax import ops
from pvjax.models.table import task_of

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs `make test-gpu`")

BATCH_SIZE = 8
LEARNING_RATES = np.float32([0.5, 1])


def step_of(family, dtype):
    return program(family, jax.devices(), batch_size=BATCH_SIZE, dtype=dtype).trial_step


def random_batch(task, shape, rng):
    corners = rng.uniform(0.05, 0.4, (BATCH_SIZE, 4, 2))
    targets = {
        "classify": {
            "label": rng.integers(0, 3, BATCH_SIZE, np.int32),
            "weight": np.ones(BATCH_SIZE, "f"),
        },
        "detect": {
            "boxes": np.float32(np.concatenate([corners, 2 * corners + 0.1], -1) * shape[0]),
            "labels": rng.integers(0, 3, (BATCH_SIZE, 4), np.int32),
        },
        "segment": {"mask": rng.random((BATCH_SIZE, *shape[:2], 3)) < 0.3},
    }
    # Images of noise alone would have the same pooled features, up to bfloat16's rounding.
    blocks = rng.integers(0, 200, (BATCH_SIZE, 2, 2, shape[2]))
    images = blocks.repeat(shape[0] // 2, 1).repeat(shape[1] // 2, 2)
    return {"image": np.uint8(images + rng.integers(0, 56, images.shape))} | targets[task]


def flat(params):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


@functools.cache
def on_the_cpu(family):
    """Two trials' states and batches, and the loss and update of each under stock operations."""
    step, rng = step_of(family, "float32"), np.random.default_rng(0)
    trials = []
    with jax.default_device(jax.devices("cpu")[0]), ops.traced_for("cpu"), ops.stock():
        fresh = jax.device_get(jax.jit(step.model.init)(jax.random.key(0)))
        fresh["pixels"] = jax.tree.map(
            lambda x: np.full(x.shape, 0.4, "f"), step.blank.variables["pixels"]
        )
        take_step = jax.jit(step)
        for seed, learning_rate in enumerate(LEARNING_RATES):
            # Noise gives a gradient to the layers behind those that start at zero.
            params = jax.tree.map(
                lambda x: x + np.float32(rng.normal(0, 0.02, x.shape)), fresh["params"]
            )
            state = step.start(fresh | {"params": params}, seed)
            batch = random_batch(task_of(family), step.model.image_shape, rng)
            inputs = state, batch, {"learning_rate": learning_rate}
            after, metrics = jax.device_get(take_step(*inputs))
            trials.append((inputs, metrics["loss"], flat(after.variables["params"]) - flat(params)))
    return trials


def on_the_gpu(family, dtype):
    """The loss and the update of each of those trials, computed as one stack."""
    inputs = [inputs for inputs, _, _ in on_the_cpu(family)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *inputs)
    options = ops.options_without_tuning()  # Tuning would take most of the test's time.
    take_step = jax.jit(jax.vmap(step_of(family, dtype)), compiler_options=options)
    with ops.vmapped_over_trials():
        after, metrics = jax.device_get(take_step(*stacked))
    for index, (before, _, _) in enumerate(inputs):
        params = jax.tree.map(lambda x, i=index: x[i], after.variables["params"])
        yield metrics["loss"][index], flat(params) - flat(before.variables["params"])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_stack_of_each_family_takes_the_cpus_step(family):
    results = on_the_cpu(family), on_the_gpu(family, "float32"), on_the_gpu(family, "bfloat16")
    for (_, loss, update), (loss32, update32), (loss16, update16) in zip(*results, strict=True):
        length = np.linalg.norm(update)

        # conftest.py turns TF32 off. Rounding still moves a few values across activations' kinks.
        assert loss32 == pytest.approx(loss, rel=1e-3)
        assert np.linalg.norm(update32 - update) < 0.02 * length

        # At random weights, bfloat16 changes the update's direction somewhat, even on a CPU.
        assert loss16 == pytest.approx(loss, rel=0.02)
        assert np.linalg.norm(update16) == pytest.approx(length, rel=0.2)
        assert update16 @ update > 0.7 * length * np.linalg.norm(update16)
