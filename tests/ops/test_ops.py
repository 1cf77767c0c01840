import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from jax import lax

from pvjax import ops
from pvjax.ops.cpu.loops import sum_of_products

# XLA's own faults show only in the code that users get.
pytestmark = pytest.mark.optimised
AS_A_LIBRARY = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype("f")


def assert_same_function(ours, theirs, *inputs, tolerance=2e-5):
    """Values and every gradient agree, relative to the largest reference value."""
    cotangent = normal(*jax.eval_shape(theirs, *inputs).shape, seed=1)

    def with_gradients(function):
        def run(*inputs):
            value, pullback = jax.vjp(function, *inputs)
            return value, *pullback(cotangent)

        return jax.jit(run).lower(*inputs)

    lowered, reference = with_gradients(ours), with_gradients(theirs).compile()(*inputs)
    for options in ({}, AS_A_LIBRARY):
        for got, wanted in zip(lowered.compile(options)(*inputs), reference, strict=True):
            np.testing.assert_allclose(got, wanted, atol=tolerance * np.abs(wanted).max(), rtol=0)


def stock_conv(x, kernel, strides, pads, groups=1):
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, strides, pads, None, None, layout, groups)


def check_conv(shape, window, features, strides, pads, groups=1):
    x, kernel = normal(*shape), normal(*window, shape[3] // groups, features)
    assert_same_function(
        lambda x, k: ops.conv(x, k, strides, pads, groups),
        lambda x, k: stock_conv(x, k, strides, pads, groups),
        x,
        kernel,
    )


@pytest.mark.parametrize(
    ("shape", "window", "features", "stride", "groups"),
    [
        pytest.param((8, 20, 12, 32), (3, 3), 64, 1, 1, id="winograd"),
        pytest.param((16, 14, 9, 64), (3, 3), 32, 1, 1, id="winograd-ragged"),
        pytest.param((4, 20, 20, 32), (3, 3), 16, 1, 1, id="winograd-thin"),
        pytest.param((2, 9, 8, 6), (1, 1), 5, 1, 1, id="pointwise"),
        pytest.param((2, 9, 8, 6), (1, 1), 5, 2, 1, id="pointwise-strided"),
        pytest.param((2, 20, 12, 3), (7, 7), 8, 4, 1, id="stem"),
        pytest.param((2, 9, 8, 4), (3, 3), 8, 2, 1, id="strided"),
        pytest.param((2, 9, 8, 4), (1, 3), 8, 1, 1, id="asymmetric"),
        pytest.param((2, 2, 1, 4), (3, 3), 8, 1, 1, id="tiny-map"),
        pytest.param((2, 10, 6, 8), (7, 7), 8, 1, 8, id="depthwise"),
        pytest.param((2, 2, 3, 8), (7, 7), 8, 1, 8, id="depthwise-tiny-map"),
        pytest.param((2, 9, 8, 8), (5, 5), 8, 2, 8, id="depthwise-strided"),
        pytest.param((1, 3, 60, 4), (3, 3), 4, 1, 4, id="depthwise-wide"),
        pytest.param((3, 9, 8, 2), (7, 7), 1, 1, 1, id="one-output"),
        pytest.param((2, 9, 8, 8), (3, 3), 4, 1, 2, id="grouped"),
        pytest.param((4, 24, 24, 16), (5, 5), 64, 1, 1, id="in-halves"),
        pytest.param((16, 10, 6, 4), (7, 7), 6, 1, 1, id="fourier"),
        pytest.param((17, 9, 7, 3), (7, 7), 2, 1, 1, id="fourier-even-periods"),
        pytest.param((16, 20, 14, 12), (7, 7), 10, 2, 1, id="fourier-strided"),
        pytest.param((16, 39, 24, 16), (7, 7), 16, 2, 1, id="patches-in-pieces"),
    ],
)
def test_each_rewrite_matches_lax(shape, window, features, stride, groups):
    pads = tuple((k // 2, k // 2) for k in window)
    check_conv(shape, window, features, (stride, stride), pads, groups)


def test_a_patch_embedding_matches_lax():
    check_conv((2, 11, 8, 3), (4, 4), 6, (4, 4), ((0, 1), (0, 0)))


def test_winograd_without_gradients_matches_lax_and_folds_a_constant_kernel():
    x, kernel, pads = normal(8, 20, 12, 32), normal(3, 3, 32, 64), ((1, 1), (1, 1))
    program = ops.for_inference(lambda k, x: ops.conv(x, k, (1, 1), pads, 1), kernel, x)
    wanted = stock_conv(x, kernel, (1, 1), pads)
    np.testing.assert_allclose(program(x), wanted, atol=2e-5 * np.abs(wanted).max())
    assert re.search(r"f32\[\d\d,32,64\]\S* constant", program.as_text())


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


@given(pairs(1, 9), pairs(1, 4), pairs(1, 3), st.sampled_from(["SAME", "VALID"]), st.booleans())
def test_any_geometry_matches_lax(size, window, strides, padding, depthwise):
    assume(padding == "SAME" or (size[0] >= window[0] and size[1] >= window[1]))
    pads = tuple(lax.padtype_to_pads(size, window, strides, padding))
    check_conv((2, *size, 3), window, 3, strides, pads, 3 if depthwise else 1)


@pytest.mark.parametrize(("source", "target"), [((4, 3), (9, 14)), ((6, 7), (3, 10))])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_resize_matches_jax(source, target, platform):
    def reference(x):
        return jax.image.resize(x, (2, *target, 5), "bilinear", antialias=False)

    with ops.traced_for(platform):
        assert_same_function(lambda x: ops.resize(x, target), reference, normal(2, *source, 5))


@pytest.mark.parametrize(
    ("source", "target"),
    [((4, 4), (16, 16)), ((5, 3), (10, 7)), ((5, 3), (3, 2)), ((1, 1), (2, 2))],
)
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_low_resolution_guide_is_a_resize_then_a_convolution(source, target, platform):
    def reference(x, kernel):
        x = jax.image.resize(x, (2, *target, 6), "bilinear", antialias=False)
        return stock_conv(x, kernel, (1, 1), "SAME")

    inputs = normal(2, *source, 6), normal(3, 3, 6, 5)
    with ops.traced_for(platform):
        assert_same_function(lambda x, k: ops.resized_conv(x, k, target), reference, *inputs)


@pytest.mark.parametrize(("window", "stride", "margin"), [(3, 2, 1), (2, 2, 0), (3, 1, 1)])
def test_max_pool_matches_lax_with_ties(window, stride, margin):
    pads = ((margin, margin),) * 2

    def reference(x):
        shape, strides = (1, window, window, 1), (1, stride, stride, 1)
        return lax.reduce_window(x, -jnp.inf, lax.max, shape, strides, ((0, 0), *pads, (0, 0)))

    assert_same_function(
        lambda x: ops.max_pool(x, (window,) * 2, (stride,) * 2, pads),
        reference,
        normal(2, 9, 8, 4).round(),
    )


@pytest.mark.parametrize(("size", "side"), [((4, 6), 2), ((5, 3), 2), ((7, 4), 3), ((3, 2), 1)])
def test_avg_pool_matches_flax_where_squares_jut_out(size, side):
    def reference(x):
        return nn.avg_pool(x, (side, side), (side, side), "SAME", count_include_pad=False)

    assert_same_function(lambda x: ops.avg_pool(x, side), reference, normal(2, *size, 4))


@pytest.mark.parametrize(("name", "axes"), [("layer_norm", -1), ("batch_norm", (0, 1, 2))])
@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_norms_match_their_equation(name, axes, platform):
    def reference(x, scale, bias):
        centred = x - x.mean(axes, keepdims=True)
        return scale * centred / jnp.sqrt(x.var(axes, keepdims=True) + 1e-5) + bias

    def ours(*inputs):
        return jax.tree.leaves(getattr(ops, name)(*inputs, 1e-5))[0]

    with ops.traced_for(platform):
        assert_same_function(ours, reference, 1 + normal(3, 5, 4, 6), normal(6), normal(6) ** 2)


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=4))
def test_a_sum_over_any_axes_matches_numpy(sides):
    a, b = normal(2, *(n for n, _ in sides))
    axes = tuple(axis for axis, (_, summed) in enumerate(sides) if summed)
    wanted = (a * b).sum(axes, keepdims=True)
    np.testing.assert_allclose(sum_of_products(a, b, axis=axes), wanted, atol=1e-5, strict=True)


@pytest.mark.parametrize("features", [3, 9])
def test_products_match_jax(features):
    x = normal(2, 5, 6)
    assert_same_function(ops.matmul, jnp.matmul, x, normal(6, features))


def test_attention_and_activations_match_jax():
    q, k, v = normal(3, 2, 5, 2, 4)
    assert_same_function(ops.attention, jax.nn.dot_product_attention, q, k, v, normal(1, 2, 5, 5))
    assert_same_function(ops.gelu, lambda x: jax.nn.gelu(x, approximate=False), 3 * normal(99))
    assert_same_function(
        ops.swish, jax.nn.swish, np.append(3 * normal(99), np.float32([-200, 200]))
    )


@pytest.mark.parametrize("platform", ["cpu", "tpu", "cuda"])
def test_only_a_cpu_gets_the_rewrite(platform):
    gradient = jax.grad(lambda x, k: ops.conv(x, k, (1, 1), ((1, 1), (1, 1)), 4).sum(), (0, 1))
    exported = jax.export.export(jax.jit(gradient), platforms=[platform])
    with ops.traced_for(platform):
        program = exported(normal(2, 5, 5, 4), normal(3, 3, 1, 4)).mlir_module()
    assert ("stablehlo.convolution" in program) == (platform != "cpu")
    assert ("stablehlo.while" in program) == (platform == "cpu")


@pytest.mark.parametrize("axis", [-1, (1, 2)])
def test_maximum_matches_jax_with_ties(axis):
    x = normal(2, 5, 4, 6).round()
    assert_same_function(lambda x: ops.maximum(x, axis), lambda x: x.max(axis), x)


def test_batch_norm_takes_more_rows_than_an_int32_holds():
    def loss(x):
        return ops.batch_norm(x, jnp.ones(1), jnp.zeros(1), 1e-5)[0].sum()

    x = jax.ShapeDtypeStruct((2**14, 512, 512, 1), "f")
    assert jax.eval_shape(jax.grad(loss), x).shape == x.shape
