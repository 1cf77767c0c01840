"""The quick `fusion_ratio` sweep as a PyTorch script: the same model, data, recipe and trials.

    python benchmarks/torch_sweep.py CACHE.npz eager|compiled

The cache holds the resized images and the split. Augmentation runs on whole batches, and one
model object serves all trials, so that `torch.compile` compiles once.
"""

import copy
import json
import math
import sys
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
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
    gain, stretch = 2 * torch.rand(2, n, 1, 1, 1) - 1
    mean = x.mean((1, 2, 3), keepdim=True)
    x = (1 + config["brightness"] * gain) * (mean + (1 + config["contrast"] * stretch) * (x - mean))
    return x.clamp(0, 1).permute(0, 3, 1, 2)


def main(cache: str, mode: str) -> None:
    data = np.load(cache)
    spec, trials = (
        SimpleNamespace(**json.loads(str(data["model"]))),
        json.loads(str(data["trials"])),
    )
    images = torch.from_numpy(data["images"]).permute(0, 3, 1, 2) / 255
    labels = torch.from_numpy(data["labels"]).long()
    mean, std = images[data["train"]].mean(), images[data["train"]].std()
    model = CTFNet(spec, data["images"].shape[1:]).to(memory_format=torch.channels_last)
    network = torch.compile(model) if mode == "compiled" else model
    training = TensorDataset(images[data["train"]], labels[data["train"]])

    @torch.no_grad()
    def accuracy(part: str) -> float:
        chosen = data[part]
        logits = torch.cat([model((x - mean) / std) for x in images[chosen].split(64)])
        return (logits.argmax(1) == labels[chosen]).float().mean().item()

    scores = []
    for trial in trials:
        torch.manual_seed(trial["seed"])
        model.load_state_dict(CTFNet(spec, data["images"].shape[1:]).state_dict())
        model.ratios.copy_(torch.tensor(trial["model"]["options"]["ratios"]))
        train = trial["train"]
        sampler = BatchSampler(RandomSampler(training), train["batch_size"], drop_last=True)
        loader = DataLoader(training, sampler=sampler, batch_size=None)
        optimizer = torch.optim.AdamW(
            model.parameters(),
            train["learning_rate"],
            weight_decay=train["weight_decay"],
            fused=True,
        )
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer,
            train["learning_rate"],
            train["epochs"] * len(loader),
            pct_start=train["warmup"],
            cycle_momentum=False,
        )
        best, best_weights = -math.inf, model.state_dict()
        for _ in range(train["epochs"]):
            for x, y in loader:
                optimizer.zero_grad()
                F.cross_entropy(network((augment(x, trial["augment"]) - mean) / std), y).backward()
                torch.nn.utils.clip_grad_norm_(model.parameters(), train["clip_norm"], foreach=True)
                optimizer.step()
                schedule.step()
            if (score := accuracy("val")) >= best:
                best, best_weights = score, copy.deepcopy(model.state_dict())
        model.load_state_dict(best_weights)
        scores.append(accuracy("test"))
    print(json.dumps({"top1": scores}))


if __name__ == "__main__":
    main(*sys.argv[1:])
