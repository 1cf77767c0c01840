"""The part of a task that runs inside the compiled step: augmentation, loss and decoding.

This module also holds the built-in losses, and checks a user's own loss and augmentation.
"""

import abc
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pvjax.config import plugins
from pvjax.data.augment import AugmentConfig, augment, recolour_bands
from pvjax.errors import InputError
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.network import Batch


def cross_entropy(logits: jax.Array, targets: jax.Array) -> jax.Array:
    """Return −Σ t·log p for each row of `[N, classes]` logits and target probabilities t."""
    return optax.softmax_cross_entropy(logits, targets)


def focal(logits: jax.Array, targets: jax.Array, gamma: float = 2.0) -> jax.Array:
    """Return the focal loss −Σ t·(1 − p)^γ·log p of Lin et al. for each row of the logits."""
    log_p = jax.nn.log_softmax(logits)
    one_minus_p = jnp.maximum(1 - jnp.exp(log_p), 1e-7)  # So the gradient is finite at p = 1.
    return -(targets * one_minus_p**gamma * log_p).sum(-1)


LOSSES: dict[str, Callable] = {"cross_entropy": cross_entropy, "focal": focal}


@dataclass(frozen=True, kw_only=True)
class Objective(abc.ABC):
    """A task's pure functions on batches of `[N, H, W, C]` images with values in [0, 1].

    Trials whose `static()` objectives are equal share their compiled code. An objective holds the
    user's functions themselves, because a notebook may give an old name to a new function.

    Attributes:
        smoothing: The label smoothing.
        augmentation: The `augment` settings.
        extra: The user's function from `augment.extra`, if there is one.
        criterion: The function that `train.loss` names.
        loss_options: Its keyword arguments.
        runtime_options: The names of those that are inputs of the compiled step.
    """

    smoothing: float = 0.0
    augmentation: AugmentConfig = field(default_factory=AugmentConfig)
    extra: Callable | None = None
    criterion: Callable = cross_entropy
    loss_options: plugins.Options = ()
    runtime_options: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: TrialConfig, **more: Any) -> Self:
        """Build a trial's objective. `more` holds the fields that a subclass adds."""
        train, extra = config.train, config.augment.extra
        criterion = _criterion(config)
        return cls(
            smoothing=train.label_smoothing,
            augmentation=config.augment,
            extra=plugins.function(extra, "augment.extra") if extra else None,
            criterion=criterion,
            loss_options=train.loss_options,
            runtime_options=_runtime_options(criterion, train.loss_options),
            **more,
        )

    def hyperparameters(self) -> dict[str, float]:
        """Return the runtime hyperparameters by name. `at` sets them without a new compile."""
        values, options = {"smoothing": self.smoothing}, dict(self.loss_options)
        for name in self.runtime_options:
            values[f"loss.{name}"] = options[name]
        return values

    def at(self, values: Mapping[str, Any]) -> Self:
        """Return a copy with other `hyperparameters`. They may be traced arrays."""
        options = tuple((name, values.get(f"loss.{name}", x)) for name, x in self.loss_options)
        smoothing = values.get("smoothing", self.smoothing)
        return replace(self, smoothing=smoothing, loss_options=options)

    def static(self) -> Self:
        """Return a copy with all `hyperparameters` at 0, by which to compare objectives."""
        return self.at(dict.fromkeys(self.hyperparameters(), 0.0))

    def augment(self, key: jax.Array, batch: Batch) -> Batch:
        """Augment a training batch: first each image by `view`, then the batch by `mix`."""
        images = self.view(key, batch["image"])
        return self.mix(jax.random.fold_in(key, 3), batch | {"image": images})

    def view(self, key: jax.Array, images: jax.Array) -> jax.Array:
        """Augment each image on its own, by `transform` and then by the user's function.

        A feature cache stores a few fixed draws of this.
        """
        images = self.transform(key, images)
        if self.extra is None:
            return images
        options = dict(self.augmentation.extra_options)
        changed = self.extra(jax.random.fold_in(key, 2), images, **options)
        return jnp.clip(changed.astype(images.dtype), 0, 1)

    def transform(self, key: jax.Array, images: jax.Array) -> jax.Array:
        """Apply the built-in augmentation to each image."""
        return augment(key, images, self.augmentation)

    def mix(self, key: jax.Array, batch: Batch) -> Batch:
        """Combine the examples of a batch, as mixup does. They may be cached features."""
        return batch

    @abc.abstractmethod
    def loss(self, outputs: Any, batch: Batch) -> jax.Array:
        """Return the scalar to minimise, from the network's outputs for an augmented batch."""

    @abc.abstractmethod
    def predict(self, network: Callable[[jax.Array], Any], images: jax.Array) -> Any:
        """Run the network and decode its outputs into arrays with a row for each image."""


