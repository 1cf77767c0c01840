import jax
import numpy as np
import pytest

from pvjax import ops
from pvjax.layers.nested import DilatedUnit
from pvjax.models.build import build
from pvjax.models.cost import cost
from pvjax.tasks.segment.objective import MaskObjective


@pytest.mark.parametrize(("name", "millions"), [("u2net", 44.01), ("u2netp", 1.13)])
def test_the_published_parameter_counts(name, millions):
    assert round(cost(build(name, 1), (32, 32, 3)).params / 1e6, 2) == millions


@pytest.mark.parametrize("dilation", [2, 8])
def test_interleaved_grids_give_the_dilated_convolution(dilation):
    rng = np.random.default_rng(0)
    x, kernel = (
        rng.normal(size=(2, 7, 11, 3)).astype("f"),
        rng.normal(size=(3, 3, 3, 4)).astype("f"),
    )
    zeros, ones = np.zeros(4, "f"), np.ones(4, "f")
    variables = {
        "params": {
            "conv": {"kernel": kernel, "bias": zeros},
            "norm": {"scale": ones, "bias": zeros},
        },
        "batch_stats": {"norm": {"mean": zeros, "var": ones}},
    }
    found = jax.jit(DilatedUnit(4, dilation).apply, static_argnums=2)(variables, x, False)
    padded = np.pad(x, [(0, 0), (dilation,) * 2, (dilation,) * 2, (0, 0)])
    expected = sum(
        padded[:, i * dilation :, j * dilation :][:, :7, :11] @ kernel[i, j]
        for i, j in np.ndindex(3, 3)
    )
    np.testing.assert_allclose(found, expected.clip(0), atol=1e-3)


def test_any_size_gives_a_fused_map_and_one_for_each_level():
    module, images = build("u2net_small", 2), np.zeros((1, 37, 50, 1), "f")
    with ops.stock():
        maps, _ = jax.eval_shape(module.init_with_output, jax.random.key(0), images)
    assert maps.shape == (1, 37, 50, 1 + len(module.encoder), 2)


def test_every_map_is_supervised():
    rng = np.random.default_rng(0)
    logits, mask = rng.normal(size=(2, 4, 5, 3, 2)).astype("f"), rng.random((2, 4, 5, 2)) < 0.5
    chances = np.moveaxis(1 / (1 + np.exp(-logits)), 3, 0)
    expected = sum(-np.log(np.where(mask, p, 1 - p)).mean() for p in chances)
    assert jax.jit(MaskObjective().loss)(logits, {"mask": mask}) == pytest.approx(expected, 1e-5)
