import functools
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pvjax import ops
from pvjax.data.config import DataConfig
from pvjax.data.dataset import prepare
from pvjax.models.build import build, options_of, runtime_hyperparameters, static_part
from pvjax.models.cost import cost
from pvjax.models.ctfnet import CTFNet
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Model
from pvjax.train.step import Step

UNOPTIMISED = {"xla_backend_optimization_level": 0}
SMALL = {"width": 8, "patch": 4, "stem": 8, "stem_stride": 2, "stages": [[[8, 1]]] * 4}
IMAGES = np.random.default_rng(0).normal(size=(2, 40, 24, 1)).astype("f")


def random_variables(module):
    rng, shapes = np.random.default_rng(1), jax.eval_shape(module.init, jax.random.key(0), IMAGES)
    return jax.tree.map(lambda leaf: rng.normal(0, 0.2, leaf.shape).astype("f"), shapes)


def test_the_base_size_is_the_papers():
    params, gmacs = cost(build("ctfnet_base", 6), (224, 224, 3))
    assert params == pytest.approx(125.59e6, rel=0.005)
    assert gmacs == pytest.approx(32.19, rel=0.04)


VARIANT = {"block": "classic", "cbam": True, "learn_ratios": True}


@pytest.mark.parametrize("options", [{}, pytest.param(VARIANT, marks=pytest.mark.slow)])
def test_the_tuned_path_is_the_stock_function(options):
    module = build("ctfnet_tiny", 4, options)
    variables = random_variables(module)

    def loss(params):
        logits, _ = module.apply(variables | {"params": params}, IMAGES, True, mutable=True)
        return jax.nn.log_softmax(logits)[:, 0].sum()

    tuned = jax.jit(jax.value_and_grad(loss))(variables["params"])
    with ops.stock():
        stock = jax.jit(jax.value_and_grad(loss))(variables["params"])
    for ours, theirs in zip(jax.tree.leaves(tuned), jax.tree.leaves(stock), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4, rtol=1e-3)
    assert np.abs(tuned[1].get("ratio_offsets", 1)).min() > 0


def test_ratios_are_run_time_values_that_scale_the_guide():
    off, on = (build("ctfnet_tiny", 4, {"ratios": [ratio, 0, 0, 0]}) for ratio in (0, 1))
    assert static_part(off) == static_part(on)
    variables = random_variables(off)

    @jax.jit
    def first_map(ratios):
        _, collections = off.clone(ratios=ratios).apply(variables, IMAGES, mutable="intermediates")
        return collections["intermediates"]["map1"][0]

    none, half, whole = (first_map(np.float32([r, 0, 0, 0])) for r in (0, 0.5, 1))
    assert np.abs(whole - none).mean() > 0.1
    np.testing.assert_allclose(half, (none + whole) / 2, atol=1e-4)


def test_the_ratios_are_a_field_and_the_parameters_are_enough_to_apply_it():
    module = build("ctfnet_tiny", 4, SMALL)
    params = random_variables(module)["params"]
    stored = {"params": params, "knobs": runtime_hyperparameters(module)}  # As in a model file.
    with ops.stock():
        guided = jax.jit(module.apply)({"params": params}, IMAGES)
        unguided = jax.jit(module.clone(ratios=(0, 0, 0, 0)).apply)(stored, IMAGES)
    assert np.abs(guided - unguided).max() > 1e-2


class ReadsTheField(CTFNet):
    @nn.compact
    def __call__(self, images, train=False):
        return self.ratios[0] * nn.Dense(self.classes)(images.mean((1, 2)))


class BranchesOnTheField(CTFNet):
    @nn.compact
    def __call__(self, images, train=False):
        logits = nn.Dense(self.classes)(images.mean((1, 2)))
        return self.ratios[0] * logits if self.ratios[0] else 0 * logits


class ReadsTheCollection(nn.Module):
    knobs: ClassVar = ("ratios",)
    classes: int = 2
    ratios: tuple[float, ...] = (1, 1, 1, 1)

    @nn.compact
    def __call__(self, images, train=False):
        ratios = self.variable("knobs", "ratios", jnp.array, self.ratios, "f").value
        return ratios[0] * nn.Dense(self.classes)(images.mean((1, 2)))


