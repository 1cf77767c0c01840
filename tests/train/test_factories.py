"""Optax's optimizers behave as their own documentation says, or are refused."""

from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest

from pvjax.errors import InputError
from pvjax.tasks.config import TrainConfig, TrialConfig
from pvjax.train import factories
from pvjax.train.doubts import training_doubts
from pvjax.train.kernels import Kernel
from pvjax.train.optimizer import check_optimizer, optimizer

RNG = np.random.default_rng(0)
PARAMS = {"w": RNG.random((3, 2), "f"), "b": RNG.random(2, "f")}
KERNELS = {"w": Kernel((0,), (1,), 2)}
MASK = {"w": True, "b": False}


def trained(made):
    """The parameters after eight steps down a bowl."""

    def step(carry, _):
        params, state = carry
        value, gradients = jax.value_and_grad(lambda p: optax.tree.norm(p, squared=True))(params)
        updates, state = made.update(gradients, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (PARAMS, made.init(PARAMS)), length=8)[0][0]


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("optax.contrib:prodigy", {"weight_decay_mask": MASK}),
        ("optax.contrib:dog", {"mask": MASK}),
        ("optax.contrib:schedule_free_sgd", {}),
        ("optax:lars", {"weight_decay_mask": MASK}),
    ],
)
def test_an_optimizer_with_its_own_step_size_scales_the_decay_itself(name, mask):
    peer = factories.find(name)(learning_rate=1.0, weight_decay=0.1, **mask)

    @jax.jit
    def both(settings):
        config = TrainConfig(optimizer=name).model_copy(update=settings)
        return trained(optimizer(config, KERNELS)), trained(optax.with_extra_args_support(peer))

    ours, expected = both({"learning_rate": 1.0, "weight_decay": 0.1})
    for path in PARAMS:
        np.testing.assert_allclose(ours[path], expected[path], atol=1e-6)


@pytest.mark.parametrize("name", factories.APPLY_THEIR_OWN_DECAY)
def test_they_all_take_a_traced_decay_and_store_the_arrays_of_earlier_releases(name):
    name = f"optax:{name}" if hasattr(optax, name) else f"optax.contrib:{name}"

    def state_after_a_step(decay):
        config = TrainConfig(optimizer=name).model_copy(update={"weight_decay": decay})
        made = optimizer(config, KERNELS)
        return made.update(PARAMS, made.init(PARAMS), PARAMS, value=1.0)[1]

    def names(state):
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]

    released = optax.chain(optax.identity(), factories.find(name)(1.0, weight_decay=0.0))
    stored = names(jax.eval_shape(released.init, PARAMS))
    assert names(jax.eval_shape(state_after_a_step, 0.1)) == stored


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer_options": {"warmup_steps": 1.66}}, "warmup_steps is 1.66.*whole number"),
        ({"layer_decay": 0.8}, "train.layer_decay does not work"),
    ],
)
def test_settings_that_an_optimizer_cannot_follow_are_refused(settings, message):
    name = "optax.contrib:schedule_free_adamw"
    check_optimizer(TrainConfig(optimizer=name, optimizer_options={"warmup_steps": 2, "b1": 0.5}))
    with pytest.raises(InputError, match=message):
        check_optimizer(TrainConfig(optimizer=name, **settings))


def test_an_optimizer_that_needs_a_gradient_for_each_example_is_refused():
    options = {"l2_norm_clip": 1.0, "noise_multiplier": 0.1, "key": 0}
    made = optimizer(TrainConfig(optimizer="optax.contrib:dpsgd", optimizer_options=options), {})
    params = {"w": PARAMS["w"]}
    with pytest.raises(InputError, match="a gradient for each example"):
        jax.eval_shape(lambda: made.update(params, made.init(params), params))


FREE = {"optimizer": "optax.contrib:schedule_free_sgd", "weight_decay": 0, "schedule": "constant"}
LION = {"optimizer": "optax:lion"}


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"ema": 0.94, "patience": 8}, None),
        ({"ema": 0.95}, "train.ema is never reached in 160 steps"),
        ({"patience": 9}, "train.patience cannot end"),
        ({"patience": 5, "warmup": 0.5}, "train.patience cannot end"),
        (FREE, None),
        (FREE | {"schedule": "cosine"}, "train.schedule"),
        (FREE | {"weight_decay": 0.1}, "every parameter"),
        (LION, None),
        (LION | {"momentum": 0.5}, "train.momentum has no effect"),
        (LION | {"learning_rate": 1}, "finds its own step size"),
        (LION | {"weight_decay": 0.3, "optimizer_options": {"weight_decay": 1}}, "has no effect"),
        ({"optimizer": "optax.contrib:prodigy", "learning_rate": 1, "weight_decay": 0.1}, None),
    ],
)
def test_a_setting_that_will_not_do_what_it_says_draws_one_warning(settings, warning):
    config = TrialConfig(train=TrainConfig(epochs=10, **settings))
    task = SimpleNamespace(config=config, steps_per_epoch=16, steps=lambda: 160)
    task.preprocessing = SimpleNamespace(channels=3)
    messages = training_doubts(task)
    assert [warning in message for message in messages] == ([True] if warning else [])
