"""A sweep over CTFNet's ratios as a PyTorch script, with pvjax's model, data, recipe and trials.

    python benchmarks/torch_sweep.py SWEEP.npz eager|compiled|vmap INDEX COUNT

This is process INDEX of COUNT, which share the cores and the trials. `commands.py` writes
SWEEP.npz, with the resized images, each trial's config and split, and any frozen weights. The
script prints each trial's test accuracy as JSON, and writes no checkpoint or report.

It gets every saving that pvjax has. Augmentation runs on whole batches. One model object serves
all trials, so that `torch.compile` compiles once. The processes share one pass of a frozen ViT.
With `vmap`, the trials of one seed and fold train as a stack on one batch, which is augmented once
and whose cached tokens are normalised once.
"""

import ctypes
import itertools
import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.optim.lr_scheduler import LambdaLR
from twin_ctfnet import CTFNet, LinearGuide
from twins import state_of

MAX_STACK = 6
EVAL_BATCH = 64
FLIPS = {"none": [()], "mirror": [(), (3,)], "all": [(), (3,), (2,), (2, 3)]}

Weights = dict[str, Tensor]


@dataclass(frozen=True)
class Job:
    """The command line: the sweep's file, the mode, and which of how many processes this is."""

    file: Path
    mode: str
    index: int
    count: int


def augment(images: Tensor, max_shift: int) -> Tensor:
    """Flip each image of [N, C, H, W] along both axes at random, and shift it. Edges repeat."""
    count, _, height, width = images.shape

    def source_pixels(size: int) -> Tensor:
        line = torch.arange(size).expand(count, -1)
        line = torch.where(torch.rand(count, 1) < 0.5, line, size - 1 - line)
        shift = torch.randint(-max_shift, max_shift + 1, (count, 1))
        return (line + shift).clamp(0, size - 1)

    rows, columns = source_pixels(height)[:, :, None], source_pixels(width)[:, None]
    return images[torch.arange(count)[:, None, None], :, rows, columns].permute(0, 3, 1, 2)


class Muon(torch.optim.Optimizer):
    """Muon as in pvjax: in float32, iterated on XXᵀ, and batched over kernels of one shape.

    PyTorch's own Muon takes no 4-D kernels. `stack_axes` is 1 if the first axis of each parameter
    counts trials, and else 0.
    """

    def __init__(
        self, params: list[Tensor], stack_axes: int, beta: float, **options: float
    ) -> None:
        self.stack_axes, self.beta = stack_axes, beta
        by_shape: dict[torch.Size, list[Tensor]] = {}
        for param in params:
            by_shape.setdefault(param.shape, []).append(param)
        super().__init__([{"params": group} for group in by_shape.values()], options)

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            params, learning_rate = group["params"], group["lr"]
            gradients = torch.stack([param.grad.flatten(1 + self.stack_axes) for param in params])
            gradients = gradients.flatten(0, self.stack_axes)
            group["momentum"] = gradients + self.beta * group.get("momentum", 0.0)
            x = gradients.add_(group["momentum"], alpha=self.beta)

            is_tall = x.shape[1] > x.shape[2]
            x = F.normalize(x.mT if is_tall else x, dim=(1, 2))
            gram = x @ x.mT
            product = identity = torch.eye(gram.shape[1])
            for _ in range(5):
                factor = gram.baddbmm(gram, gram, beta=-4.7750, alpha=2.0315) + 3.4445 * identity
                gram, product = factor @ gram @ factor, factor @ product
            x = product @ x

            updates = (x.mT if is_tall else x).reshape(-1, *params[0].shape).unbind()
            torch._foreach_mul_(params, 1 - learning_rate * group["weight_decay"])
            torch._foreach_add_(params, updates, alpha=-learning_rate * 0.2 * x.shape[2] ** 0.5)


def optimizers(params: Weights, train: dict, stack_axes: int) -> list[torch.optim.Optimizer]:
    """Return Muon for the hidden kernels, and AdamW for the other parameters."""
    hidden, others = [], []
    for name, param in params.items():
        shape = param.shape[stack_axes:]
        is_kernel = name.endswith("weight") and len(shape) > 1
        if is_kernel and min(shape[:2]) >= train["muon_channels"] and not name.startswith("head"):
            hidden.append(param)
        else:
            others.append(param)
    options = {"lr": train["learning_rate"], "weight_decay": train["weight_decay"]}
    return [
        Muon(hidden, stack_axes, train["momentum"], **options),
        torch.optim.AdamW(others, betas=(train["momentum"], 0.999), fused=True, **options),
    ]


def schedule(train: dict, steps: int) -> Callable[[int], float]:
    """Return the learning rate's factor at each step: a linear warm-up, and then the decay."""
    warmup = round(train["warmup"] * steps)

    def factor(step: int) -> float:
        if step < warmup:
            return (step + 1) / warmup
        done = (step - warmup) / (steps - warmup)
        decays = {"constant": 1, "linear": 1 - done, "cosine": (1 + np.cos(np.pi * done)) / 2}
        return float(decays[train["schedule"]])

    return factor


