"""Writes parity_references.npz: what timm's and torchvision's networks give for seeded weights.

Run it with the `peers` extra installed. The tests draw the same weights again, without PyTorch.
Given names from `SIZES` as arguments, it renews only those.
"""

import io
import json
import math
import sys
import zlib
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_suffix(".npz")
EVERY_CHANNEL = 16
"""Of a ViT's tokens, one channel in this many is stored."""
SIZES = {
    "resnet18": (64, 40),
    "resnet50": (64, 40),
    "efficientnet_b0": (64, 40),
    "tf_efficientnet_b3": (64, 40),
    "tf_efficientnet_lite0": (64, 40),
    "mobilenetv2_100": (64, 40),
    "rdnet_tiny": (64, 64),
    "vit_base_patch16_224": (224, 224),
    "swin_tiny_patch4_window7_224": (224, 224),
    "vit_tokens": (64, 64),
    "vgg11": (64, 32),
    "shufflenet_v2_x1_0": (64, 40),
    "googlenet": (64, 64),
    "convnext_tiny": (72, 40),
    "vit_base_patch14_dinov2": (56, 56),
}
WITH_MAPS = (
    "resnet18",
    "efficientnet_b0",
    "rdnet_tiny",
    "convnext_tiny",
    "vit_base_patch14_dinov2",
)
"""For these, the maps of timm's `features_only` are stored too, thinned as a ViT's tokens are."""


