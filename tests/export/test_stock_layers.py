"""Networks made of stock Flax layers, as users write them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pvjax.errors import InputError
from pvjax.layers.encoder import TokenStatistics
from pvjax.models.ctfnet import Pool

runtime = pytest.importorskip("onnxruntime")
graph = pytest.importorskip("pvjax.export.graph")

IMAGES = np.random.default_rng(0).integers(0, 256, (3, 8, 6, 3), np.uint8)


def cnn(x):
    x = nn.relu(nn.BatchNorm(use_running_average=True)(nn.Conv(4, (3, 3))(x)))
    x = nn.GroupNorm(2)(nn.Conv(4, (3, 3), padding="REFLECT")(nn.max_pool(x, (2, 2), (2, 2))))
    x = nn.Dropout(0.5, deterministic=True)(nn.avg_pool(x, (3, 3), (2, 2), "SAME"))
    return [nn.remat(nn.Dense)(5)(nn.LayerNorm()(x.reshape(len(x), -1)))]


def activations(x):
    return [f(3 * x) for f in (nn.elu, nn.selu, nn.softplus, nn.gelu, nn.hard_swish, jax.nn.mish)]


def upsampling(x):
    shapes = [((3, 3), "SAME"), ((2, 2), "VALID"), ((1, 4), "SAME")]
    learnt = [nn.ConvTranspose(4, size, (2, 3), padding)(x) for size, padding in shapes]
    return learnt + [jax.image.resize(x, (len(x), 16, 9, 3), way) for way in ("nearest", "linear")]


def others(x):
    rows = nn.max_pool(nn.Conv(4, (3,))(x.mean(1)), (2,), (2,))
    attended = nn.MultiHeadDotProductAttention(2)(rows)
    waves = jnp.sin(x) + 2 * jnp.cos(x) + 3 * jnp.sign(x) + jnp.ceil(3 * x)
    return [attended, waves, x[..., np.array([2, 0])], x.cumsum(1), jax.nn.logsumexp(x, 1)]


def pooling(x):
    tokens = jnp.pad(x.reshape(len(x), 48, 3), [(0, 0), (1, 0), (0, 0)])
    return [TokenStatistics((4, 4))(tokens + jnp.arange(3), (8, 6)), Pool(4)(x)]


def network(layers):
    class Net(nn.Module):
        @nn.compact
        def __call__(self, images):
            return {f"y{i}": y for i, y in enumerate(layers(images / 128 - 1))}

    rng, shapes = np.random.default_rng(0), jax.eval_shape(Net().init, jax.random.key(0), IMAGES)
    variables = jax.tree.map(lambda x: rng.uniform(-0.5, 0.5, x.shape).astype("f"), shapes)
    variables["batch_stats"] = jax.tree.map(abs, variables.get("batch_stats", {}))
    return lambda images: Net().apply(variables, images)


@pytest.mark.parametrize("layers", [cnn, activations, upsampling, others, pooling])
def test_onnxruntime_agrees_with_jax(layers):
    function = network(layers)
    session = runtime.InferenceSession(graph.to_onnx(function, (8, 6, 3)).SerializeToString())
    for name, expected in jax.jit(function)(IMAGES).items():
        [found] = session.run([name], {"images": IMAGES})
        np.testing.assert_allclose(found, expected, atol=1e-5, equal_nan=False, strict=True)


class Median(nn.Module):
    def __call__(self, x):
        return jnp.sort(x)[..., 1]


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (lambda x: [Median(name="middle")(x)], "Net/middle uses JAX's sort .* Replace"),
        (lambda x: [nn.Dense(2, dtype="bfloat16")(x)], "Net/Dense_0 computes in bfloat16"),
    ],
)
def test_a_refusal_names_the_layer_and_the_remedy(layers, message):
    with pytest.raises(InputError, match=message):
        graph.to_onnx(network(layers), (8, 6, 3))
