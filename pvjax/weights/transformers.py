"""Give the Transformers library's tensors timm's names, so that one set of rules loads both."""

import re

import numpy as np

Tensors = dict[str, np.ndarray]
"""A PyTorch state dict, with NumPy arrays in place of its tensors."""

_TELLTALE_KEYS = ("embeddings.cls_token", "embedder.embedder.convolution.weight")
"""Only a ViT and a ResNet of Transformers have these keys."""

# These tables map a pattern for the start of Transformers' key to the start of timm's.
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
_RESNET = {
    r"embedder\.embedder\.convolution": "conv1",
    r"embedder\.embedder\.normalization": "bn1",
    r"classifier\.1": "fc",
}
_RESNET_BLOCK = re.compile(r"encoder\.stages\.(\d+)\.layers\.(\d+)\.(?:layer\.(\d)|shortcut)\.(.+)")


def is_transformers(tensors: Tensors) -> bool:
    """Tell whether these are the tensors of a ViT, DINOv2 or ResNet of the Transformers library."""
    return any(_without_prefix(key) in _TELLTALE_KEYS for key in tensors)


def as_timm(tensors: Tensors) -> Tensors:
    """Give such tensors timm's names. Each block's query, key and value are joined into `qkv`."""
    renamed = {_timm_key(_without_prefix(key)): tensor for key, tensor in tensors.items()}
    query_keys = [key for key in renamed if ".attn.query." in key]
    for query_key in query_keys:
        keys = [query_key.replace("query", role) for role in ("query", "key", "value")]
        if all(key in renamed for key in keys):
            joined = np.concatenate([renamed.pop(key) for key in keys])
            renamed[query_key.replace("query", "qkv")] = joined
    return renamed


def _without_prefix(key: str) -> str:
    """Remove the prefix that a classifier's file puts before the keys of its backbone."""
    return re.sub(r"^(vit|dinov2|resnet)\.", "", key)


def _timm_key(key: str) -> str:
    """Translate one key. A key that no pattern matches is returned as it is."""
    resnet_block = _RESNET_BLOCK.fullmatch(key)
    if resnet_block:
        stage, block, layer, tail = resnet_block.groups()
        if layer is None:  # It is the shortcut.
            conv, norm = "downsample.0", "downsample.1"
        else:
            conv, norm = f"conv{int(layer) + 1}", f"bn{int(layer) + 1}"
        tail = tail.replace("convolution", conv).replace("normalization", norm)
        return f"layer{int(stage) + 1}.{block}.{tail}"

    for pattern, replacement in (_VIT | _RESNET).items():
        match = re.match(pattern, key)
        if match:
            return match.expand(replacement) + key[match.end() :]
    return key