@torch.no_grad()
def cached_trunk(trunk: Callable, images: Tensor, job: Job) -> list[Tensor]:
    """Return each output of the trunk as float16 [image, as it is or mirrored, ...].

    Each process computes its part of the images, stores it, and waits for the others' parts.
    """
    folder = job.file.with_name("peer-tokens")
    files = [folder / f"{index}of{job.count}.pt" for index in range(job.count)]
    if not files[job.index].exists():
        by_image = []
        for image in images.tensor_split(job.count)[job.index]:
            outputs = trunk(torch.stack([image, image.flip(2)]))
            by_image.append([output.half() for output in outputs])
        folder.mkdir(exist_ok=True)
        unfinished = folder / f"writing{job.index}"
        torch.save([torch.stack(output) for output in zip(*by_image, strict=True)], unfinished)
        unfinished.rename(files[job.index])
    while not all(file.exists() for file in files):
        time.sleep(0.1)
    return [torch.cat(pieces) for pieces in zip(*map(torch.load, files), strict=True)]


class Trainer:
    """Trains trials of one architecture on one model object, alone or in stacks.

    Attributes:
        tokens: The frozen trunk's outputs for every image, or None if nothing is frozen.
        state: The weights and statistics that training changes. Under `vmap` they are stacked
            copies, and otherwise they are the model's own tensors.
    """

    def __init__(self, data: dict, spec: SimpleNamespace, job: Job) -> None:
        self.spec, self.is_stacked, self.shape = spec, job.mode == "vmap", data["images"].shape[1:]
        self.images = torch.from_numpy(data["images"]).permute(0, 3, 1, 2)
        self.mean, self.std = (torch.from_numpy(data[k])[:, None, None] for k in ("mean", "std"))
        self.labels = torch.from_numpy(data["labels"]).long()
        self.model = model = CTFNet(spec, self.shape).to(memory_format=torch.channels_last)
        assert sum(p.numel() for p in model.parameters()) == spec.params, (
            "the twin is another model"
        )
        prepare = torch.compile if job.mode == "compiled" else lambda function: function

        self.tokens = None
        frozen = {key.removeprefix("frozen/"): data[key] for key in data if "frozen/" in key}
        self.fixed = set(state_of(frozen))
        if frozen:
            model.load_state_dict(state_of(frozen), strict=False)
            for name in self.fixed:
                model.get_parameter(name).requires_grad_(False)
            trunk = prepare(model.trunk)
            self.tokens = cached_trunk(lambda x: trunk(self._standardise(x)), self.images, job)
            model.forward = model.rest
            spec.depth = 0  # Fresh weights are drawn from a model without the ViT's blocks.
        else:
            self.images = self._standardise(self.images)

        # In a stack, the guides' norms and dropout run once, outside the model.
        self.guides = [layer for layer in model.children() if isinstance(layer, LinearGuide)]
        if self.is_stacked:
            for guide in self.guides:
                guide.takes_prepared_tokens = True
            self.fixed |= {name for name in model.state_dict() if name.endswith("tracked")}
            self.fixed |= {f"guide{i}.norm.running_{x}" for i in "1234" for x in ("mean", "var")}
        self.state: Weights = {}
        self.predict = self._stacked_forward if self.is_stacked else model
        self.forward = prepare(self.predict)

    def _standardise(self, images: Tensor) -> Tensor:
        """Turn uint8 images [N, C, H, W] into the network's input."""
        return (images / 255 - self.mean) / self.std

    def _stacked_forward(self, images: Tensor, *tokens: Tensor) -> Tensor:
        """Return the logits [trials, N, classes] of every trial in the stack."""
        prepared = [guide.prepare(z) for guide, z in zip(self.guides, tokens, strict=True)]

        def one_trial(weights: Weights) -> Tensor:
            return torch.func.functional_call(self.model, weights, (images, *prepared))

        with sdpa_kernel(SDPBackend.MATH):  # `vmap` has no rule for the fused attention kernel.
            return torch.func.vmap(one_trial)(self.state)

    def _start(self, stack: list[dict]) -> Weights:
        """Give `state` the trials' initial weights and ratios. Return the trainable parameters."""
        torch.manual_seed(stack[0]["seed"])
        fresh = CTFNet(self.spec, self.shape).state_dict()
        fresh = {name: tensor for name, tensor in fresh.items() if name not in self.fixed}
        ratios = torch.tensor([trial["ratios"] for trial in stack], dtype=torch.float32)
        params = {name: p for name, p in self.model.named_parameters() if name not in self.fixed}
        if self.is_stacked:
            self.state = {name: torch.stack([x] * len(stack)) for name, x in fresh.items()}
            self.state["ratios"] = ratios
            return {name: self.state[name].requires_grad_() for name in params}
        self.model.load_state_dict(fresh, strict=False)
        self.model.ratios.copy_(ratios[0])
        self.state = {name: x for name, x in self.model.state_dict().items() if name in fresh}
        return params

    def _training_inputs(self, indices: Tensor, trial: dict) -> list[Tensor]:
        """Return augmented images, or the cached outputs for a random view of each."""
        if self.tokens is None:
            return [augment(self.images[indices], trial["augment"]["shift"])]
        views = torch.randint(2, indices.shape)
        return [output[indices, views].float() for output in self.tokens]

    def _views(self, indices: Tensor, trial: dict) -> list[list[Tensor]]:
        """Return the network's inputs for each view that a prediction averages."""
        if self.tokens is None:
            return [[self.images[indices].flip(axes)] for axes in FLIPS[trial["test"]["flips"]]]
        return [[output[indices, view].float() for output in self.tokens] for view in (0, 1)]

    @torch.no_grad()
    def _accuracies(self, trial: dict, split: str) -> Tensor:
        """Return the accuracy on this split of each trial that is in training."""
        self.model.eval()
        indices = torch.tensor(trial["splits"][split])
        logits = []
        for batch in indices.split(EVAL_BATCH):
            logits.append(sum(self.predict(*view) for view in self._views(batch, trial)))
        self.model.train()
        is_right = torch.cat(logits, -2).argmax(-1) == self.labels[indices]
        return is_right.float().mean(-1).reshape(-1)

    def train(self, stack: list[dict]) -> list[float]:
        """Train trials that differ only in their ratios, and return their test accuracies."""
        trial, train = stack[0], stack[0]["train"]
        steps = train["epochs"] * trial["steps_per_epoch"]
        both = optimizers(self._start(stack), train, stack_axes=int(self.is_stacked))
        schedulers = [LambdaLR(optimizer, schedule(train, steps)) for optimizer in both]
        indices = torch.tensor(trial["splits"]["train"])
        epochs = [indices[torch.randperm(len(indices))] for _ in range(train["epochs"] + 1)]
        batches = torch.cat(epochs).split(train["batch_size"])[:steps]

        best_accuracies = torch.full((len(stack),), -1.0)
        best = {name: tensor.detach().clone() for name, tensor in self.state.items()}
        for step, batch in enumerate(batches, 1):
            for optimizer in both:
                optimizer.zero_grad()
            logits = self.forward(*self._training_inputs(batch, trial)).flatten(0, -2)
            labels = self.labels[batch].repeat(len(stack))
            loss = F.cross_entropy(logits, labels, label_smoothing=train["label_smoothing"])
            (len(stack) * loss).backward()
            for stepper in (*both, *schedulers):
                stepper.step()

            if step % (train["eval_every"] * trial["steps_per_epoch"]) == 0 or step == steps:
                accuracies = self._accuracies(trial, "val")
                improved = accuracies >= best_accuracies
                best_accuracies = best_accuracies.maximum(accuracies)
                for name, tensor in self.state.items():
                    if self.is_stacked:
                        best[name][improved] = tensor.detach()[improved]
                    elif improved:
                        best[name].copy_(tensor)

        for name, tensor in self.state.items():
            tensor.detach().copy_(best[name])
        return self._accuracies(trial, "test").tolist()


