"""The benchmark's models in PyTorch, loaded with the weights of their pvjax counterparts.

ResNet-18 is timm's. timm has none of the others, so they are written here the way that timm
writes its own: stock layers, fused attention, and LayerNorm on a channels-last view.
"""

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F


class Named(nn.Module):
    """A module whose layers are given by the names that pvjax uses."""

    def add(self, **layers: nn.Module) -> None:
        for name, layer in layers.items():
            self.add_module(name, layer)


def chain(**layers: nn.Module) -> nn.Sequential:
    sequence = nn.Sequential()
    for name, layer in layers.items():
        sequence.add_module(name, layer)
    return sequence


def conv_norm(cin: int, cout: int, k: int = 1, stride: int = 1, groups: int = 1) -> nn.Module:
    conv = nn.Conv2d(cin, cout, k, stride, k // 2, groups=groups, bias=False)
    return chain(conv=conv, norm=nn.BatchNorm2d(cout))


class MapNorm(nn.LayerNorm):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class EncoderBlock(Named):
    def __init__(self, width: int, heads: int, ratio: int) -> None:
        super().__init__()
        self.heads = heads
        self.add(
            norm1=nn.LayerNorm(width, 1e-6),
            attention=chain(qkv=nn.Linear(width, 3 * width), out=nn.Linear(width, width)),
            norm2=nn.LayerNorm(width, 1e-6),
            mlp=chain(
                expand=nn.Linear(width, ratio * width),
                gelu=nn.GELU(),
                project=nn.Linear(ratio * width, width),
            ),
        )

    def forward(self, z: Tensor) -> Tensor:
        qkv = self.attention.qkv(self.norm1(z)).unflatten(-1, (3, self.heads, -1))
        mixed = F.scaled_dot_product_attention(*qkv.permute(2, 0, 3, 1, 4).unbind())
        z = z + self.attention.out(mixed.transpose(1, 2).flatten(2))
        return z + self.mlp(self.norm2(z))


class RdnetBlock(Named):
    def __init__(self, width: int, growth: int, excite: bool, ratio: int) -> None:
        super().__init__()
        self.gamma = nn.Parameter(torch.ones(growth))
        self.excite = nn.Linear(growth, growth) if excite else None
        self.add(
            depthwise=nn.Conv2d(width, width, 7, padding=3, groups=width),
            norm=nn.LayerNorm(width, 1e-6),
            expand=nn.Linear(width, ratio * width),
            project=nn.Linear(ratio * width, growth),
        )

    def forward(self, x: Tensor) -> Tensor:
        y = self.project(F.gelu(self.expand(self.norm(self.depthwise(x).permute(0, 2, 3, 1)))))
        if self.excite:
            y = y * F.hardsigmoid(self.excite(y.mean((1, 2), keepdim=True)))
        return torch.cat([x, (y * self.gamma).permute(0, 3, 1, 2)], 1)


class CTFNet(Named):
    def __init__(self, spec: Any, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.depth, self.grid = spec.depth, (shape[0] // spec.patch, shape[1] // spec.patch)
        self.register_buffer("ratios", torch.tensor(spec.ratios), persistent=False)
        self.embedding = chain(projection=nn.Conv2d(shape[2], spec.width, spec.patch, spec.patch))
        self.embedding.class_token = nn.Parameter(torch.zeros(spec.width))
        tokens = self.grid[0] * self.grid[1] + 1
        self.embedding.positions = nn.Parameter(0.02 * torch.randn(tokens, spec.width))
        self.stem = nn.Conv2d(shape[2], width := spec.stem, 7, spec.stem_stride, 3)
        self.stem_norm = MapNorm(width, 1e-6)
        for b in range(4 * spec.depth):
            self.add_module(f"block{b}", EncoderBlock(spec.width, spec.heads, spec.expansion))
        for i, groups in enumerate(spec.stages, 1):
            layers = {}
            for g, (growth, blocks, excite) in enumerate(groups):
                if g or i > 1:
                    narrow, stride = max(8, width // 16 * 8), 1 if g else 2
                    conv = nn.Conv2d(width, narrow, stride, stride)
                    layers[f"transition{g}"] = chain(norm=MapNorm(width, 1e-6), conv=conv)
                    width = narrow
                for b in range(blocks):
                    layers[f"group{g}_block{b}"] = RdnetBlock(width, growth, excite, spec.expansion)
                    width += growth
            self.add_module(f"stage{i}", chain(**layers))
            self.add_module(f"guide{i}", nn.Conv2d(spec.width, width, 3, padding=1))
        self.add(head_norm=nn.LayerNorm(width, 1e-6), head=nn.Linear(width, spec.classes))

    def forward(self, images: Tensor) -> Tensor:
        z = self.embedding(images).flatten(2).transpose(1, 2)
        z = torch.cat([self.embedding.class_token.expand(len(z), 1, -1), z], 1)
        z, x = z + self.embedding.positions, self.stem_norm(self.stem(images))
        for i in range(4):
            for b in range(i * self.depth, (i + 1) * self.depth):
                z = getattr(self, f"block{b}")(z)
            x = getattr(self, f"stage{i + 1}")(x)
            tokens = z[:, 1:].unflatten(1, self.grid).permute(0, 3, 1, 2)
            tokens = F.interpolate(tokens, x.shape[2:], mode="bilinear")
            x = x + self.ratios[i] * getattr(self, f"guide{i + 1}")(tokens)
        return self.head(self.head_norm(x.mean((2, 3))))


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
    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        spatial = nn.Conv2d(2, 1, 7, padding=3, bias=False)
        self.add(reduce=nn.Linear(width, hidden), expand=nn.Linear(hidden, width), spatial=spatial)

    def forward(self, x: Tensor) -> Tensor:
        pooled = torch.stack([x.mean((2, 3)), x.amax((2, 3))])
        x = x * self.expand(F.relu(self.reduce(pooled))).sum(0).sigmoid()[..., None, None]
        return x * self.spatial(torch.stack([x.mean(1), x.amax(1)], 1)).sigmoid()


class MbConv(Named):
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
    layers = {"stem": conv_norm(shape[2], width := spec.stem, 3, 2), "swish": nn.SiLU()}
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


def resnet18(spec: Any, shape: tuple[int, int, int]) -> nn.Module:
    import timm

    return timm.create_model("resnet18", num_classes=spec.classes, in_chans=shape[2])


TWINS = {
    "CTFNet": CTFNet,
    "ResPNet": ResPNet,
    "EfficientNet": efficientnet_cbam,
    "ResNet": resnet18,
}
LEAVES = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}
TIMM_NAMES = (
    (r"^stem/conv", "conv1"),
    (r"^stem/norm", "bn1"),
    (r"^stage(\d)/block", r"layer\1/"),
    (r"conv(\d)/conv", r"conv\1"),
    (r"conv(\d)/norm", r"bn\1"),
    ("shortcut/conv", "downsample/0"),
    ("shortcut/norm", "downsample/1"),
    ("^head", "fc"),
)


def twin(spec: Any, shape: tuple[int, int, int], weights: dict[str, np.ndarray]) -> nn.Module:
    """`spec` is the pvjax module, and `weights` its parameters and statistics by path."""
    model, state = TWINS[type(spec).__name__](spec, shape), {}
    for path, value in weights.items():
        for pattern, name in TIMM_NAMES if type(spec).__name__ == "ResNet" else ():
            path = re.sub(pattern, name, path)
        *layers, leaf = path.split("/")
        if leaf.startswith("kernel"):
            value = value.T if value.ndim == 2 else value.transpose(3, 2, 0, 1)
        state[".".join([*layers, LEAVES.get(leaf, leaf)])] = torch.from_numpy(value.copy())
    model.load_state_dict(state)
    return model.to(memory_format=torch.channels_last)
