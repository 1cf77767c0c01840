"""CTFNet in PyTorch, for timing: stock layers, fused attention, and channels-last maps.

Each class mirrors the pvjax layer of the same name, whose docstring gives its equation, and has
the same parameter names, so that `twins.state_of` can load pvjax's weights.
"""

import math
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
    """Return a `Sequential` whose layers have these names."""
    sequence = nn.Sequential()
    for name, layer in layers.items():
        sequence.add_module(name, layer)
    return sequence


class MapNorm(nn.LayerNorm):
    """LayerNorm over the channels of a map [N, C, H, W], which is channels-last in memory."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class EncoderBlock(Named):
    def __init__(self, width: int, heads: int, ratio: int, scaled: bool) -> None:
        super().__init__()
        self.heads, self.scaled = heads, scaled
        if scaled:
            self.gamma1, self.gamma2 = (nn.Parameter(torch.ones(width)) for _ in range(2))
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
        mixed = self.attention.out(mixed.transpose(1, 2).flatten(2))
        z = z.addcmul(mixed, self.gamma1) if self.scaled else z + mixed
        refined = self.mlp(self.norm2(z))
        return z.addcmul(refined, self.gamma2) if self.scaled else z + refined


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


class ClassicBlock(Named):
    def __init__(self, width: int, growth: int, ratio: int) -> None:
        super().__init__()
        self.add(
            norm1=nn.BatchNorm2d(width),
            conv1=nn.Conv2d(width, ratio * growth, 1, bias=False),
            norm2=nn.BatchNorm2d(ratio * growth),
            conv2=nn.Conv2d(ratio * growth, growth, 3, padding=1, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        y = self.conv1(self.norm1(x).relu_())
        return torch.cat([x, self.conv2(self.norm2(y).relu_())], 1)


def transition(kind: str, width: int, narrow: int, stride: int, size: np.ndarray) -> nn.Module:
    """Return `layers.dense.Transition` from `width` to `narrow` channels, on a map of `size`."""
    if kind == "classic":
        conv = nn.Conv2d(width, narrow, 1, bias=False)
        pool = nn.AvgPool2d(stride, ceil_mode=True)
        return chain(norm=nn.BatchNorm2d(width), relu=nn.ReLU(True), conv=conv, pool=pool)
    down, across = (-size % stride).tolist()
    pad = nn.ZeroPad2d((0, across, 0, down)) if down or across else nn.Identity()
    return chain(norm=MapNorm(width, 1e-6), pad=pad, conv=nn.Conv2d(width, narrow, stride, stride))


class Guide(nn.Conv2d):
    """As in pvjax, tokens that are to be enlarged twice or more are projected first."""

    def __init__(self, cin: int, cout: int, grid: tuple[int, int], size: list[int]) -> None:
        super().__init__(cin, cout, 3, padding=1)
        self.size, self.projects_first = size, math.prod(size) >= 4 * math.prod(grid)
        for name, source, target in zip(("down", "across"), grid, size, strict=True):
            weights = F.interpolate(torch.eye(source)[None], target, mode="linear")[0]
            shifted = F.pad(weights, (1, 1)).unfold(1, target, 1).flatten(0, 1).T
            self.register_buffer(name, shifted.contiguous(), persistent=False)

    def forward(self, tokens: Tensor) -> Tensor:
        if not self.projects_first:
            tokens = F.interpolate(tokens.permute(0, 3, 1, 2), self.size, mode="bilinear")
            return super().forward(tokens)
        (n, height, width, _), features = tokens.shape, self.out_channels
        taps = F.linear(tokens, self.weight.permute(3, 2, 0, 1).flatten(0, 2))
        rows = self.across.expand(n * height, -1, -1).bmm(taps.view(n * height, 3 * width, -1))
        rows = rows.unflatten(2, (3, features)).transpose(1, 2).reshape(n, 3 * height, -1)
        y = self.down.expand(n, -1, -1).bmm(rows).unflatten(2, (-1, features))
        return (y + self.bias).permute(0, 3, 1, 2)


class LinearGuide(Named):
    def __init__(self, cin: int, cout: int, rate: float, size: list[int]) -> None:
        super().__init__()
        self.size, self.rate = size, rate
        self.takes_prepared_tokens = False  # A stack calls `prepare` once for all its trials.
        self.add(norm=nn.BatchNorm1d(cin, affine=False), project=nn.Linear(cin, cout))
        for parameter in self.project.parameters():
            nn.init.zeros_(parameter)

    def prepare(self, tokens: Tensor) -> Tensor:
        """Do all that needs no weights. As in pvjax, tokens for a smaller map are resized first."""
        kept = F.dropout(torch.ones_like(tokens[:, :1, :1]), self.rate, self.training)
        tokens = self.norm(tokens.flatten(0, 2)).view_as(tokens) * kept
        if math.prod(self.size) >= math.prod(tokens.shape[1:3]):
            return tokens
        return self.resized(tokens).permute(0, 2, 3, 1)

    def resized(self, x: Tensor) -> Tensor:
        return F.interpolate(x.permute(0, 3, 1, 2), self.size, mode="bilinear")

    def forward(self, tokens: Tensor) -> Tensor:
        if not self.takes_prepared_tokens:
            tokens = self.prepare(tokens)
        return self.resized(self.project(tokens))


def contrasts(images: Tensor) -> Tensor:
    """Compute `layers.contrasts.contrasts` on images [N, C, H, W], with a channels-last result."""
    images = images.permute(0, 2, 3, 1)
    centred = images - images.mean((1, 2), keepdim=True)
    spread = (centred.square().mean((1, 2), keepdim=True) + 1e-3).sqrt()
    return torch.cat([images, 2 * centred, centred / spread], -1).permute(0, 3, 1, 2)


def token_statistics(token: Tensor, patches: Tensor, side: int) -> Tensor:
    """Compute `layers.encoder.TokenStatistics` from the class token and patches [N, h, w, D]."""
    windows = patches.unflatten(2, (-1, side)).unflatten(1, (-1, side))
    normed, mean = F.layer_norm(windows, windows.shape[-1:]), windows.mean((2, 4))
    spread = (normed.var((2, 4), correction=0) + 1e-6).sqrt()
    parts = token[:, None].expand_as(mean), mean, spread, normed.amax((2, 4)), normed.amin((2, 4))
    return torch.cat(parts, -1)


class CTFNet(Named):
    """CTFNet with the options in `spec`, for images of `shape` (height, width, channels).

    `trunk` is what a frozen ViT lets a script cache, and `rest` takes its outputs.
    """

    def __init__(self, spec: Any, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.depth, self.grid = spec.depth, (-(-shape[0] // spec.patch), -(-shape[1] // spec.patch))
        self.padding = []
        for missing in (-shape[1] % spec.patch, -shape[0] % spec.patch):
            self.padding += [missing // 2, missing - missing // 2]
        self.pixel_pool, self.token_pool = spec.pixel_pool, spec.token_pool
        self.contrasts, channels = spec.contrasts, 3 * shape[2] if spec.contrasts else shape[2]
        self.register_buffer("ratios", torch.tensor(spec.ratios), persistent=False)

        # The ViT.
        self.embedding = chain(projection=nn.Conv2d(channels, spec.width, spec.patch, spec.patch))
        self.embedding.class_token = nn.Parameter(torch.zeros(spec.width))
        tokens = self.grid[0] * self.grid[1] + 1
        self.embedding.positions = nn.Parameter(0.02 * torch.randn(tokens, spec.width))
        for b in range(4 * spec.depth):
            block = EncoderBlock(spec.width, spec.heads, spec.expansion, spec.scaled)
            self.add_module(f"block{b}", block)

        # The CNN and the guides. `size` and `width` follow the map from stage to stage.
        if spec.cnn:
            size, width = -(-np.array(shape[:2]) // (spec.pixel_pool * spec.stem_stride)), spec.stem
            self.stem = nn.Conv2d(channels, width, 7, spec.stem_stride, 3)
            self.stem_norm = MapNorm(width, 1e-6)
        else:
            size, width = -(-np.array(self.grid) // spec.token_pool), 4 * spec.stem
        for i, groups in enumerate(spec.stages if spec.cnn else [()] * 4, 1):
            layers = {}
            for g, (growth, blocks, excite) in enumerate(groups):
                if g or i > 1:
                    narrow, stride = max(8, width // 16 * 8), 1 if g else 2
                    layers[f"transition{g}"] = transition(spec.block, width, narrow, stride, size)
                    width, size = narrow, -(-size // stride)
                for b in range(blocks):
                    layers[f"group{g}_block{b}"] = (
                        RdnetBlock(width, growth, excite, spec.expansion)
                        if spec.block == "rdnet"
                        else ClassicBlock(width, growth, spec.expansion)
                    )
                    width += growth
            self.add_module(f"stage{i}", chain(**layers))
            self.add_module(
                f"guide{i}",
                LinearGuide(5 * spec.width, width, spec.token_dropout, size.tolist())
                if spec.token_pool > 1
                else Guide(spec.width, width, self.grid, size.tolist()),
            )
        self.add(head_norm=nn.LayerNorm(width, 1e-6), head=nn.Linear(width, spec.classes))

    def forward(self, images: Tensor) -> Tensor:
        return self.rest(*self.trunk(images))

    def trunk(self, images: Tensor) -> list[Tensor]:
        """Return the CNN's input, and the tokens that guide each of the four stages."""
        if self.contrasts:
            images = contrasts(images)
        z = self.embedding(F.pad(images, self.padding) if any(self.padding) else images)
        z = z.flatten(2).transpose(1, 2)
        z = torch.cat([self.embedding.class_token.expand(len(z), 1, -1), z], 1)
        z = z + self.embedding.positions
        outputs = [F.avg_pool2d(images, self.pixel_pool) if self.pixel_pool > 1 else images]
        for b in range(4 * self.depth):
            z = getattr(self, f"block{b}")(z)
            if (b + 1) % self.depth == 0:
                patches, side = z[:, 1:].unflatten(1, self.grid), self.token_pool
                outputs.append(token_statistics(z[:, :1], patches, side) if side > 1 else patches)
        return outputs

    def rest(self, images: Tensor, *tokens: Tensor) -> Tensor:
        """Run the CNN, the guides and the head on the outputs of `trunk`."""
        x = self.stem_norm(self.stem(images)) if hasattr(self, "stem") else 0
        for i, z in enumerate(tokens):
            x = getattr(self, f"stage{i + 1}")(x)
            x = x + self.ratios[i] * getattr(self, f"guide{i + 1}")(z)
        return self.head(self.head_norm(x.mean((2, 3))))
