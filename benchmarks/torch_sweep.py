"""The quick `fusion_ratio` sweep as a PyTorch script: the same model, data, recipe and trials.

    python benchmarks/torch_sweep.py CACHE.npz eager|compiled PART PARTS

One of PARTS processes, which share the cores and the trials.
The cache holds the resized images and the split. Augmentation runs on whole batches, and one
model object serves all trials, so that `torch.compile` compiles once.
"""

import copy
import json
import math
import os
import sys
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset
from twins import CTFNet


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
    """As in pvjax: float32, with kernels of one shape together. PyTorch's own takes no 4-D ones."""

    def __init__(self, params: list[Tensor], lr: float, weight_decay: float) -> None:
        shapes = dict.fromkeys(p.shape for p in params)
        groups = [{"params": [p for p in params if p.shape == shape]} for shape in shapes]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "trace": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            params, rate = group["params"], group["lr"]
            gradients = torch.stack([p.grad.flatten(1) for p in params])
            group["trace"] = gradients + 0.9 * group["trace"]
            x = gradients.add_(group["trace"], alpha=0.9)
            tall = x.shape[1] > x.shape[2]
            x = F.normalize(x.mT if tall else x, dim=(1, 2))
            for _ in range(5):
                gram = x @ x.mT
                x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.7750, alpha=2.0315), x, beta=3.4445)
            updates = (x.mT if tall else x).reshape(-1, *params[0].shape).unbind()
            torch._foreach_mul_(params, 1 - rate * group["weight_decay"])
            torch._foreach_add_(params, updates, alpha=-rate * 0.2 * x.shape[2] ** 0.5)


def optimizers(model: torch.nn.Module, train: dict) -> list[torch.optim.Optimizer]:
    hidden, others = [], []
    for name, p in model.named_parameters():
        wide = name.endswith("weight") and p.ndim > 1 and min(p.shape[:2]) >= 16
        (hidden if wide and not name.startswith("head") else others).append(p)
    options = {"lr": train["learning_rate"], "weight_decay": train["weight_decay"]}
    return [Muon(hidden, **options), torch.optim.AdamW(others, **options, fused=True)]


def main(cache: str, mode: str, part: int, parts: int) -> None:
    torch.set_num_threads(len(os.sched_getaffinity(0)) // parts)
    data = np.load(cache)
    spec, trials = (
        SimpleNamespace(**json.loads(str(data["model"]))),
        json.loads(str(data["trials"])),
    )
    images = torch.from_numpy(data["images"]).permute(0, 3, 1, 2) / 255
    labels = torch.from_numpy(data["labels"]).long()
    mean, std = images[data["train"]].mean(), images[data["train"]].std()
    model = CTFNet(spec, data["images"].shape[1:]).to(memory_format=torch.channels_last)
    assert sum(p.numel() for p in model.parameters()) == spec.params, "the twin is another model"
    network = torch.compile(model) if mode == "compiled" else model
    training = TensorDataset(images[data["train"]], labels[data["train"]])

    @torch.no_grad()
    def accuracy(part: str) -> float:
        chosen = data[part]
        logits = torch.cat([model((x - mean) / std) for x in images[chosen].split(64)])
        return (logits.argmax(1) == labels[chosen]).float().mean().item()

    scores = []
    for trial in trials[part::parts]:
        torch.manual_seed(trial["seed"])
        model.load_state_dict(CTFNet(spec, data["images"].shape[1:]).state_dict())
        model.ratios.copy_(torch.tensor(trial["model"]["options"]["ratios"]))
        train = trial["train"]
        sampler = BatchSampler(RandomSampler(training), train["batch_size"], drop_last=True)
        loader = DataLoader(training, sampler=sampler, batch_size=None)
        both, steps = optimizers(model, train), train["epochs"] * len(loader)
        cycle = {"pct_start": train["warmup"], "cycle_momentum": False}
        schedules = [OneCycleLR(one, train["learning_rate"], steps, **cycle) for one in both]
        best, best_weights = -math.inf, model.state_dict()
        for epoch in range(1, train["epochs"] + 1):
            for x, y in loader:
                model.zero_grad()
                F.cross_entropy(network((augment(x, trial["augment"]) - mean) / std), y).backward()
                for stepper in (*both, *schedules):
                    stepper.step()
            if epoch % train["eval_every"] == 0 and (score := accuracy("val")) >= best:
                best, best_weights = score, copy.deepcopy(model.state_dict())
        model.load_state_dict(best_weights)
        scores.append(accuracy("test"))
    print(json.dumps([{"metrics": {"top1": score}} for score in scores]))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
