"""What `model.freeze` means: which layers it names, and how a frozen BatchNorm behaves."""

import fnmatch
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import flax.linen as nn

from pvjax.layers.basic import BatchNorm
from pvjax.layers.nnx_layers import NnxLayer


def matches(path: str, patterns: tuple[str, ...]) -> bool:
    """Tell whether a layer or a parameter is, or lies within, a layer that a pattern names.

    Args:
        path: Its path, such as `stage2/block0/conv1/conv/kernel`.
        patterns: Shell patterns of layers, such as `stage[12]*`.
    """
    return any(fnmatch.fnmatchcase(f"{path}/", f"{pattern}/*") for pattern in patterns)


def frozen_batch_statistics(patterns: tuple[str, ...]) -> AbstractContextManager:
    """Return a context in which every frozen BatchNorm runs as it does in evaluation.

    Such a layer normalises by its stored statistics and does not update them. Otherwise the
    output of a frozen layer would still drift during training.
    """

    def intercept(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        module = context.module
        if context.method_name == "__call__" and matches("/".join(module.path), patterns):
            if isinstance(module, BatchNorm):
                return call(args[0], train=False)
            if isinstance(module, nn.BatchNorm):
                # Flax refuses to get this flag both as a field and as an argument.
                object.__setattr__(module, "use_running_average", None)
                return call(args[0], use_running_average=True)
            if isinstance(module, NnxLayer) and module.is_batch_norm:
                return call(args[0], use_running_average=True)
        return call(*args, **kwargs)

    return nn.intercept_methods(intercept)
