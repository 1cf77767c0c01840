"""Where a network is cut, and that its two parts give the whole's logits."""

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops
from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.tasks.network import Model, apply
from pvjax.train.feature_cache.trunk import find_trunk

SHAPE = (8, 8, 3)


class Stock(nn.Module):
    """A user's network: a chain a, b, c, with a side branch from the pixels and a shared layer."""

    classes: int = 2

    @nn.compact
    def __call__(self, images, train=False):
        x = nn.BatchNorm(not train, name="a_norm")(nn.Conv(4, (3, 3), 2, name="a")(images))
        x = nn.Dense(5, name="c")(nn.Dense(6, name="b")(nn.relu(x))).mean((1, 2))
        twice = nn.Dense(3, name="twice")
        side = nn.Dense(5, name="side")(twice(twice(images)).mean((1, 2)))
        return nn.Dense(self.classes, name="head")(x + side)


def kept(trunk):
    return {"/".join(layer.path) for layer in trunk.layers if any(layer.kept)}


def assert_the_parts_make_the_whole(trunk):
    rng, shapes = np.random.default_rng(0), Model(trunk.module, trunk.image_shape).shapes()
    flat = {p: rng.normal(0, 0.3, x.shape).astype("f") for p, x in flatten_dict(shapes).items()}
    flat = {p: abs(x) + 0.5 if p[-1] in ("var", "std") else x for p, x in flat.items()}
    images = rng.integers(0, 256, (2, *trunk.image_shape), np.uint8)
    images[0] //= 4

    @jax.jit
    def both(flat, images):
        rows = trunk.features({path: flat[path] for path in trunk.weights}, images, "float32")
        rest = unflatten_dict({path: x for path, x in flat.items() if not trunk.holds(path)})
        with trunk.replay(rows, "float32") as pixels:
            parts = apply(trunk.module, rest, pixels)
        return parts, apply(trunk.module, unflatten_dict(flat), images / 255)

    with ops.stock():
        parts, whole = both(flat, images)
    assert np.abs(whole[0] - whole[1]).max() > 5e-3
    np.testing.assert_allclose(parts, whole, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize(
    ("freeze", "cut", "pixels", "size"),
    [
        (("a*", "b"), {"b"}, True, 4 * 4 * 6 + 192),
        (("a*", "c"), {"a_norm"}, True, 4 * 4 * 4 + 192),  # c is frozen, but b trains before it.
        (("a", "twice", "side"), {"a", "side"}, False, 4 * 4 * 4 + 5),
    ],
)
def test_any_leading_part_can_be_cut_off(freeze, cut, pixels, size):
    trunk = find_trunk(Stock(), freeze, SHAPE)
    assert (kept(trunk), trunk.keeps_pixels, trunk.feature_size) == (cut, pixels, size)
    assert_the_parts_make_the_whole(trunk)


def test_frozen_layers_behind_one_that_trains_are_no_trunk():
    with pytest.raises(InputError, match="first layers in"):
        find_trunk(Stock(), ("b", "c"), SHAPE)


@pytest.mark.slow
def test_ctfnet_needs_only_its_pooled_tokens_and_pixels():
    options = {"width": 8, "heads": 1, "depth": 1, "patch": 4, "stages": [[[8, 1]]] * 4}
    module = build("ctfnet_dinov2", 3, options)
    trunk = find_trunk(module, ("embedding", "block*", "pool*"), (24, 16, 3))
    assert (kept(trunk), trunk.keeps_pixels) == ({f"pool{i}" for i in range(5)}, False)
    assert trunk.feature_size == 6 * 4 * 3 + 4 * (2 * 1 * 5 * 8)
    assert_the_parts_make_the_whole(trunk)
