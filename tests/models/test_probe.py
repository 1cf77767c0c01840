"""Every trunk gets the same head, and CTFNet can start as the probe."""

import functools

import jax
import numpy as np
import pytest

from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.models.probe import MapStatistics

IMAGES = np.random.default_rng(0).normal(size=(4, 16, 16, 3)).astype(np.float32)
VIT = {"patch": 4, "width": 8, "heads": 1}
CTFNET = VIT | {
    "probe_scale": 0.5,
    "depth": 1,
    "pixel_pool": 1,
    "token_pool": 2,
    "probe_blocks": [2, 4],
}


def test_a_maps_statistics_are_numpys():
    x = np.random.default_rng(0).normal(size=(2, 3, 5, 6)).astype(np.float32)
    normed = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)
    expected = [x.mean((1, 2)), normed.std((1, 2)), normed.max((1, 2)), normed.min((1, 2))]
    found = MapStatistics().apply({}, x)
    np.testing.assert_allclose(found[:, 0, 0], np.concatenate(expected, -1), atol=1e-4)


def test_a_resnets_probe_reads_four_statistics_of_its_last_three_stages():
    shapes = jax.eval_shape(build("resnet18_probe", 6).init, jax.random.key(0), IMAGES)
    assert shapes["params"]["head"]["kernel"].shape == (4 * (128 + 256 + 512), 6)


def test_ctfnet_is_the_probe_until_its_head_reads_the_cnn():
    ctfnet = build("ctfnet_dinov2_probe", 3, CTFNET)
    probe = build("dinov2_s14_probe", 3, VIT | {"blocks": [2, 4]})
    variables = jax.jit(ctfnet.init)(jax.random.key(0), IMAGES)
    head = variables["params"]["head"]
    head_shape = head["kernel"].shape
    assert not head["kernel"].any()

    weights = np.random.default_rng(0).normal(size=(2 * 5 * 8, 3)).astype(np.float32)
    head["kernel"] = weights
    expected = jax.jit(probe.apply)(variables, IMAGES)

    forward = jax.jit(ctfnet.apply)
    head["kernel"] = np.zeros(head_shape, np.float32)
    head["kernel"][: len(weights)] = weights / ctfnet.probe_scale
    np.testing.assert_allclose(forward(variables, IMAGES), expected, rtol=1e-4, atol=1e-4)
    head["kernel"][-1] = 1
    assert abs(forward(variables, IMAGES) - expected).max() > 0.01


def test_the_vit_sees_the_resized_image_and_the_cnn_the_whole_one():
    probe = build("dinov2_s14_probe", 3, VIT | {"blocks": [1]})
    halving = probe.clone(vit_side=8)
    halved = IMAGES.reshape(4, 8, 2, 8, 2, 3).mean((2, 4))
    variables = jax.jit(probe.init)(jax.random.key(0), halved)
    variables["params"]["head"]["kernel"] += np.arange(3)
    expected = jax.jit(probe.apply)(variables, halved)
    np.testing.assert_allclose(jax.jit(halving.apply)(variables, IMAGES), expected, atol=1e-3)

    ctfnet = build("ctfnet_dinov2_probe", 3, CTFNET | {"vit_side": 8})
    with_maps = functools.partial(ctfnet.init_with_output, capture_intermediates=True, mutable=True)
    _, shapes = jax.eval_shape(with_maps, jax.random.key(0), IMAGES)
    assert shapes["params"]["embedding"]["positions"].shape == (1 + 2 * 2, 8)
    assert shapes["intermediates"]["stem"]["__call__"][0].shape[1:3] == (16 // 4, 16 // 4)


def test_with_a_backbone_the_head_reads_both_probes_and_the_cnn():
    def head_inputs(options):
        ctfnet = build("ctfnet_dinov2_probe", 3, CTFNET | options)
        shapes = jax.eval_shape(ctfnet.init, jax.random.key(0), IMAGES)
        return shapes["params"]["head"]["kernel"].shape[0]

    assert head_inputs({"backbone": "resnet18"}) - head_inputs({}) == 4 * (128 + 256 + 512)


def test_blocks_that_the_probe_reads_are_not_idle():
    unguided = CTFNET | {"ratios": [0, 0, 0, 0], "probe_blocks": [3]}
    idle = build("ctfnet_dinov2_probe", 3, unguided).idle_layers
    assert idle == ["guide1", "guide2", "guide3", "guide4", "block3"]


def test_a_block_that_the_vit_lacks_is_named():
    ctfnet = build("ctfnet_dinov2_probe", 3, CTFNET | {"probe_blocks": [5]})
    with pytest.raises(InputError, match=r"probe_blocks = \[5\].* has 4 blocks"):
        jax.eval_shape(ctfnet.init, jax.random.key(0), IMAGES)


@pytest.mark.parametrize("blocks", [[], [0], [0, 5]])
def test_a_probe_refuses_blocks_that_do_not_count_from_one(blocks):
    with pytest.raises(InputError, match="blocks"):
        build("dinov2_s14_probe", 3, {"blocks": blocks})
