"""The fusion hook: find the module that `model.options.fusion` names, check it, and call it.

A fusion is called as `(first, second, train)`, and returns a map like `first`. It also gets those
of the keywords `stage` and `tokens` that it declares. Only CTFNet has tokens, and there a fusion
may return `(map, tokens)`, to update the ViT too.
"""

import inspect
from typing import Annotated, Any

import flax.linen as nn
import jax
from pydantic import AfterValidator

from pvjax.config import plugins
from pvjax.errors import InputError, unknown
from pvjax.layers.map_fusion import Adaptive, AdaptiveL1, Concat, Differential, Mean
from pvjax.layers.nnx_modules import is_nnx, linen_fusion
from pvjax.layers.token_fusion import CrossAttention, TwoWay

FUSIONS: dict[str, type[nn.Module]] = {
    "mean": Mean,
    "concat": Concat,
    "adaptive": Adaptive,
    "adaptive_l1": AdaptiveL1,
    "differential": Differential,
}
"""The built-in fusions of two maps, which work in every network."""

TOKEN_FUSIONS: dict[str, type[nn.Module]] = {"cross_attention": CrossAttention, "two_way": TwoWay}
"""The built-in fusions that need a ViT."""

Fusion = str | type
"""The name of a built-in fusion, or a user's Linen or NNX module class."""


def _resolve_fusion(fusion: Any, valid_names: list[str]) -> Any:
    """Check a fusion's name, and turn a `module:Class` into that class.

    The model then holds the class itself, so one that a notebook defines anew is compiled anew.
    """
    if ":" not in str(fusion):
        if fusion not in valid_names:
            raise unknown("model.options.fusion", fusion, [*valid_names, "module:Class"])
        return fusion
    found = plugins.imported(str(fusion))
    if found is None:
        raise InputError(
            f"the fusion {fusion} is not known here, and a model file never imports code. Import "
            "its module first; on the command line, give --import MODULE."
        )
    if not (isinstance(found, type) and (issubclass(found, nn.Module) or is_nnx(found))):
        raise InputError(
            f"the fusion {fusion} is {found!r}. Name a subclass of flax.linen.Module or "
            "flax.nnx.Module."
        )
    return found


def _resolve_for_stages(fusion: Any) -> Any:
    """Resolve CTFNet's fusion, which may be a list with one for each stage."""
    valid_names = ["ratio", *FUSIONS, *TOKEN_FUSIONS]
    if isinstance(fusion, list | tuple):
        return tuple(_resolve_fusion(item, valid_names) for item in fusion)
    return _resolve_fusion(fusion, valid_names)


def _resolve_for_bands(fusion: Any) -> Any:
    """Resolve a detector's fusion, and refuse what only CTFNet can do."""
    if isinstance(fusion, list | tuple):
        raise InputError("a detector takes one model.options.fusion for all its scales. Name one.")
    if fusion in list(TOKEN_FUSIONS):
        raise InputError(
            f"the fusion {fusion} reads a ViT's tokens, which only CTFNet has. Choose one of "
            f"{', '.join(FUSIONS)}."
        )
    return _resolve_fusion(fusion, ["stacked", *FUSIONS])


# The types of a model's `fusion` field, which also takes the name of the model's own rule.
FusionOrRatio = Annotated[Any, AfterValidator(_resolve_for_stages)]
FusionOrStacked = Annotated[Any, AfterValidator(_resolve_for_bands)]


def stored_name(fusion: Fusion | tuple[Fusion, ...]) -> str | list:
    """Return the value of `model.options.fusion` that names this fusion, or these."""
    if isinstance(fusion, list | tuple):
        return [stored_name(item) for item in fusion]
    return fusion if isinstance(fusion, str) else plugins.path_of(fusion)


def uses_guide(fusion: Fusion) -> bool:
    """Tell whether a fusion reads its second map. If not, CTFNet builds no guide for it."""
    return getattr(fusion if isinstance(fusion, type) else _class_of(fusion), "uses_guide", True)


def options_for(fusion: Fusion, options: plugins.Options) -> plugins.Options:
    """Return those of the options that are fields of this fusion."""
    fields = _fields(fusion)
    return tuple((name, value) for name, value in options if name in fields)


