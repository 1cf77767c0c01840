import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax.traverse_util import flatten_dict
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from pvjax import ops
from pvjax.data.augment import AugmentConfig
from pvjax.layers.basic import Dense
from pvjax.models.build import build
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.config import TrainConfig
from pvjax.tasks.network import Model
from pvjax.train.mesh import Partitioner
from pvjax.train.optimizer import learning_rate
from pvjax.train.step import Step


class Linear(nn.Module):
    @nn.compact
    def __call__(self, images, train=False):
        return Dense(3, name="head")(images.reshape(len(images), -1))


def setting(module, shape, n=8, smoothing=0.0, remat=False, **train):
    objective = ClassObjective(smoothing=smoothing, augmentation=AugmentConfig(mirror=False))
    pure = Step(Model(module, shape), objective, TrainConfig(batch_size=n, **train), remat=remat)
    rng = np.random.default_rng(0)
    variables = jax.tree.map(
        lambda leaf: rng.normal(0, 0.1, leaf.shape).astype("f"), pure.model.shapes()
    )
    variables["pixels"] = {"mean": np.zeros(shape[2], "f"), "std": np.ones(shape[2], "f")}
    batch = {
        "image": rng.integers(0, 256, (n, *shape), np.uint8),
        "label": rng.integers(0, 3, n),
        "weight": rng.uniform(0.5, 2, n).astype("f"),
    }
    return pure, pure.start(variables, 0), batch


@pytest.mark.parametrize("accumulate", [1, 4])
@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_steps_follow_the_equations(optimizer, accumulate):
    options = {"optimizer": optimizer, "accumulate": accumulate, "weight_decay": 0.1, "ema": 0.15}
    pure, state, batch = setting(Linear(), (2, 2, 1), smoothing=0.3, **options)
    head = state.variables["params"]["head"]
    w = average = np.vstack([head["kernel"], head["bias"]]).astype(float)
    x = np.c_[batch["image"].reshape(8, -1) / 255, np.ones(8)]
    targets = 0.7 * np.eye(3)[batch["label"]] + 0.1
    m = v = 0
    for t in range(1, 4):
        state, logged = jax.jit(pure)(state, batch, {"learning_rate": 0.05})
        g = x.T @ (batch["weight"][:, None] * (softmax(x @ w, 1) - targets)) / 8
        loss = -np.mean(batch["weight"] * (targets * np.log(softmax(x @ w, 1))).sum(1))
        assert logged == pytest.approx({"loss": loss, "gradient_norm": np.linalg.norm(g)}, 1e-4)
        decay = 0.1 * w * np.c_[[1, 1, 1, 1, 0]]
        if optimizer == "sgd":
            m = d = 0.9 * m + g + decay
        else:
            m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
            d = m / (1 - 0.9**t) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8) + decay
        w = w - 0.05 * d
        average = w + min(0.15, t / (9 + t)) * (average - w)
    np.testing.assert_allclose(state.variables["params"]["head"]["kernel"], w[:4], atol=1e-5)
    np.testing.assert_allclose(state.averaged["params"]["head"]["bias"], average[4], atol=1e-5)


class Misnamed(nn.Module):
    @nn.compact
    def __call__(self, images, train=False):
        x = images.reshape(len(images), 2, 2) + self.param(
            "table_kernel", nn.initializers.zeros, (2, 2)
        )
        return x.reshape(len(x), 4) @ self.param("w", nn.initializers.zeros, (4, 3))


def test_a_users_parameter_decays_by_what_it_does_and_not_by_its_name():
    pure, state, batch = setting(Misnamed(), (2, 2, 1), optimizer="sgd")
    batch["weight"] *= 0  # Without a gradient, only the decay moves a parameter.
    after, _ = jax.jit(pure)(state, batch, {"learning_rate": 0.5, "weight_decay": 1.0})
    old, new = state.variables["params"], after.variables["params"]
    np.testing.assert_allclose(new["w"], old["w"] / 2)
    np.testing.assert_array_equal(new["table_kernel"], old["table_kernel"])


