"""What the papers' own blocks compute, and what their switches do."""

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from jax import lax
from scipy.signal import correlate2d
from scipy.special import expit

from pvjax.layers.cbam import Cbam
from pvjax.layers.encoder import TokenStatistics
from pvjax.layers.residual import Branches
from pvjax.models.swin import SwinBlock
from pvjax.models.table import entry

KEY = jax.random.key(0)


def shapes(module, image_shape):
    images = jax.ShapeDtypeStruct((1, *image_shape), np.float32)
    params = jax.eval_shape(module.init, KEY, images)["params"]
    return {path: leaf.shape for path, leaf in flatten_dict(params, sep="/").items()}


def randomised(module, *args):
    rng = np.random.default_rng(1)
    variables = jax.eval_shape(lambda: module.init(KEY, *args))
    return jax.tree.map(lambda x: rng.normal(0, 0.5, x.shape).astype(np.float32), variables)


@pytest.mark.parametrize(("stride", "merge"), [(1, "sum"), (2, "sum"), (2, "concatenate")])
def test_the_merged_convolution_is_its_five_branches(stride, merge):
    x = np.random.default_rng(0).normal(size=(2, 9, 6, 5)).astype(np.float32)
    variables = randomised(Branches(stride, merge), x)
    kernels = [variables["params"][f"kernel_{w}"] for w in ("3x3", "1x3", "3x1", "5x5", "7x7")]
    assert {k.shape[:2] for k in kernels} == {(3, 3), (1, 3), (3, 1), (5, 5), (7, 7)}

    def branch(kernel):
        margins = [(side // 2, side // 2) for side in kernel.shape[:2]]
        axes = ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(x, kernel, (stride,) * 2, margins, dimension_numbers=axes)

    branches = [branch(kernel) for kernel in kernels]
    expected = sum(branches) if merge == "sum" else np.concatenate(branches, -1)
    merged = jax.jit(Branches(stride, merge).apply)(variables, x)
    assert merged.shape[-1] == {"sum": 5, "concatenate": 5 * 2}[merge]
    np.testing.assert_allclose(merged, expected, atol=1e-4)


def test_respnet_d_has_the_parameters_of_resnet50():
    d, resnet = (
        shapes(entry(n).module, (40, 24, 1)) for n in ("respnet_d_small", "resnet50_small")
    )
    assert d == resnet


def test_gblocks_lead_from_the_stem_to_the_last_three_stages():
    p, g = (shapes(entry(f"respnet_{v}_small").module, (40, 24, 1)) for v in "pg")
    added = [g[path] for path in sorted(g.keys() - p.keys()) if path.endswith("kernel")]
    assert added == [(5, 5, 8, 32), (7, 7, 8, 64), (11, 11, 8, 128)]


@pytest.mark.parametrize(
    ("options", "gates"),
    [
        ({}, {"excite"}),
        ({"attention": "cbam"}, {"cbam1", "cbam2"}),
        ({"attention": "cbam", "second_cbam": False}, {"cbam1"}),
    ],
)
def test_cbam_takes_the_place_of_squeeze_excitation(options, gates):
    paths = shapes(entry("efficientnet_b0_small").module.clone(**options), (32, 32, 3))
    layers = {path.split("/")[2] for path in paths if path.startswith("stage2/")}
    assert layers - {"expand", "depthwise", "project"} == gates


@pytest.mark.parametrize(("open_gates", "top"), [(False, 1), (True, 2)])
def test_cbam_follows_its_equation(open_gates, top):
    x = np.random.default_rng(0).normal(size=(2, 9, 5, 6)).astype(np.float32)
    variables = randomised(Cbam(3, open_gates), x)
    first, second, spatial = (variables["params"][n] for n in ("reduce", "expand", "spatial"))

    def mlp(pooled):
        hidden = np.maximum(pooled @ first["kernel"] + first["bias"], 0)
        return hidden @ second["kernel"] + second["bias"]

    for image, output in zip(x, jax.jit(Cbam(3, open_gates).apply)(variables, x), strict=True):
        image = image * top * expit(mlp(image.mean((0, 1))) + mlp(image.max((0, 1))))
        places = sum(
            correlate2d(np.pad(summary, 3), spatial["kernel"][:, :, i, 0], "valid")
            for i, summary in enumerate([image.mean(-1), image.max(-1)])
        )
        np.testing.assert_allclose(output, image * top * expit(places)[..., None], atol=1e-5)


def test_open_gates_start_as_the_identity():
    x = np.random.default_rng(0).normal(size=(2, 4, 4, 6)).astype(np.float32)
    output, _ = jax.jit(Cbam(3, open_gates=True).init_with_output)(KEY, x)
    np.testing.assert_allclose(output, x, atol=1e-6)


def test_a_shifted_window_does_not_join_opposite_edges():
    block = SwinBlock(heads=1, window=4, shifted=True, expansion=1, drop_path=0.0)
    x = np.random.default_rng(0).normal(size=(2, 8, 7, 4)).astype(np.float32)
    variables = randomised(block, x, False)
    poked = x.copy()
    poked[1, 0, 0, 0] += 3
    run = jax.jit(lambda x: block.apply(variables, x, False))
    changed = np.abs(run(poked) - run(x)).max(-1) > 0
    assert np.argwhere(changed).tolist() == [[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]


def test_token_statistics_are_those_of_each_window():
    z = np.random.default_rng(0).normal(size=(2, 1 + 4 * 6, 5)).astype("f")
    ours = jax.jit(lambda z: TokenStatistics((2, 3)).apply({}, z, (4, 6)))(z)
    window = z[1, 1:].reshape(4, 6, 5)[2:, :3].reshape(6, 5)
    normed = (window - window.mean(1, keepdims=True)) / window.std(1, keepdims=True)
    expected = [z[1, 0], window.mean(0), normed.std(0), normed.max(0), normed.min(0)]
    assert ours.shape == (2, 2, 2, 25)
    np.testing.assert_allclose(ours[1, 1, 0], np.concatenate(expected), atol=1e-4)
