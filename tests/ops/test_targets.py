"""The forms that operations take for an accelerator, run on a CPU."""

from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pvjax import ops
from pvjax.layers.encoder import TokenStatistics
from pvjax.train.batching.mapping import over_trials


def card(capability):
    return SimpleNamespace(platform="gpu", compute_capability=capability)


def lowered_for_cuda(function, *inputs):
    with ops.traced_for("gpu"):
        return jax.jit(function).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("where", "dtype"),
    [
        ("cpu", "float32"),
        ("tpu", "bfloat16"),
        ("gpu", "bfloat16"),
        (SimpleNamespace(platform="tpu"), "bfloat16"),
        (card("7.5"), "float32"),
        (card("8.9"), "bfloat16"),
        (card("12.0"), "bfloat16"),
        (card("gfx90a"), "float32"),
    ],
)
def test_the_target_alone_decides_the_dtype(where, dtype, monkeypatch):
    for name in ("devices", "local_devices", "default_backend"):
        monkeypatch.delattr(jax, name)
    with ops.traced_for(where):
        assert ops.fastest_dtype() == dtype


@pytest.mark.parametrize(
    ("platform", "flags", "options"),
    [
        ("gpu", "", {"xla_gpu_enable_triton_gemm": False}),
        ("gpu", "--xla_gpu_enable_triton_gemm=true", {}),
        ("tpu", "", {}),
    ],
)
def test_a_stack_on_a_gpu_uses_cublas_unless_the_user_asks_for_triton(
    platform, flags, options, monkeypatch
):
    monkeypatch.setenv("XLA_FLAGS", flags)
    with ops.traced_for(platform):
        assert ops.options_for_a_stack() == options


def test_attention_on_a_gpu_takes_an_odd_number_of_tokens():
    gradient = jax.grad(lambda q: ops.attention(q, q, q).sum())
    program = lowered_for_cuda(gradient, jax.ShapeDtypeStruct((2, 197, 12, 64), jnp.bfloat16))
    assert "dot_general" in program
    assert "cudnn" not in program