@pytest.mark.parametrize("ema", [0, 1e-9])
def test_a_schedule_free_optimizer_predicts_with_its_average(ema):
    options = {"optimizer": "optax.contrib:schedule_free_sgd", "ema": ema}
    pure, state, batch = setting(Linear(), (2, 2, 1), **options)
    for _ in range(3):
        state, _ = jax.jit(pure)(state, batch, {"learning_rate": 0.5})
    trained = flatten_dict(state.variables["params"], sep="/")
    expected = optax.contrib.schedule_free_eval_params(state.optimizer[1], trained)
    assert np.abs(expected["head/bias"] - trained["head/bias"]).max() > 1e-3

    stack = jax.tree.map(lambda x: np.stack([x, x]), state)
    for path, found in flatten_dict(stack.for_prediction()["params"], sep="/").items():
        np.testing.assert_allclose(found[1], expected[path], atol=1e-6)


@given(st.sampled_from(["constant", "cosine", "linear"]), st.floats(0, 0.99), st.integers(1, 99))
def test_the_rate_rises_to_its_peak_and_never_rises_again(schedule, warmup, steps):
    config = TrainConfig(schedule=schedule, warmup=warmup, learning_rate=0.5)
    rates = np.array([learning_rate(config, step, steps) for step in range(steps)])
    assert rates.max() == pytest.approx(0.5) and rates.min() > 0
    assert (np.diff(rates[rates.argmax() :]) <= 1e-12).all()


SMALL = build("resnet18_small", 3)


def test_remat_recomputes_and_changes_no_result():
    results = []
    for remat in (False, True):
        pure, state, batch = setting(SMALL, (16, 16, 1), remat=remat, optimizer="sgd")
        with ops.stock():
            lowered = jax.jit(pure).lower(state, batch, {"learning_rate": 0.1})
        convolutions = lowered.as_text().count("stablehlo.convolution")
        results.append(
            (convolutions, lowered.compile()(state, batch, {"learning_rate": 0.1})[0].variables)
        )
    assert results[1][0] > results[0][0]
    for plain, recomputed in zip(*(jax.tree.leaves(r[1]) for r in results), strict=True):
        np.testing.assert_allclose(plain, recomputed, atol=1e-5)


def test_bfloat16_computes_narrow_and_stores_wide():
    module, losses = build("thermalnet", 3, {"stem": 8, "widths": [8], "blocks": 0}), []
    for dtype in ("float32", "bfloat16"):
        pure, state, batch = setting(module, (16, 16, 1), dtype=dtype)
        state, _ = jax.jit(pure)(state, batch, {"learning_rate": 0.1})
        assert {leaf.dtype for leaf in jax.tree.leaves(state.variables)} == {jnp.dtype("float32")}
        losses.append(float(state.loss))
    assert losses[0] != losses[1] == pytest.approx(losses[0], rel=0.02)


def test_respnet_learns_where_a_hot_spot_is_and_trains_every_branch():
    module = build("respnet_g_small", 3, {"blocks": [1, 1], "width": 2})
    pure, state, batch = setting(module, (8, 4, 1), n=12, weight_decay=0)
    batch["image"] //= 4
    batch["image"][np.arange(12), 3 * batch["label"]] = 255
    before, losses = flatten_dict(state.variables["params"]), [0.0]
    with ops.stock():  # It compiles faster.
        step = jax.jit(pure).lower(state, batch, {"learning_rate": 0.05}).compile()
    for _ in range(40):
        state, _ = step(state, batch, {"learning_rate": 0.05})
        losses.append(float(state.loss))
    assert np.diff(losses)[0] > 0.5 > 0.05 > np.diff(losses)[-1]
    after = flatten_dict(state.variables["params"])
    assert [path for path in before if np.array_equal(before[path], after[path])] == []


def test_sharded_state_is_split_along_its_longest_axis():
    partitioner = Partitioner(1, 8, tuple(jax.devices()), shard_state=True)
    assert partitioner.of_state(np.zeros((1, 3, 3, 64, 32))).spec == jax.P(
        "trial", None, None, "data"
    )
    assert partitioner.of_state(np.zeros((1, 32))).spec == jax.P("trial")


@pytest.mark.slow
def test_the_papers_ctfnet_takes_real_steps():
    pure, state, batch = setting(build("ctfnet_base", 3), (224, 224, 3), n=2, optimizer="sgd")
    fresh = jax.jit(pure.model.module.init)(jax.random.key(0), np.zeros((1, 224, 224, 3), "f"))
    state, step = pure.start(state.variables | fresh, 0), jax.jit(pure, donate_argnums=0)
    totals = [0.0]
    for _ in range(4):
        state, _ = step(state, batch, {"learning_rate": 1e-4})
        totals.append(float(state.loss))
    assert np.diff(totals)[-1] < np.diff(totals)[0]
