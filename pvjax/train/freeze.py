"""What `model.freeze` means: which layers it names, and how a frozen BatchNorm behaves."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import flax.linen as nn

from pvjax.layers.basic import BatchNorm
from pvjax.layers.nnx_layers import NnxLayer
from pvjax.models.lora import ADAPTERS, Lora
from pvjax.models.patterns import matches


def is_frozen(path: str, patterns: tuple[str, ...], lora: Lora) -> bool:
    """Tell whether a parameter keeps its value. LoRA's adapters never do, and their kernels always.

    Args:
        path: The parameter's path, such as `stage2/block0/conv1/conv/kernel`.
        patterns: Those of `model.freeze`.
        lora: The model's adapters.
    """
    if path.startswith(f"{ADAPTERS}/"):
        return False
    return path in lora.kernel_paths or matches(path, patterns)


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
