"""What the papers' own blocks compute, and what their switches do."""

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from jax import lax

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


@pytest.mark.parametrize("stride", [1, 2])
def test_the_merged_convolution_is_the_sum_of_five_branches(stride):
    x = np.random.default_rng(0).normal(size=(2, 9, 6, 3)).astype(np.float32)
    variables = randomised(Branches(stride), x)
    kernels = variables["params"].values()
    assert {k.shape[:2] for k in kernels} == {(3, 3), (1, 3), (3, 1), (5, 5), (7, 7)}

    def branch(kernel):
        margins = [(side // 2, side // 2) for side in kernel.shape[:2]]
        axes = ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(x, kernel, (stride,) * 2, margins, dimension_numbers=axes)

    merged = jax.jit(Branches(stride).apply)(variables, x)
    np.testing.assert_allclose(merged, sum(map(branch, kernels)), atol=1e-4)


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


def test_a_shifted_window_does_not_join_opposite_edges():
    block = SwinBlock(heads=1, window=4, shifted=True, expansion=1, drop_path=0.0)
    x = np.random.default_rng(0).normal(size=(2, 8, 7, 4)).astype(np.float32)
    variables = randomised(block, x, False)
    poked = x.copy()
    poked[1, 0, 0, 0] += 3
    run = jax.jit(lambda x: block.apply(variables, x, False))
    changed = np.abs(run(poked) - run(x)).max(-1) > 0
    assert np.argwhere(changed).tolist() == [[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]