@pytest.mark.parametrize(("side", "stride", "padding"), [(3, 2, 1), (2, 2, 0)])
def test_max_pool_on_a_gpu_has_the_stock_gradient_and_no_scatter(side, stride, padding):
    geometry = (side, side), (stride, stride), ((padding, padding),) * 2
    x = np.random.default_rng(0).normal(size=(2, 9, 8, 4)).astype("f").round()
    ours, stock = (
        jax.jit(jax.value_and_grad(lambda x, pool=pool: jnp.exp(pool(x, *geometry)).sum()))
        for pool in (ops.max_pool, nn.max_pool)
    )
    assert "scatter" in lowered_for_cuda(stock, x)
    assert "scatter" not in lowered_for_cuda(ours, x)
    with ops.traced_for("gpu"):
        for got, wanted in zip(ours(x), stock(x), strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "strides", "padding"),
    [
        ((3, 3, 4, 6), (1, 1), ((1, 1), (1, 1))),
        ((3, 2, 6, 4), (1, 1), ((0, 2), (1, 0))),
        ((7, 7, 3, 2), (4, 2), ((3, 3), (3, 3))),
        ((4, 3, 60, 2), (4, 3), ((1, 1), (0, 0))),
        ((1, 1, 5, 3), (2, 2), ((0, 0), (0, 0))),
    ],
)
def test_narrow_convolutions_of_a_stack_on_a_gpu_are_equal_products(shape, strides, padding):
    rng = np.random.default_rng(0)
    x, kernels = rng.random((2, 3, 9, 11, shape[2]), "f"), rng.normal(size=(2, *shape)).astype("f")

    def loss(x, kernel):
        y = ops.conv(x, kernel, strides, padding, 1)
        return jnp.sin(y / 8).sum(), y

    stack = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))
    assert "convolution" in lowered_for_cuda(stack, x, kernels)
    with ops.stock():
        wanted = stack(x, kernels)
    with ops.vmapped_over_trials(), ops.traced_for("gpu"):
        assert "convolution" not in lowered_for_cuda(stack, x, kernels)
        for ours, theirs in zip(*map(jax.tree.leaves, (stack(x, kernels), wanted)), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("is_shared", [None, lambda path: False])
@pytest.mark.parametrize("batching", ["vmap", "loop"])
def test_only_a_vmapped_stack_takes_the_products(batching, is_shared):
    def convolve(trial, x):
        return [ops.conv(x, trial[0], (1, 1), ((1, 1), (1, 1)), 1)]

    one_gpu = SimpleNamespace(device=card("9.0"), trials_per_group=2, groups=1, devices_per_trial=1)
    stack = over_trials(convolve, one_gpu, batching, is_shared)
    kernels, x = np.zeros((2, 3, 3, 4, 4), "f"), np.zeros((2, 1, 5, 5, 4), "f")
    assert ("convolution" in lowered_for_cuda(stack, [kernels], x)) == (batching == "loop")


@pytest.mark.parametrize(("inputs", "groups"), [(128, 1), (1, 128)])
def test_wide_and_depthwise_convolutions_of_a_stack_stay_convolutions(inputs, groups):
    stack = jax.vmap(lambda x, kernel: ops.conv(x, kernel, (1, 1), ((1, 1), (1, 1)), groups))
    x, kernels = np.zeros((2, 1, 4, 4, 128), "f"), np.zeros((2, 3, 3, inputs, 128), "f")
    with ops.vmapped_over_trials():
        assert "convolution" in lowered_for_cuda(stack, x, kernels)


@pytest.mark.parametrize("axis", [-1, 0, (1, 2)])
def test_the_maximum_on_a_gpu_has_the_stock_gradient(axis):
    x = np.random.default_rng(0).normal(size=(2, 5, 4, 3)).astype("f")
    with ops.traced_for("gpu"):
        got = jax.jit(jax.grad(lambda x: jnp.square(ops.maximum(x, axis)).sum()))(x)
    np.testing.assert_array_equal(got, 2 * x * (x == x.max(axis, keepdims=True)))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_token_statistics_have_finite_gradients_without_optimisation(platform):
    def total(z, gain):
        return TokenStatistics((2, 2)).apply({}, z * gain + 1, (4, 4)).sum()

    z = 3 * np.random.default_rng(0).normal(size=(2, 17, 32)).astype("f") + 1
    with ops.traced_for(platform):
        gradient = jax.jit(jax.grad(total), compiler_options={"xla_backend_optimization_level": 0})
        assert np.isfinite(gradient(z, 1.3)).all()


@pytest.mark.parametrize("size", [(10, 7), (3, 2), (5, 6)])
def test_resizing_on_a_gpu_matches_jax(size):
    x = np.random.default_rng(0).normal(size=(2, 5, 4, 3)).astype("f")
    with ops.traced_for("gpu"):
        got = jax.jit(lambda x: ops.resize(x, size))(x)
    wanted = jax.image.resize(x, (2, *size, 3), "bilinear", antialias=False)
    np.testing.assert_allclose(got, wanted, atol=1e-5)


@pytest.mark.parametrize(("channels", "convolves"), [(128, True), (129, False)])
def test_a_tpu_convolves_an_enlarged_map_only_if_it_has_few_channels(channels, convolves):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 3, 4, channels)).astype("f")
    kernel = rng.normal(size=(3, 3, channels, 5)).astype("f")
    enlarged = jax.image.resize(x, (2, 7, 8, channels), "bilinear", antialias=False)
    layout = ("NHWC", "HWIO", "NHWC")
    wanted = jax.lax.conv_general_dilated(enlarged, kernel, (1, 1), "SAME", None, None, layout)
    with ops.traced_for("tpu"):
        lowered = ops.resized_conv.lower(x, kernel, (7, 8))
    assert ("stablehlo.convolution" in lowered.as_text()) == convolves
    np.testing.assert_allclose(lowered.compile()(x, kernel), wanted, atol=1e-3)