class Wraps(nn.Module):
    knobs: ClassVar = ("ratios",)
    classes: int = 2
    ratios: tuple[float, ...] = (1, 1, 1, 1)

    @nn.compact
    def __call__(self, images, train=False):
        return build("ctfnet_tiny", self.classes, SMALL).clone(parent=self, ratios=self.ratios)(
            images
        )


@pytest.mark.parametrize(
    ("kind", "compilations"),
    [(ReadsTheField, 1), (ReadsTheCollection, 1), (Wraps, 1), (BranchesOnTheField, 2)],
)
def test_a_users_model_computes_with_the_trials_ratios(kind, compilations):
    modules = [kind(classes=2, ratios=(ratio, 0.0, 0.0, 0.0)) for ratio in (0.5, 3.0)]
    weights = random_variables(modules[0])["params"]
    pixels = {"mean": np.float32([0]), "std": np.float32([1])}

    @functools.partial(jax.jit, static_argnums=0)
    def as_a_sweep_runs_it(model, variables):
        traced.append(model)
        return model.apply(variables, IMAGES, np.float32)

    traced, logits = [], []
    for module in modules:
        variables = {"params": weights, "pixels": pixels, "knobs": runtime_hyperparameters(module)}
        with ops.stock():
            logits.append(as_a_sweep_runs_it(Model(static_part(module), (40, 24, 1)), variables))
            wanted = jax.jit(module.apply)({"params": weights, "knobs": variables["knobs"]}, IMAGES)
        np.testing.assert_allclose(logits[-1], wanted, atol=1e-5)
    assert np.abs(logits[0] - logits[1]).max() > 1e-3
    assert len(traced) == compilations


def test_it_runs_under_pmap():
    module = build("ctfnet_tiny", 4)
    variables = random_variables(module)
    spread = jax.pmap(module.apply, in_axes=(None, 0))(variables, IMAGES[None])
    np.testing.assert_allclose(spread[0], jax.jit(module.apply)(variables, IMAGES), atol=1e-5)


def test_stored_options_rebuild_every_model():
    from pvjax.models.table import MODELS

    for name, (module, _) in MODELS.items():
        assert build(name, module.classes, options_of(module)) == module


def test_it_learns_and_only_the_control_leaves_the_vit_untrained(stripes):
    module, data = build("ctfnet_tiny", 3, SMALL), prepare(DataConfig(source=str(stripes)))
    pure = Step(Model(module, (16, 16, 1)), ClassObjective(), TrainConfig(weight_decay=0))
    rng = np.random.default_rng(0)
    unseen, *batches = np.arange(0, 90, 3), *rng.choice(np.flatnonzero(np.arange(90) % 3), (60, 16))

    def initial(path, leaf):
        random = rng.normal(0, np.prod(leaf.shape[:-1]) ** -0.5, leaf.shape)
        return np.float32(random if leaf.ndim > 1 else np.full(leaf.shape, path[-1].key != "bias"))

    with ops.stock():  # Compiles in a fraction of the time.
        fresh = jax.tree.map_with_path(initial, pure.model.shapes())
        fresh["pixels"] = {"mean": np.float32([0.4]), "std": np.float32([0.25])}
        step, trained = jax.jit(pure, compiler_options=UNOPTIMISED), {}
        for ratio, steps in ((0, 2), (1, 60)):
            state = pure.start(fresh | {"knobs": {"ratios": np.float32([ratio] * 4)}}, 0)
            for i in batches[:steps]:
                batch = {"image": data.images(i), "label": data.labels[i], "weight": np.ones(16)}
                state, _ = step(state, batch, {"learning_rate": 5e-3})
            trained[ratio] = state.variables
        logits = jax.jit(pure.predict, compiler_options=UNOPTIMISED)(
            trained[1], data.images(unseen)
        )
    assert np.mean(logits.argmax(1) == data.labels[unseen]) > 0.85
    control, guided = (trained[ratio]["params"]["block3"]["norm2"]["bias"] for ratio in (0, 1))
    assert not control.any() and guided.all()


def test_without_the_cnn_the_logits_come_from_the_guides_alone():
    module = build("ctfnet_tiny", 4, {"cnn": False})
    variables = random_variables(module)
    assert not [name for name in variables["params"] if name.startswith(("stem", "stage"))]
    logits = jax.jit(lambda r: module.clone(ratios=r).apply(variables, IMAGES))
    np.testing.assert_array_equal(*logits(np.zeros(4, "f")))
    assert np.abs(np.subtract(*logits(np.ones(4, "f")))).max() > 1e-3
