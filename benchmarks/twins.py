"""The benchmark's models in PyTorch, loaded with the weights of their pvjax counterparts.

They are made of stock layers, under the names that pvjax gives its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from twin_ctfnet import CTFNet, Named, chain


def conv_norm(cin: int, cout: int, k: int = 1, stride: int = 1, groups: int = 1) -> nn.Module:
    """Return a k×k convolution without bias, followed by BatchNorm."""
    conv = nn.Conv2d(cin, cout, k, stride, k // 2, groups=groups, bias=False)
    return chain(conv=conv, norm=nn.BatchNorm2d(cout))


class Respblock(Named):
    """The five branches run as one convolution, as they do in pvjax."""

    def __init__(self, cin: int, width: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        windows = ((3, 3), (1, 3), (3, 1), (5, 5), (7, 7))
        kernels = {f"kernel_{h}x{w}": torch.zeros(width, width, h, w) for h, w in windows}
        self.add(
            conv1=conv_norm(cin, width),
            branches=nn.ParameterDict(kernels),
            norm=nn.BatchNorm2d(width),
            conv3=conv_norm(width, 2 * width, 3),
            shortcut=conv_norm(cin, 2 * width, 1, stride),
        )

    def forward(self, x: Tensor) -> Tensor:
        kernel = sum(
            F.pad(k, [3 - k.shape[3] // 2] * 2 + [3 - k.shape[2] // 2] * 2)
            for k in self.branches.values()
        )
        y = F.conv2d(F.relu(self.conv1(x)), kernel, None, self.stride, 3)
        return F.relu(self.shortcut(x) + self.conv3(F.relu(self.norm(y))))


class ResPNet(Named):
    """The small size, with one block in each stage."""

    def __init__(self, spec: Any, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.stem = conv_norm(shape[2], spec.width, 7)
        for i in range(4):
            width = spec.width * 2**i
            self.add_module(f"stage{i + 1}", chain(block0=Respblock(width, width, 2 if i else 1)))
            if i:
                self.add_module(f"gblock{i + 1}", conv_norm(spec.width, 2 * width, 2**i + 3, 2**i))
        self.head = nn.Linear(2 * width, spec.classes)

    def forward(self, images: Tensor) -> Tensor:
        stem = F.relu(self.stem(images))
        x = self.stage1(stem)
        for i in (2, 3, 4):
            x = getattr(self, f"stage{i}")(x) + getattr(self, f"gblock{i}")(stem)
        return self.head(x.mean((2, 3)))


class Cbam(Named):
    """Channel attention and then spatial attention, each from the mean and the maximum."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        spatial = nn.Conv2d(2, 1, 7, padding=3, bias=False)
        self.add(reduce=nn.Linear(width, hidden), expand=nn.Linear(hidden, width), spatial=spatial)

    def forward(self, x: Tensor) -> Tensor:
        pooled = torch.stack([x.mean((2, 3)), x.amax((2, 3))])
        x = x * self.expand(F.relu(self.reduce(pooled))).sum(0).sigmoid()[..., None, None]
        return x * self.spatial(torch.stack([x.mean(1), x.amax(1)], 1)).sigmoid()


class MbConv(Named):
    """EfficientNet's inverted residual block, with CBAM in place of squeeze-and-excitation."""

    def __init__(self, cin: int, row: Any, stride: int) -> None:
        super().__init__()
        wide, self.residual = cin * row.expansion, stride == 1 and cin == row.features
        self.expand = conv_norm(cin, wide) if row.expansion > 1 else None
        self.add(
            depthwise=conv_norm(wide, wide, row.kernel, stride, wide),
            cbam1=Cbam(wide, cin // 4),
            project=conv_norm(wide, row.features),
            cbam2=Cbam(row.features, max(4, row.features // 16)),
        )

    def forward(self, x: Tensor) -> Tensor:
        y = F.silu(self.expand(x)) if self.expand else x
        y = self.cbam2(self.project(self.cbam1(F.silu(self.depthwise(y)))))
        return x + y if self.residual else y


def efficientnet_cbam(spec: Any, shape: tuple[int, int, int]) -> nn.Module:
    """Return EfficientNet with CBAM, with the stages in `spec` and no dropout."""
    width = spec.stem
    layers = {"stem": conv_norm(shape[2], width, 3, 2), "swish": nn.SiLU()}
    for i, row in enumerate(spec.stages, 1):
        blocks = {}
        for b in range(row.blocks):
            blocks[f"block{b}"], width = MbConv(width, row, 1 if b else row.stride), row.features
        layers[f"stage{i}"] = chain(**blocks)
    return chain(
        **layers,
        stage8=conv_norm(width, spec.features),
        pool=nn.Sequential(nn.SiLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        head=nn.Linear(spec.features, spec.classes),
    )


class BasicBlock(Named):
    """ResNet's block of two 3×3 convolutions."""

    def __init__(self, cin: int, width: int, stride: int) -> None:
        super().__init__()
        self.shortcut = conv_norm(cin, width, 1, stride) if stride > 1 else nn.Identity()
        self.add(conv1=conv_norm(cin, width, 3, stride), conv2=conv_norm(width, width, 3))

    def forward(self, x: Tensor) -> Tensor:
        return self.conv2(self.conv1(x).relu_()).add_(self.shortcut(x)).relu_()


def resnet18(spec: Any, shape: tuple[int, int, int]) -> nn.Module:
    """Return ResNet-18 with `spec.classes` outputs."""
    stages = {}
    for i, width in enumerate((64, 128, 256, 512), 1):
        first = BasicBlock(width // 2, width, 2) if i > 1 else BasicBlock(width, width, 1)
        stages[f"stage{i}"] = chain(block0=first, block1=BasicBlock(width, width, 1))
    return chain(
        stem=conv_norm(shape[2], 64, 7, 2),
        shrink=nn.Sequential(nn.ReLU(True), nn.MaxPool2d(3, 2, 1)),
        **stages,
        pool=nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        head=nn.Linear(width, spec.classes),
    )


TWINS = {
    "CTFNet": CTFNet,
    "ResPNet": ResPNet,
    "EfficientNet": efficientnet_cbam,
    "ResNet": resnet18,
}
LEAVES = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}


def state_of(weights: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Convert pvjax's parameters and statistics, by path, to a PyTorch state dict."""
    state = {}
    for path, value in weights.items():
        *layers, leaf = path.split("/")
        if leaf.startswith("kernel"):
            value = value.T if value.ndim == 2 else value.transpose(3, 2, 0, 1)
        state[".".join([*layers, LEAVES.get(leaf, leaf)])] = torch.from_numpy(value.copy())
    return state


def twin(spec: Any, shape: tuple[int, int, int], weights: Mapping[str, np.ndarray]) -> nn.Module:
    """Return the twin of the pvjax module `spec`, for images of `shape`, with these weights."""
    model = TWINS[type(spec).__name__](spec, shape)
    model.load_state_dict(state_of(weights))
    return model.to(memory_format=torch.channels_last)
