"""The Transformers library's tensors under timm's names, so that one set of rules serves both."""

import re

import numpy as np

Tensors = dict[str, np.ndarray]

_MARKS = ("embeddings.cls_token", "embedder.embedder.convolution.weight")
_BLOCK = r"encoder\.layer\.(\d+)\."
_VIT = {
    r"embeddings\.cls_token": "cls_token",
    r"embeddings\.mask_token": "mask_token",
    r"embeddings\.position_embeddings": "pos_embed",
    r"embeddings\.patch_embeddings\.projection": "patch_embed.proj",
    _BLOCK + "(?:layernorm_before|norm1)": r"blocks.\1.norm1",
    _BLOCK + "(?:layernorm_after|norm2)": r"blocks.\1.norm2",
    _BLOCK + r"attention\.attention": r"blocks.\1.attn",
    _BLOCK + r"attention\.output\.dense": r"blocks.\1.attn.proj",
    _BLOCK + r"(?:intermediate\.dense|mlp\.fc1)": r"blocks.\1.mlp.fc1",
    _BLOCK + r"(?:output\.dense|mlp\.fc2)": r"blocks.\1.mlp.fc2",
    _BLOCK + r"layer_scale(\d)\.lambda1": r"blocks.\1.ls\2.gamma",
    r"layernorm": "norm",
    r"classifier(?=\.[a-z])": "head",
}
_RESNET_BLOCK = re.compile(r"encoder\.stages\.(\d+)\.layers\.(\d+)\.(?:layer\.(\d)|shortcut)\.(.+)")
_RESNET = {
    r"embedder\.embedder\.convolution": "conv1",
    r"embedder\.embedder\.normalization": "bn1",
    r"classifier\.1": "fc",
}


def is_transformers(tensors: Tensors) -> bool:
    return any(_bare(key) in _MARKS for key in tensors)


def as_timm(tensors: Tensors) -> Tensors:
    """A ViT's, DINOv2's or ResNet's tensors. Query, key and value are joined into one layer."""
    renamed = {_renamed(_bare(key)): tensor for key, tensor in tensors.items()}
    for query in [key for key in renamed if ".attn.query." in key]:
        parts = [query.replace("query", part) for part in ("query", "key", "value")]
        if all(part in renamed for part in parts):
            renamed[query.replace("query", "qkv")] = np.concatenate([*map(renamed.pop, parts)])
    return renamed


def _bare(key: str) -> str:
    """A classifier's file has the backbone's keys behind a prefix."""
    return re.sub(r"^(vit|dinov2|resnet)\.", "", key)


def _renamed(key: str) -> str:
    if match := _RESNET_BLOCK.fullmatch(key):
        stage, block, layer, rest = match.groups()
        names = ("downsample.0", "downsample.1")
        conv, norm = (f"conv{int(layer) + 1}", f"bn{int(layer) + 1}") if layer else names
        rest = rest.replace("convolution", conv).replace("normalization", norm)
        return f"layer{int(stage) + 1}.{block}.{rest}"
    for theirs, timms in (_VIT | _RESNET).items():
        if match := re.match(theirs, key):
            return match.expand(timms) + key[match.end() :]
    return key
