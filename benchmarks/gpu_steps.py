"""Time one model's training step on an NVIDIA GPU, against PyTorch.

    python benchmarks/gpu_steps.py ctfnet_base
    python benchmarks/gpu_steps.py ctfnet_tiny --dtype float32 --trials 64

Both sides get the same weights, a uint8 batch that is already on the GPU, and SGD with momentum.
PyTorch gets channels-last maps, TF32, cuDNN's autotuning, fused attention, a fused optimizer and
CUDA graphs, with `torch.compile` and without it.

With `--trials`, both sides map the network over that many copies of the weights. PyTorch's `vmap`
has no rule for fused attention. It is also tried with pvjax's convolutions by matrix products.
"""

import argparse
import contextlib
import json
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # PyTorch needs memory too.

import jax
import numpy as np
import torch
from flax.traverse_util import flatten_dict
from steps import LEARNING_RATE, inputs
from torch.nn import functional as F
from twins import twin

from pvjax import ops
from pvjax.ops import products
from pvjax.train.step import Step

DEVICE = "cuda"
ROUNDS = 5
STEPS_PER_ROUND = 8
WARM_UP_STEPS = 3
STOCK_CONV = torch.nn.Conv2d._conv_forward
SIDES = ("pvjax", "eager", "compiled")
SIDES_OF_A_STACK = (*SIDES, "eager_products", "compiled_products")
MAX_LOSS_DIFFERENCE = 0.01

Side = Callable[[int], float]
"""Takes this many steps, waits for them, and returns the loss of the last."""


def pvjax_side(step: Step, variables: dict, batch: dict, trials: int) -> Side:
    """Compile pvjax's step, for one trial or mapped over several."""
    state, update = step.start(variables), step.__call__
    if trials > 1:
        state = jax.tree.map(lambda x: np.stack([x] * trials), state)
        update = jax.vmap(step, (0, None, None))
    arguments = jax.device_put((batch, {"learning_rate": np.float32(LEARNING_RATE)}))
    options = ops.options_for_a_stack() if trials > 1 else {}
    jitted = jax.jit(update, donate_argnums=0, compiler_options=options)
    with ops.vmapped_over_trials() if trials > 1 else contextlib.nullcontext():
        compiled = jitted.lower(state, *arguments).compile()

    def take_steps(count: int) -> float:
        nonlocal state
        for _ in range(count):
            state, metrics = compiled(state, *arguments)
        return float(np.mean(np.asarray(metrics["loss"])))

    return take_steps


def conv_by_products(layer: Any, x: torch.Tensor, weight: torch.Tensor, bias: Any) -> torch.Tensor:
    """Compute a `Conv2d` as `pvjax.ops.products` does, so that the peer can have that trick too."""
    outputs, inputs, height, width = weight.shape
    (stride_y, stride_x), (pad_y, pad_x) = layer.stride, layer.padding
    if layer.groups > 1 or not products.suits((height, width, inputs, outputs), layer.stride):
        return F.conv2d(x, weight, bias, layer.stride, layer.padding, 1, layer.groups)

    padded = F.pad(x.permute(0, 2, 3, 1), (0, 0, pad_x, pad_x, pad_y, pad_y))
    if layer.stride == (height, width):
        rows, columns = padded.shape[1] // height, padded.shape[2] // width
        tiled = padded[:, : rows * height, : columns * width]
        patches = tiled.unflatten(2, (columns, width)).unflatten(1, (rows, height))
        y = F.linear(patches.transpose(2, 3).flatten(3), weight.permute(0, 2, 3, 1).flatten(1))
        return (y if bias is None else y + bias).permute(0, 3, 1, 2)

    def tap(x: torch.Tensor, i: int, j: int) -> torch.Tensor:
        bottom, right = x.shape[1] - height + i + 1, x.shape[2] - width + j + 1
        return x[:, i:bottom:stride_y, j:right:stride_x]

    taps = [(i, j) for i in range(height) for j in range(width)]
    if layer.stride == (1, 1) and outputs < inputs:
        projected = F.linear(padded, weight.permute(2, 3, 0, 1).flatten(0, 2)).split(outputs, -1)
        y = sum(tap(part, i, j) for part, (i, j) in zip(projected, taps, strict=True))
    else:
        patches = torch.cat([tap(padded, i, j) for i, j in taps], -1)
        y = F.linear(patches, weight.permute(0, 2, 3, 1).flatten(1))
    return (y if bias is None else y + bias).permute(0, 3, 1, 2)


