"""Optimizers that `train.optimizer` names as a factory, such as `optax:lion`.

A factory is a function that takes `learning_rate` and returns an Optax transformation. Most need
nothing but our schedule and decoupled weight decay around them. This module also holds what the
others need: their own weight decay, or other weights for evaluation.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pvjax.config import plugins
from pvjax.errors import InputError
from pvjax.tasks.config import TrainConfig

SCHEDULE_FREE = ("schedule_free_adamw", "schedule_free_sgd")

APPLY_THEIR_OWN_DECAY = (
    *("adadelta", "cocob", "dadapt_adamw", "dog", "dowg", "momo", "momo_adam", "prodigy"),
    *("lamb", "lars"),
    *SCHEDULE_FREE,
)
"""The Optax factories to which `train.weight_decay` is handed as their `weight_decay`.

Their learning rate is not their step size, which they find themselves, set per layer, or apply to
a second copy of the weights. A decay of `learning_rate * weight_decay` would be out of all scale.
"""

DECAY_OPTIONS = ("weight_decay", "weight_decay_rate")
"""Setting one of these in `train.optimizer_options` replaces `train.weight_decay`."""

MASK_ARGUMENTS = ("weight_decay_mask", "mask")
"""The names under which Optax factories take the mask of the parameters that decay."""

SUSPECT_DECAY = 0.01
"""A decay by this fraction per step suggests that the learning rate is only nominal."""


def find(name: str) -> Callable:
    """Import and return the factory that a `module:function` names."""
    return plugins.function(name, "train.optimizer")


def transformations(
    config: TrainConfig, is_kernel: Callable[[Any], Any]
) -> list[optax.GradientTransformation]:
    """Return the factory's optimizer, followed by our weight decay if that applies.

    Args:
        config: The training settings. Its learning rate and weight decay may be traced arrays.
        is_kernel: The Optax mask of the parameters that decay.
    """
    factory, options = find(config.optimizer), dict(config.optimizer_options)
    arguments: dict[str, Any] = {}
    our_decay: Any = 0.0
    if _options_set_decay(config):
        pass  # The factory then decays exactly as the options say.
    elif _optax_name(factory) in APPLY_THEIR_OWN_DECAY:
        arguments["weight_decay"] = config.weight_decay
        if mask := _mask_argument(factory):
            arguments[mask] = is_kernel
    else:
        our_decay = config.weight_decay
        if "weight_decay" in inspect.signature(factory).parameters:
            arguments["weight_decay"] = 0.0  # Its default would come on top of ours.

    transformation = factory(learning_rate=config.learning_rate, **(arguments | options))
    return [
        _adapted(transformation, config.optimizer),
        optax.add_decayed_weights(-config.learning_rate * our_decay, is_kernel),
    ]


def check(config: TrainConfig) -> None:
    """Refuse settings that the factory cannot follow.

    Raises:
        InputError: An option is unknown or missing, a whole number is given as a fraction, or
            `train.layer_decay` is combined with a schedule-free optimizer.
    """
    factory = find(config.optimizer)
    plugins.check_options(
        factory, config.optimizer_options, "train.optimizer_options", ("learning_rate",)
    )
    for name, value in config.optimizer_options:
        if isinstance(value, float) and value % 1 and takes_whole_number(factory, name):
            raise InputError(
                f"train.optimizer_options.{name} is {value:g}, but {config.optimizer} takes a "
                "whole number. Give one, or a list of them."
            )
    if config.layer_decay < 1 and _optax_name(factory) in SCHEDULE_FREE:
        raise InputError(
            f"train.layer_decay does not work with {config.optimizer}, which moves its own copy "
            "of the weights at one learning rate. Leave it out, or choose another optimizer."
        )


def takes_whole_number(function: Callable, name: str) -> bool:
    """Tell whether a function annotates an argument as `int`, or as an optional `int`."""
    parameter = inspect.signature(function).parameters.get(name)
    if parameter is None:
        return False
    # An annotation may be text, and may name types that are imported only for type checkers.
    words = set(re.findall(r"\w+", inspect.formatannotation(parameter.annotation)))
    return words - {"typing", "Optional", "Union", "None", "NoneType"} == {"int"}


def doubts(config: TrainConfig) -> list[str]:
    """Return a warning for each setting that a factory does not follow as the user may expect."""
    factory, name, defaults = find(config.optimizer), config.optimizer, TrainConfig()
    messages = []

    if _options_set_decay(config):
        if config.weight_decay not in (0, defaults.weight_decay):
            messages.append(
                "train.weight_decay has no effect, because train.optimizer_options sets the "
                f"weight decay of {name}. Leave one of them out."
            )
    elif _optax_name(factory) in APPLY_THEIR_OWN_DECAY:
        if config.weight_decay and not _mask_argument(factory):
            messages.append(
                f"{name} applies train.weight_decay to every parameter, biases and norms "
                "included, because it takes no mask."
            )
    elif config.learning_rate * config.weight_decay >= SUSPECT_DECAY:
        messages.append(
            f"train.weight_decay times train.learning_rate shrinks every kernel by at least "
            f"{SUSPECT_DECAY:.0%} per step. If {name} finds its own step size, set "
            "train.weight_decay = 0 and use the optimizer's own decay."
        )

    if _optax_name(factory) in SCHEDULE_FREE and config.schedule != "constant":
        messages.append(
            f"{name} is made for a learning rate that does not decay, and train.schedule is "
            f'"{config.schedule}". Set it to "constant".'
        )
    if config.momentum != defaults.momentum:
        messages.append(
            f"train.momentum has no effect on {name}. Set the optimizer's own argument in "
            "train.optimizer_options."
        )
    return messages


def schedule_free_params(state: optax.OptState, params: dict[str, Any]) -> dict[str, Any]:
    """Return the weights at which a schedule-free optimizer must be evaluated.

    Such an optimizer takes its gradients at y = (1 − β)·z + β·x, which `params` holds, but its
    result is the average x. This is `optax.contrib.schedule_free_eval_params`, for an optimizer
    at any place in the state, and for arrays that may have a leading axis of trials.

    Returns:
        x for each parameter that a schedule-free optimizer trains, which is usually none.
    """

    def is_schedule_free(node: Any) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState)

    averages = {}
    for node in filter(is_schedule_free, jax.tree.leaves(state, is_leaf=is_schedule_free)):
        for path, z in node.z.items():
            if not isinstance(z, optax.MaskedNode):
                averages[path] = _schedule_free_average(params[path], z, node.b1)
    return averages


@jax.jit
def _schedule_free_average(y: jax.Array, z: jax.Array, beta: jax.Array) -> jax.Array:
    beta = jnp.expand_dims(beta, range(beta.ndim, y.ndim))
    return (y - (1 - beta) * z) / beta


def _options_set_decay(config: TrainConfig) -> bool:
    return any(name in DECAY_OPTIONS for name, _ in config.optimizer_options)


def _optax_name(factory: Callable) -> str | None:
    """Return the factory's name in Optax, or None if it is the user's own."""
    is_from_optax = getattr(factory, "__module__", "").startswith("optax.")
    return factory.__name__ if is_from_optax else None


def _mask_argument(factory: Callable) -> str | None:
    """Return the name under which an Optax factory takes the mask of its weight decay."""
    parameters = inspect.signature(factory).parameters
    return next((name for name in MASK_ARGUMENTS if name in parameters), None)


def _adapted(
    transformation: optax.GradientTransformation, name: str
) -> optax.GradientTransformationExtraArgs:
    """Keep an optimizer's random keys as plain arrays, for checkpoints, and check its updates."""
    inner = optax.with_extra_args_support(transformation)

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)

    def unwrap_keys(state: Any) -> Any:
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)

    def wrap_key(stored: jax.Array, original: jax.ShapeDtypeStruct) -> jax.Array:
        return jax.random.wrap_key_data(stored) if is_key(original) else stored

    def init(params: Any) -> Any:
        return unwrap_keys(inner.init(params))

    def update(gradients: Any, state: Any, params: Any = None, **extra: Any) -> tuple:
        state = jax.tree.map(wrap_key, state, jax.eval_shape(inner.init, params))
        updates, state = inner.update(gradients, state, params, **extra)
        if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, gradients):
            raise InputError(
                f"train.optimizer: {name} returns updates of other shapes than the parameters'. "
                "It may expect a gradient for each example, and gets the batch's mean. Choose "
                "another optimizer."
            )
        return updates, unwrap_keys(state)

    return optax.GradientTransformationExtraArgs(init, update)
