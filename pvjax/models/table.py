"""Look models up by name: ours, those that a user has registered, and `module:Class`."""

import dataclasses
from collections.abc import Mapping

import flax.linen as nn

from pvjax.config import plugins
from pvjax.errors import InputError, unknown
from pvjax.layers.nnx_modules import is_nnx, linen_model
from pvjax.models import mfnet, u2net, yolov4
from pvjax.models.classifiers import CLASSIFIERS, Entry, entries


def _detectors(sizes: Mapping[str, nn.Module], side: int) -> dict[str, Entry]:
    """Make an entry of each detector, with the input shape at which its cost is listed.

    A detector with two backbones takes four channels: three visible and one thermal.
    """
    return {
        name: Entry(module, (side, side, 3 if module.fusion == "stacked" else 4))
        for name, module in sizes.items()
    }


MODELS: dict[str, Entry] = {
    **CLASSIFIERS,
    **_detectors(mfnet.SIZES | yolov4.SIZES, 416),
    **_detectors(mfnet.SMALL_SIZES | yolov4.SMALL_SIZES, 256),
    **entries(u2net.SIZES, (320, 320, 3)),
    **entries(u2net.SMALL_SIZES, (96, 128, 1)),
}


_registered: dict[str, Entry] = {}


def register_model(name: str, model: type | nn.Module) -> None:
    """Give your own model a name for `model.name`, in this process.

    Args:
        name: Any name without a colon that none of our models has.
        model: A Linen module or its class. It has a field `classes`, and is called as
            `(images, train=False)`. Or the class of an NNX module, whose constructor takes
            `classes`.

    Raises:
        InputError: The name is taken, or the model is no such module.
    """
    if not isinstance(name, str) or not name or ":" in name or name in MODELS:
        raise InputError(f"{name!r} cannot name a model: it is taken or not valid. Choose another.")
    _registered[name] = _users_entry(name, model)


def is_known(name: str) -> bool:
    """Tell whether `entry` would find a model of this name."""
    return name in MODELS or name in _registered or plugins.imported(name) is not None


def entry(name: str) -> Entry:
    """Return the model of this name. A `module:Class` must be imported already.

    Raises:
        InputError: There is none. The message suggests the nearest name.
    """
    if not is_known(name):
        raise unknown("model", name, [*_registered, *MODELS])
    return MODELS.get(name) or _registered.get(name) or _users_entry(name, plugins.imported(name))


def task_of(name: object) -> str | None:
    """Return the task that a model is made for, or None if it is unknown or suits any task."""
    if not isinstance(name, str) or not is_known(name):
        return None
    return getattr(entry(name).module, "task", "classify" if name in MODELS else None)


def required_fields(kind: type[nn.Module]) -> list[str]:
    """Return the names of a module class's fields that have no default."""
    fields = dataclasses.fields(kind)
    missing = dataclasses.MISSING
    return [f.name for f in fields if f.default is missing and f.default_factory is missing]


def _users_entry(name: str, model: object) -> Entry:
    """Check a user's module or module class, and make an entry of it."""
    kind = model if isinstance(model, type) else type(model)
    if is_nnx(kind):
        if model is not kind:
            raise InputError(
                f"the model {name} is an instance of an NNX module, which has drawn its weights "
                f"already. Give the class {kind.__name__}, and its arguments in model.options."
            )
        model = kind = linen_model(kind)
    if not issubclass(kind, nn.Module):
        raise InputError(
            f"the model {name} is {model!r}. Give a flax.linen.Module or a flax.nnx.Module."
        )
    if "classes" not in kind.__dataclass_fields__:
        raise InputError(f"the model {name} has no field `classes`. Add one for its outputs.")
    if isinstance(model, nn.Module):
        return Entry(model)
    placeholders = dict.fromkeys(required_fields(kind))  # `build` fills them in.
    return Entry(kind(**placeholders | {"classes": 2}))