def uniform(name, shape, low, high):
    """From a generator's raw bits, which NumPy promises never to change."""
    count = math.prod(shape)
    bits = np.random.PCG64(zlib.crc32(name.encode())).random_raw(count // 4 + 1)
    values = bits.view("<u2")[:count].reshape(shape).astype(np.float32)
    return values * np.float32((high - low) / 2**16) + np.float32(low)


def images(height, width):
    return uniform("images", (2, height, width, 3), -2, 2)


def weights(layout):
    """From shapes by name, and the variance of each BatchNorm's input.

    Nothing is left at a zero or a one, which would hide a missing or misplaced layer.
    """
    return {
        key: _tensor(key, shape) * np.float32(layout["variances"].get(key, 1))
        for key, shape in layout["shapes"].items()
    }


def _tensor(key, shape):
    if len(shape) > 1 and key.endswith("weight"):
        reach = (3 / math.prod(shape[1:])) ** 0.5
        kernel = uniform(key, shape, -reach, reach)
        if len(shape) == 4:  # A sum of zero drops a ReLU's mean, under which the image would fade.
            kernel -= kernel.mean((1, 2, 3), np.float64, keepdims=True)
        return kernel
    if key.startswith("layer") and key.endswith("bn3.weight"):
        return uniform(key, shape, 0.2, 0.4)  # At full gain, ResNet-50's branches amplify rounding.
    if key.endswith(("weight", "running_var", "gamma")):
        return uniform(key, shape, 0.7, 1.3)
    return uniform(key, shape, -0.2, 0.2)


def main(names):
    import timm
    import torch
    import torchvision

    from pvjax.weights.sources import read_source

    def run(peer, size):
        with torch.no_grad():
            return peer.eval()(torch.from_numpy(images(*size)).permute(0, 3, 1, 2)).numpy()

    def seeded(peer, size):
        tensors = {k: t for k, t in peer.state_dict().items() if t.is_floating_point()}
        layout = {"shapes": {key: list(t.shape) for key, t in tensors.items()}, "variances": {}}

        def load():
            for key, array in weights(layout).items():
                tensors[key].copy_(torch.from_numpy(array))

        def calibrate(norm, inputs):
            variance = float(f"{inputs[0].square().mean():.2g}")
            layout["variances"][f"{norms[norm]}.running_var"] = variance
            norm.running_var *= variance

        load()
        norms = {m: n for n, m in peer.named_modules() if isinstance(m, torch.nn.BatchNorm2d)}
        hooks = [norm.register_forward_pre_hook(calibrate) for norm in norms]
        run(peer, size)
        for hook in hooks:
            hook.remove()
        load()
        return json.dumps(layout).encode(), run(peer, size)

    stored = dict(np.load(STORED)) if names else {}
    for name in names or SIZES:
        peer = _peer(name)
        stored[f"{name}.layout"], stored[name] = seeded(peer, SIZES[name])
        if name == "vit_tokens":
            stored[name] = stored[name][..., ::EVERY_CHANNEL]
        if name in WITH_MAPS:
            stored |= _feature_maps(name, peer.state_dict())
    versions = [f"{peer.__name__} {peer.__version__}" for peer in (torch, timm)]
    if names:
        stored["versions"] = sorted({*stored["versions"], *versions})
        np.savez_compressed(STORED, **stored)
        return

    lite0 = timm.create_model("tf_efficientnet_lite0")
    tensors = read_source("lite0-imagenet").tensors.values()  # Both list them in the same order.
    pairs = zip(lite0.state_dict(), tensors, strict=True)
    lite0.load_state_dict({key: torch.tensor(tensor) for key, tensor in pairs})
    stored["lite0-imagenet"] = run(lite0, (96, 96))

    base = torch.arange(24.0).reshape(2, 3, 4)
    state = {"view": base[1, :, 1:].T, "parameter": torch.nn.Parameter(base), "half": base.half()}
    state |= {"brain": base.bfloat16(), "count": torch.tensor(3)}
    for kind in ("zip", "legacy"):
        checkpoint, file = {"epoch": 1, "state_dict": state}, io.BytesIO()
        torch.save(checkpoint, file, _use_new_zipfile_serialization=kind == "zip")
        stored[f"{kind}.pth"] = np.frombuffer(file.getvalue(), np.uint8)

    versions.append(f"torchvision {torchvision.__version__}")
    np.savez_compressed(STORED, versions=versions, **stored)


def _feature_maps(name, state):
    import timm
    import torch

    options = {"img_size": SIZES[name]} if name.startswith("vit") else {}
    overlay = {"state_dict": state, "num_classes": 6}
    peer = timm.create_model(
        name, pretrained=True, pretrained_cfg_overlay=overlay, features_only=True, **options
    )
    with torch.no_grad():
        maps = peer.eval()(torch.from_numpy(images(*SIZES[name])).permute(0, 3, 1, 2))
    stored = {f"{name}.channels": [x.shape[1] for x in maps]}
    for index, x in enumerate(maps):
        stored[f"{name}.map{index}"] = x.permute(0, 2, 3, 1).numpy()[..., ::EVERY_CHANNEL]
    return stored


def _peer(name):
    import timm
    import torch
    from torchvision import models

    if name == "vit_tokens":
        peer = timm.create_model("vit_base_patch16_224", img_size=64)
        peer.forward = lambda x: peer.blocks(peer._pos_embed(peer.patch_embed(x)))
    elif name == "vit_base_patch14_dinov2":
        peer = timm.create_model(name, num_classes=6, img_size=SIZES[name])
    elif name == "vgg11":
        peer = models.vgg11(num_classes=6, init_weights=False)
        peer.avgpool, peer.classifier[0] = torch.nn.Identity(), torch.nn.Linear(512 * 2, 4096)
    elif name == "shufflenet_v2_x1_0":
        peer = models.shufflenet_v2_x1_0(num_classes=6)
    elif name == "googlenet":
        # torchvision departs from the paper in one kernel, one pool and BatchNorm's epsilon.
        peer = models.GoogLeNet(6, aux_logits=False, init_weights=False)
        for block in (block for n, block in peer.named_children() if n.startswith("inception")):
            conv = block.branch3[1].conv
            sizes = conv.in_channels, conv.out_channels, 5
            block.branch3[1].conv = torch.nn.Conv2d(*sizes, padding=2, bias=False)
        peer.maxpool4 = torch.nn.MaxPool2d(3, 2, ceil_mode=True)
        for layer in peer.modules():
            layer.eps = 1e-5
    else:
        peer = timm.create_model(name, num_classes=6)
    return peer


if __name__ == "__main__":
    main(sys.argv[1:])
