"""A `fusion_ratio` sweep as a PyTorch script: the same model, data, recipe and trials.

    python benchmarks/torch_sweep.py CACHE.npz eager|compiled|vmap PART PARTS

One of PARTS processes, which share the cores and the trials. The cache holds the resized images,
the splits and any frozen weights. Augmentation runs on whole batches, and one model object serves
all trials, so that `torch.compile` compiles once. The processes share one pass of a frozen ViT.
With `vmap`, trials of one fold train as a stack, on one batch whose tokens are normalised once.
"""

import json
import math
import os
import sys
import time
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim.lr_scheduler import OneCycleLR
from twin_ctfnet import CTFNet, LinearGuide
from twins import state_of

STACK = 6
FLIPS = {"none": [()], "mirror": [(), (3,)], "all": [(), (3,), (2,), (2, 3)]}


def augment(x: Tensor, config: dict) -> Tensor:
    n, _, height, width = x.shape

    def pixels(size: int) -> Tensor:
        line = torch.arange(size).expand(n, -1)
        line = torch.where(torch.rand(n, 1) < 0.5, line, size - 1 - line)
        shift = torch.randint(-config["shift"], config["shift"] + 1, (n, 1))
        return (line + shift).clamp(0, size - 1)

    x = x[torch.arange(n)[:, None, None], :, pixels(height)[:, :, None], pixels(width)[:, None]]
    return x.permute(0, 3, 1, 2)


class Muon(torch.optim.Optimizer):
    """As in pvjax: float32, and iterated on XXᵀ. PyTorch's own takes no 4-D kernels."""

    def __init__(self, params: list[Tensor], lr: float, weight_decay: float, axes: int) -> None:
        self.axes = axes  # Those before a kernel's own: 1 in a stack.
        shapes = dict.fromkeys(p.shape for p in params)
        groups = [{"params": [p for p in params if p.shape == shape]} for shape in shapes]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "trace": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            params, rate = group["params"], group["lr"]
            gradients = torch.stack([p.grad.flatten(1 + self.axes) for p in params])
            gradients = gradients.flatten(0, self.axes)
            group["trace"] = gradients + 0.9 * group["trace"]
            x = gradients.add_(group["trace"], alpha=0.9)
            tall = x.shape[1] > x.shape[2]
            x = F.normalize(x.mT if tall else x, dim=(1, 2))
            gram = x @ x.mT
            product = identity = torch.eye(gram.shape[1])
            for _ in range(5):
                factor = gram.baddbmm(gram, gram, beta=-4.7750, alpha=2.0315) + 3.4445 * identity
                gram, product = factor @ gram @ factor, factor @ product
            x = product @ x
            updates = (x.mT if tall else x).reshape(-1, *params[0].shape).unbind()
            torch._foreach_mul_(params, 1 - rate * group["weight_decay"])
            torch._foreach_add_(params, updates, alpha=-rate * 0.2 * x.shape[2] ** 0.5)


def optimizers(params: dict[str, Tensor], train: dict, axes: int) -> list[torch.optim.Optimizer]:
    hidden, others = [], []
    for name, p in params.items():
        wide = name.endswith("weight") and p.ndim > 1 + axes and min(p.shape[axes:][:2]) >= 16
        (hidden if wide and not name.startswith("head") else others).append(p)
    options = {"lr": train["learning_rate"], "weight_decay": train["weight_decay"]}
    return [Muon(hidden, **options, axes=axes), torch.optim.AdamW(others, **options, fused=True)]


@torch.no_grad()
def cached_trunk(trunk: Callable, images: Tensor, folder: Path, part: int, parts: int) -> list:
    """Each output of the trunk as float16 [image, as it is or mirrored, ...]."""
    files = [folder / f"{each}of{parts}.pt" for each in range(parts)]
    if not files[part].exists():
        ours = images.tensor_split(parts)[part]
        rows = [[y.half() for y in trunk(torch.stack([x, x.flip(2)]))] for x in ours]
        folder.mkdir(exist_ok=True)
        torch.save([torch.stack(y) for y in zip(*rows, strict=True)], folder / f"writing{part}")
        (folder / f"writing{part}").rename(files[part])
    while not all(file.exists() for file in files):
        time.sleep(0.1)
    return [torch.cat(y) for y in zip(*map(torch.load, files), strict=True)]