def batches_of(trial: dict) -> tuple[int, int]:
    """Return the fold and the seed, which together decide a trial's batches."""
    return trial["data"]["fold"], trial["seed"]


def keep_freed_memory() -> None:
    """Give glibc's allocator the settings of `pvjax.ops.cpu.process`, without importing JAX."""
    for parameter, value in ((-4, 0), (-1, -1), (-2, 2**26)):
        ctypes.CDLL(None).mallopt(parameter, value)


def main(job: Job) -> None:
    keep_freed_memory()
    torch.set_num_threads(len(os.sched_getaffinity(0)) // job.count)
    data = dict(np.load(job.file))
    trials = json.loads(str(data["trials"]))
    trials.sort(key=lambda trial: (not trial["spec"]["cnn"], batches_of(trial)))
    # A process with no trial of its own must still compute its part of the trunk's outputs.
    trials = trials[job.index :: job.count] or trials

    max_stack = MAX_STACK if job.mode == "vmap" else 1
    accuracies = []
    for spec, same_model in itertools.groupby(trials, lambda trial: trial["spec"]):
        trainer = Trainer(data, SimpleNamespace(**spec), job)
        for _, group in itertools.groupby(same_model, batches_of):
            alike = list(group)
            for start in range(0, len(alike), max_stack):
                accuracies += trainer.train(alike[start : start + max_stack])
    print(json.dumps([{"metrics": {"top1": accuracy}} for accuracy in accuracies]))


if __name__ == "__main__":
    main(Job(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4])))
