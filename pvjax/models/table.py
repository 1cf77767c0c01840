"""Every model by name."""

import dataclasses
from collections.abc import Mapping

import flax.linen as nn

from pvjax.config import plugins
from pvjax.errors import InputError, unknown
from pvjax.models import mfnet, u2net, yolov4
from pvjax.models.classifiers import CLASSIFIERS, Entry, entries


def _detectors(sizes: Mapping[str, nn.Module], side: int) -> dict[str, Entry]:
    """A model with two backbones is quoted on a pair."""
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


def register_model(name: str, model: type[nn.Module] | nn.Module) -> None:
    """Make `model.name = "name"` mean this Linen module, in this process.

    It has a field `classes`, and is called as `(images, train=False)`.
    """
    if not isinstance(name, str) or not name or ":" in name or name in MODELS:
        raise InputError(f"{name!r} cannot name a model: it is taken or not valid. Choose another.")
    _registered[name] = _own(name, model)


def is_known(name: str) -> bool:
    return name in MODELS or name in _registered or plugins.imported(name) is not None


def entry(name: str) -> Entry:
    """`module:Class` is looked for among the modules that are imported already."""
    if not is_known(name):
        raise unknown("model", name, [*_registered, *MODELS])
    return MODELS.get(name) or _registered.get(name) or _own(name, plugins.imported(name))


def task_of(name: object) -> str | None:
    """The task that a model is made for. A user's that names none suits any."""
    if not isinstance(name, str) or not is_known(name):
        return None
    return getattr(entry(name).module, "task", "classify" if name in MODELS else None)


def required_fields(kind: type[nn.Module]) -> list[str]:
    fields = dataclasses.fields(kind)
    return [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]


def _own(name: str, model: object) -> Entry:
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, nn.Module):
        raise InputError(f"the model {name} is {model!r}. Give a flax.linen.Module.")
    if "classes" not in kind.__dataclass_fields__:
        raise InputError(f"the model {name} has no field `classes`. Add one for its outputs.")
    if isinstance(model, nn.Module):
        return Entry(model)
    return Entry(kind(**dict.fromkeys(required_fields(kind)) | {"classes": 2}))