class SceneObjective(Objective):
    """The objective of a task whose labels are shapes in the image, such as boxes or masks."""

    def transform(self, key: jax.Array, images: jax.Array) -> jax.Array:
        """Change only the colours. The loader has already moved the images with their shapes."""
        return recolour_bands(key, images, self.augmentation)


def fixed_loss_options(config: TrialConfig) -> plugins.Options:
    """Return the loss's options, with None for each value that is not compiled into the step."""
    options = config.train.loss_options
    runtime = _runtime_options(_criterion(config), options)
    return tuple((name, None if name in runtime else value) for name, value in options)


def check_hooks(config: TrialConfig, classes: int, image_shape: tuple[int, ...]) -> None:
    """Trace `train.loss` and `augment.extra` on dummy arrays, to find mistakes before any work.

    Args:
        config: The trial's settings.
        classes: The number of the network's outputs.
        image_shape: `(height, width, channels)` of one image.

    Raises:
        InputError: A function does not take its options, fails, or returns the wrong shape.
    """
    rows = classes + 1  # So that a sum over the wrong axis has the wrong shape.
    logits = jax.ShapeDtypeStruct((rows, classes), np.float32)
    loss_options = config.train.loss_options
    _check_hook("train.loss", _criterion(config), loss_options, (logits, logits), (rows,))

    augmentation = config.augment
    if augmentation.extra:
        extra = plugins.function(augmentation.extra, "augment.extra")
        images = jax.ShapeDtypeStruct((rows, *image_shape), np.float32)
        arguments = jax.random.key(0), images
        _check_hook("augment.extra", extra, augmentation.extra_options, arguments, images.shape)
    elif augmentation.extra_options:
        raise InputError("augment.extra_options have no function. Name one in augment.extra.")


def _criterion(config: TrialConfig) -> Callable:
    return plugins.function(config.train.loss, "train.loss", LOSSES)


def _runtime_options(loss: Callable, options: plugins.Options) -> tuple[str, ...]:
    """Return the names of the loss's options that can be inputs of the compiled step.

    These are all the floats, or none if the loss needs one as a Python number, as in an `if`.
    """
    floats = tuple(name for name, value in options if isinstance(value, float))
    others = tuple((name, value) for name, value in options if name not in floats)
    return floats if floats and _takes_traced(loss, floats, others) else ()


@functools.lru_cache(maxsize=256)
def _takes_traced(loss: Callable, names: tuple[str, ...], others: plugins.Options) -> bool:
    """Tell whether a loss can be traced while the options of these names are arrays."""
    logits = np.zeros((2, 2), np.float32)
    try:
        jax.eval_shape(
            lambda traced: loss(logits, logits, **traced, **dict(others)), dict.fromkeys(names, 0.0)
        )
    except Exception:  # A user's function may raise anything.
        return False
    return True


def _check_hook(
    key: str, function: Callable, options: plugins.Options, arguments: tuple, shape: tuple
) -> None:
    """Raise `InputError` unless the function that `key` names returns an array of this shape."""
    plugins.check_options(function, options, f"{key}_options", positional=2)
    try:
        result = jax.eval_shape(functools.partial(function, **dict(options)), *arguments)
    except Exception as error:
        remedy = "Fix that line, which JAX traces" if plugins.location(error) else "Check it"
        raise InputError(
            f"{key} fails ({plugins.describe(error)}). {remedy}, or {key}_options."
        ) from error
    found = getattr(result, "shape", None)
    if found != shape:
        raise InputError(
            f"{key} returns the shape {found} for a batch of shape {arguments[1].shape}. Have it "
            f"return one array of shape {shape}."
        )
