"""The compiled half of every task, with the user's own loss and augmentation."""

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
    return optax.softmax_cross_entropy(logits, targets)


def focal(logits: jax.Array, targets: jax.Array, gamma: float = 2.0) -> jax.Array:
    """−Σ t·(1 − p)^γ·log p (Lin et al.). The floor keeps the gradient finite at p = 1."""
    logs = jax.nn.log_softmax(logits)
    return -(targets * jnp.maximum(1 - jnp.exp(logs), 1e-7) ** gamma * logs).sum(-1)


LOSSES: dict[str, Callable] = {"cross_entropy": cross_entropy, "focal": focal}


@dataclass(frozen=True, kw_only=True)
class Objective(abc.ABC):
    """Pure functions on images in [0, 1]. Trials with equal objectives share compiled code.

    It holds the user's functions and not their names, which a notebook may define anew.
    """

    smoothing: float = 0.0
    augmentation: AugmentConfig = field(default_factory=AugmentConfig)
    extra: Callable | None = None
    criterion: Callable = cross_entropy
    loss_options: plugins.Options = ()

    @classmethod
    def of(cls, config: TrialConfig, **more: Any) -> Self:
        train, extra = config.train, config.augment.extra
        return cls(
            smoothing=train.label_smoothing,
            augmentation=config.augment,
            extra=plugins.function(extra, "augment.extra") if extra else None,
            criterion=plugins.function(train.loss, "train.loss", LOSSES),
            loss_options=train.loss_options,
            **more,
        )

    def hyperparameters(self) -> dict[str, float]:
        """The numbers that `at` can set at run time, so that they never force a compile."""
        options = {f"loss.{name}": x for name, x in _traceable(self.criterion, self.loss_options)}
        return {"smoothing": self.smoothing} | options

    def at(self, values: Mapping[str, Any]) -> Self:
        options = tuple((name, values.get(f"loss.{name}", x)) for name, x in self.loss_options)
        return replace(
            self, smoothing=values.get("smoothing", self.smoothing), loss_options=options
        )

    def static(self) -> Self:
        """The same for all objectives that differ in their hyperparameters alone."""
        return self.at(dict.fromkeys(self.hyperparameters(), 0.0))

    def augment(self, key: jax.Array, batch: Batch) -> Batch:
        images = self.view(key, batch["image"])
        return self.mix(jax.random.fold_in(key, 3), batch | {"image": images})

    def view(self, key: jax.Array, images: jax.Array) -> jax.Array:
        """What changes each image on its own. A feature cache stores fixed draws of it."""
        images, options = self.transform(key, images), dict(self.augmentation.extra_options)
        if self.extra is None:
            return images
        changed = self.extra(jax.random.fold_in(key, 2), images, **options)
        return jnp.clip(changed.astype(images.dtype), 0, 1)

    def transform(self, key: jax.Array, images: jax.Array) -> jax.Array:
        return augment(key, images, self.augmentation)

    def mix(self, key: jax.Array, batch: Batch) -> Batch:
        """What combines the examples of a batch, be they images or cached features."""
        return batch

    @abc.abstractmethod
    def loss(self, outputs: Any, batch: Batch) -> jax.Array: ...

    @abc.abstractmethod
    def predict(self, network: Callable[[jax.Array], Any], images: jax.Array) -> Any:
        """Arrays with a row for each image."""


class SceneObjective(Objective):
    def transform(self, key: jax.Array, images: jax.Array) -> jax.Array:
        """Colour alone: the loader has moved images and shapes together as it cut its windows."""
        return recolour_bands(key, images, self.augmentation)


@functools.lru_cache(maxsize=256)
def _traceable(loss: Callable, options: plugins.Options) -> plugins.Options:
    """The options that are floats, unless the loss needs their values in Python, as for an `if`."""
    floats = {name: value for name, value in options if isinstance(value, float)}
    x, fixed = np.zeros((2, 2), np.float32), functools.partial(loss, **dict(options))
    try:
        jax.eval_shape(lambda traced: fixed(x, x, **traced), floats)
    except Exception:
        return ()
    return tuple(floats.items())


def fixed_loss_options(config: TrialConfig) -> plugins.Options:
    """Those that are compiled in."""
    loss, options = (
        plugins.function(config.train.loss, "train.loss", LOSSES),
        config.train.loss_options,
    )
    free = dict(_traceable(loss, options))
    return tuple((name, None if name in free else value) for name, value in options)


def check_hooks(config: TrialConfig, classes: int, image_shape: tuple[int, ...]) -> None:
    """Trace the loss and the extra augmentation, so that a mistake does not wait for the data."""
    n, train, augmentation = classes + 1, config.train, config.augment
    logits, images = (jax.ShapeDtypeStruct((n, *s), np.float32) for s in ((classes,), image_shape))
    loss = plugins.function(train.loss, "train.loss", LOSSES)
    _check("train.loss", loss, train.loss_options, (logits, logits), (n,))
    if augmentation.extra:
        extra, key = plugins.function(augmentation.extra, "augment.extra"), jax.random.key(0)
        _check("augment.extra", extra, augmentation.extra_options, (key, images), images.shape)
    elif augmentation.extra_options:
        raise InputError("augment.extra_options have no function. Name one in augment.extra.")


def _check(key: str, code: Callable, options: plugins.Options, args: tuple, shape: tuple) -> None:
    plugins.check_options(code, options, f"{key}_options", positional=2)
    try:
        result = jax.eval_shape(functools.partial(code, **dict(options)), *args)
    except Exception as error:
        remedy = "Fix that line, which JAX traces" if plugins.location(error) else "Check it"
        raise InputError(
            f"{key} fails ({plugins.describe(error)}). {remedy}, or {key}_options."
        ) from error
    if (found := getattr(result, "shape", None)) != shape:
        raise InputError(
            f"{key} returns the shape {found} for a batch of shape {args[1].shape}. Have it "
            f"return one array of shape {shape}."
        )