def torch_side(step: Step, variables: dict, batch: dict, trials: int, compiling: bool) -> Side:
    """Record PyTorch's whole step as one CUDA graph, after `torch.compile` or without it."""
    weights = flatten_dict(variables["params"], sep="/")
    weights |= flatten_dict(variables.get("batch_stats", {}), sep="/")
    model = twin(step.model.module, batch["image"].shape[1:], weights).to(DEVICE)
    images = torch.from_numpy(batch["image"]).permute(0, 3, 1, 2).to(DEVICE)
    labels = torch.from_numpy(batch["label"]).long().to(DEVICE)
    params, buffers = dict(model.named_parameters()), {}
    if trials > 1:
        params, buffers = torch.func.stack_module_state([model] * trials)

    def loss_of_one_trial(params: dict, buffers: dict) -> torch.Tensor:
        x = (images / 255 - 0.5) / 0.25
        with torch.autocast(DEVICE, torch.bfloat16, enabled=step.train.dtype == "bfloat16"):
            logits = torch.func.functional_call(model, (params, buffers), x)
        return torch.nn.functional.cross_entropy(logits.float(), labels)

    losses_of: Any = torch.func.vmap(loss_of_one_trial) if trials > 1 else loss_of_one_trial
    losses_of = torch.compile(losses_of) if compiling else losses_of
    optimizer = torch.optim.SGD(params.values(), LEARNING_RATE, momentum=0.9, fused=True)

    def update() -> torch.Tensor:
        optimizer.zero_grad()
        losses = losses_of(params, buffers)
        losses.sum().backward()
        optimizer.step()
        return losses.detach().mean()

    # A graph is recorded after a few steps on a stream of its own, which compile and tune.
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        for _ in range(WARM_UP_STEPS):
            update()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        loss = update()

    # The graph holds only addresses. `keep_alive` stops the tensors at them from being freed.
    def take_steps(count: int, keep_alive: Callable = update) -> float:
        for _ in range(count):
            graph.replay()
        return loss.item()

    return take_steps


def build(name: str, side: str, dtype: str, batch_size: int, trials: int) -> Side:
    """Return a side that has taken its warm-up steps. `side` is one of `SIDES_OF_A_STACK`."""
    step, variables, batch = inputs(name, batch_size, dtype)
    if side == "pvjax":
        take_steps = pvjax_side(step, variables, batch, trials)
        take_steps(WARM_UP_STEPS)
        return take_steps
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high")
    if trials > 1:  # `vmap` has no rule for the fused attention kernels.
        torch.backends.cuda.enable_flash_sdp(False)
        torch.backends.cuda.enable_mem_efficient_sdp(False)
        torch.backends.cuda.enable_cudnn_sdp(False)
    torch.nn.Conv2d._conv_forward = conv_by_products if "products" in side else STOCK_CONV
    return torch_side(step, variables, batch, trials, compiling="compiled" in side)


def measure(take_steps: Side) -> dict[str, Any]:
    """Return the next step's loss, which the sides must agree on, and the time of a step."""
    loss, milliseconds = take_steps(1), []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        take_steps(STEPS_PER_ROUND)
        milliseconds.append(1e3 * (time.perf_counter() - began) / STEPS_PER_ROUND)
    spread = [round(min(milliseconds), 2), round(max(milliseconds), 2)]
    return {"loss": loss, "ms": round(statistics.median(milliseconds), 2), "range": spread}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a key of steps.CASES")
    parser.add_argument("--dtype", choices=("bfloat16", "float32"), default="bfloat16")
    parser.add_argument("--batch-size", type=int, default=32)
    parser.add_argument("--trials", type=int, default=1)
    args = parser.parse_args()
    losses = []
    for side in SIDES_OF_A_STACK if args.trials > 1 else SIDES:
        result = measure(build(args.model, side, args.dtype, args.batch_size, args.trials))
        print(json.dumps({"side": side} | result), flush=True)
        losses.append(result["loss"])
    np.testing.assert_allclose(losses, losses[0], MAX_LOSS_DIFFERENCE, err_msg="The sides differ.")


if __name__ == "__main__":
    main()