def main(cache: str, mode: str, part: int, parts: int) -> None:
    torch.set_num_threads(len(os.sched_getaffinity(0)) // parts)
    data, scores = dict(np.load(cache)), []
    trials = json.loads(str(data["trials"]))
    trials.sort(key=lambda trial: (not trial["spec"]["cnn"], trial["data"]["fold"]))
    # A process with no trial still does its part of the trunk's pass.
    for spec, ours in groupby(trials[part::parts] or trials, lambda trial: trial["spec"]):
        scores += train_all(data, SimpleNamespace(**spec), list(ours), mode, (cache, part, parts))
    print(json.dumps([{"metrics": {"top1": score}} for score in scores]))


def train_all(data: dict, spec: SimpleNamespace, ours: list[dict], mode: str, at: tuple) -> list:
    """The test accuracy of each trial of one architecture."""
    (cache, part, parts), scores = at, []
    pixels, labels = data["images"], torch.from_numpy(data["labels"]).long()
    images = torch.from_numpy((pixels / np.float32(255) - data["mean"]) / data["std"])
    images = images.permute(0, 3, 1, 2)
    model = CTFNet(spec, pixels.shape[1:]).to(memory_format=torch.channels_last)
    assert sum(p.numel() for p in model.parameters()) == spec.params, "the twin is another model"
    prepared = torch.compile if mode == "compiled" else lambda function: function
    frozen = state_of({k.removeprefix("frozen/"): data[k] for k in data if "frozen/" in k})
    if frozen:
        model.load_state_dict(frozen, strict=False)
        for name in frozen:
            model.get_parameter(name).requires_grad_(False)
        folder, spec.depth = Path(cache).with_name("peer-tokens"), 0  # No ViT is drawn again.
        tokens = cached_trunk(prepared(model.trunk), images, folder, part, parts)
        model.forward = model.rest
    network, params = (
        prepared(model),
        {n: p for n, p in model.named_parameters() if n not in frozen},
    )
    guides = [layer for layer in model.children() if isinstance(layer, LinearGuide)]
    plain: Callable = model

    def stacked(pixels: Tensor, *tokens: Tensor) -> Tensor:
        shared = pixels, *(guide.prepared(x) for guide, x in zip(guides, tokens, strict=True))
        return torch.func.vmap(lambda own: torch.func.functional_call(model, own, shared))(state)

    if mode == "vmap":
        network = plain = stacked
        for guide in guides:
            guide.shared = True

    def drawn(chosen: Tensor, trial: dict) -> list[Tensor]:
        if not frozen:
            return [augment(images[chosen], trial["augment"])]
        views = torch.randint(2, chosen.shape)
        return [y[chosen, views].float() for y in tokens]

    def views(chosen: Tensor, trial: dict) -> list[list[Tensor]]:
        if frozen:
            return [[y[chosen, view].float() for y in tokens] for view in (0, 1)]
        return [[images[chosen].flip(axes)] for axes in FLIPS[trial["test"]["flips"]]]

    @torch.no_grad()
    def accuracy(trial: dict, part: str) -> Tensor:
        model.eval()
        chosen = torch.tensor(trial["parts"][part])
        logits = [sum(plain(*x) for x in views(some, trial)) for some in chosen.split(64)]
        model.train()
        return (torch.cat(logits, -2).argmax(-1) == labels[chosen]).float().mean(-1)

    def learned(model: CTFNet) -> dict[str, Tensor]:
        return {name: x.clone() for name, x in model.state_dict().items() if name not in frozen}

    def fresh(trial: dict) -> dict[str, Tensor]:
        torch.manual_seed(trial["seed"])
        ratios = torch.tensor(trial["ratios"], dtype=torch.float32)
        return learned(CTFNet(spec, pixels.shape[1:])) | {"ratios": ratios}

    stacks = [[trial] for trial in ours]
    if mode == "vmap":
        folds = [list(own) for _, own in groupby(ours, lambda trial: trial["data"]["fold"])]
        stacks = [own[i : i + STACK] for own in folds for i in range(0, len(own), STACK)]
    for stack in stacks:
        starts, trial = list(map(fresh, stack)), stack[0]
        if mode == "vmap":
            state = {name: torch.stack([x[name] for x in starts]) for name in (*params, "ratios")}
            params = {name: state[name].requires_grad_() for name in params}
        else:
            model.ratios.copy_(starts[0].pop("ratios"))
            model.load_state_dict(starts[0], strict=False)
        train, training = trial["train"], torch.tensor(trial["parts"]["train"])
        steps, size = train["epochs"] * trial["steps_per_epoch"], train["batch_size"]
        both, cycle = optimizers(params, train, int(mode == "vmap")), {"pct_start": train["warmup"]}
        schedules = [
            OneCycleLR(one, train["learning_rate"], steps, cycle_momentum=False, **cycle)
            for one in both
        ]
        passes = [training[torch.randperm(len(training))] for _ in range(train["epochs"] + 1)]
        best, best_weights = -math.inf, {}
        for step, chosen in enumerate(torch.cat(passes).split(size)[:steps], 1):
            for one in both:
                one.zero_grad()
            logits, smoothing = network(*drawn(chosen, trial)), train["label_smoothing"]
            logits, truth = logits.flatten(0, -2), labels[chosen].repeat(len(stack))
            (len(stack) * F.cross_entropy(logits, truth, label_smoothing=smoothing)).backward()
            for stepper in (*both, *schedules):
                stepper.step()
            due = step % (train["eval_every"] * trial["steps_per_epoch"]) == 0 or step == steps
            if due and (score := accuracy(trial, "val").mean()) >= best:
                best, best_weights = score, learned(model)
        model.load_state_dict(best_weights, strict=False)
        scores += accuracy(trial, "test").reshape(-1).tolist()
    return scores


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