def check_fusion(fusion: Fusion | tuple[Fusion, ...], options: plugins.Options) -> None:
    """Raise an `InputError` unless each option is a field of a fusion, and none lacks one."""
    key, fusions = "model.options.fusion_options", fusion if isinstance(fusion, tuple) else [fusion]
    valid: dict[str, None] = {}
    for one in fusions:
        valid |= dict.fromkeys(_fields(one))
    for name, _ in options:
        if name not in valid:
            raise unknown("key", f"{key}.{name}", [f"{key}.{field}" for field in valid])
    for one in fusions:
        plugins.check_options(_class_of(one), options_for(one, options), key, ("name", "parent"))


def fuse(
    fusion: Fusion,
    options: plugins.Options,
    maps: tuple[jax.Array, ...],
    train: bool,
    name: str,
    stage: int = 1,
) -> jax.Array:
    """Fuse two maps with a new submodule of the module that calls this.

    Args:
        fusion: The kind of submodule.
        options: Its fields.
        maps: Two arrays of one shape `[N, H, W, C]`.
        train: Passed on to it.
        name: Its name among the caller's layers.
        stage: Passed on to it, if it declares this keyword. It counts from 1.

    Returns:
        One map, with the shape and dtype of the first.

    Raises:
        InputError: A user's module takes other arguments, or returns anything else.
    """
    fused = _call(fusion, options, name, (*maps, train), {"stage": stage})
    return _checked_like(maps[0], fused, fusion, "maps")


def fuse_with_tokens(
    fusion: Fusion,
    options: plugins.Options,
    maps: tuple[jax.Array, jax.Array | None],
    train: bool,
    *,
    tokens: jax.Array,
    stage: int,
) -> tuple[jax.Array, jax.Array]:
    """Act as `fuse` in a stage of CTFNet, where a fusion may read and replace the ViT's tokens.

    Args:
        fusion: The kind of submodule. It is named after its stage, as in `fusion1`.
        options: Its fields.
        maps: The CNN's map `[N, H, W, C]`, and the guide, or None if the fusion uses none.
        train: Passed on to it.
        tokens: `[N, 1 + patches, D]`, class token first.
        stage: From 1 to 4.

    Returns:
        The map and the tokens that the network goes on with.
    """
    keywords = {"tokens": tokens, "stage": stage}
    fused = _call(fusion, options, f"fusion{stage}", (*maps, train), keywords)
    if isinstance(fused, tuple) and len(fused) == 2:
        fused, new_tokens = fused
        tokens = _checked_like(tokens, new_tokens, fusion, "tokens")
    return _checked_like(maps[0], fused, fusion, "maps"), tokens


def _class_of(fusion: Fusion) -> type[nn.Module]:
    """Return a fusion's Linen class."""
    if isinstance(fusion, str):
        # A model's own rule, "ratio" or "stacked", takes no options, just as `Mean` takes none.
        return (FUSIONS | TOKEN_FUSIONS).get(fusion, Mean)
    return linen_fusion(fusion) if is_nnx(fusion) else fusion


def _fields(fusion: Fusion) -> list[str]:
    """Return the names that `model.options.fusion_options` may set in this fusion."""
    arguments = inspect.signature(_class_of(fusion)).parameters
    return [name for name in arguments if name not in ("name", "parent")]


def _call(
    fusion: Fusion, options: plugins.Options, name: str, arguments: tuple, offered: dict[str, Any]
) -> Any:
    """Build a fusion, and call it with the arguments and the offered keywords that it declares."""
    module = _class_of(fusion)(**dict(options), name=name)
    try:
        keywords = plugins.declared_keywords(module.__call__, len(arguments), offered)
    except TypeError as error:
        raise InputError(
            f"{_describe(fusion)} cannot be called ({error}). In this network, its __call__ takes "
            f"(first, second, train) and may declare {' and '.join(offered)}."
        ) from None
    return module(*arguments, **keywords)


def _checked_like(like: jax.Array, result: Any, fusion: Fusion, what: str) -> jax.Array:
    """Return a fusion's result in the dtype of the map or the tokens that it replaces."""
    shape = getattr(result, "shape", None)
    if shape != like.shape:
        found = f"a {type(result).__name__}" if shape is None else f"the shape {shape}"
        raise InputError(
            f"{_describe(fusion)} returns {found} for {what} of {like.shape}. Have it return one "
            "array of their shape, or in CTFNet a pair (map, tokens)."
        )
    return result.astype(like.dtype)


def _describe(fusion: Fusion) -> str:
    """Name a fusion for a message, with the line of its `__call__` if it is the user's."""
    place = None if isinstance(fusion, str) else plugins.definition(fusion.__call__)
    return f"the fusion {stored_name(fusion)}{plugins.at(place)}"
