"""The contract that every network keeps."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pvjax import ops
from pvjax.errors import InputError
from pvjax.layers.dense import RdnetBlock
from pvjax.models.table import MODELS, entry, task_of

FAMILIES = [
    "respnet_g_small",
    "efficientnet_b0_cbam_small",
    "resnet18_small",
    "vgg11_small",
    "vit_b16_small",
    "swin_t_small",
    "rdnet_tiny_small",
    "shufflenet_v2_small",
    "inception_v1_small",
    "convnext_tiny_small",
]
EVERY_SIZE = [
    name if name in FAMILIES else pytest.param(name, marks=pytest.mark.slow)
    for name in MODELS
    if task_of(name) == "classify"
]


def trace(module, images):
    def run(key, x):
        return module.init_with_output({"params": key, "dropout": key}, x, train=True)

    return jax.eval_shape(run, jax.random.key(0), images)


@pytest.mark.parametrize("name", EVERY_SIZE)
def test_a_small_grey_image_in_bfloat16_gives_bfloat16_logits(name):
    module = entry(name).module.clone(classes=5)
    logits, variables = trace(module, jax.ShapeDtypeStruct((2, 40, 24, 1), jnp.bfloat16))
    assert (logits.shape, logits.dtype) == ((2, 5), jnp.bfloat16)
    assert {leaf.dtype for leaf in jax.tree.leaves(variables)} == {np.dtype("float32")}
    assert variables["params"]["head"]["kernel"].shape[1] == 5


@pytest.mark.parametrize("name", FAMILIES)
def test_bfloat16_training_gives_float32_gradients(name):
    module, images = entry(name).module, jax.ShapeDtypeStruct((2, 32, 32, 3), jnp.bfloat16)
    variables = trace(module, images)[1]

    def loss(variables, x):
        rngs = {"dropout": jax.random.key(0)}
        return module.apply(variables, x, True, rngs=rngs, mutable="batch_stats")[0].sum()

    gradients = jax.eval_shape(jax.grad(loss), variables, images)
    assert {leaf.dtype for leaf in jax.tree.leaves(gradients)} == {np.dtype("float32")}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_logits_depend_on_the_last_map(name):
    module, rng = entry(name).module, np.random.default_rng(0)
    images = rng.normal(size=(1, 32, 32, 3)).astype(np.float32)
    variables = jax.tree.map(
        lambda leaf: rng.uniform(0.01, 0.05, leaf.shape).astype(np.float32),
        trace(module, images)[1],
    )
    _, state = jax.eval_shape(lambda: module.apply(variables, images, mutable="intermediates"))
    maps = state["intermediates"]
    assert sorted(maps) == [f"map{i + 1}" for i in range(len(maps))]
    assert all(value.ndim == 4 for (value,) in maps.values())

    last = max(maps)
    logits = jax.jit(lambda v, x, nudge: module.apply(v | {"nudges": {last: nudge}}, x))
    nudge = 100 * rng.normal(size=maps[last][0].shape).astype(np.float32)
    plain, nudged = logits(variables, images, 0 * nudge), logits(variables, images, nudge)
    assert np.isfinite(plain).all()
    assert np.abs(nudged - plain).max() > 1e-5 * np.abs(plain).max()


def test_a_mistyped_name_gets_the_nearest_one():
    with pytest.raises(InputError, match="Did you mean 'swin_t'"):
        entry("swin-t")


@pytest.mark.parametrize("name", [*FAMILIES, "ctfnet_mini", "mfnet_small", "u2net_small"])
@pytest.mark.parametrize(
    "form", ["gpu", *(pytest.param(x, marks=pytest.mark.slow) for x in ("tpu", "stock"))]
)
def test_hessian_vector_products_can_be_traced(name, form):
    module, images = entry(name).module, np.zeros((2, 32, 32, entry(name)[1][2]), "f")
    with ops.stock() if form == "stock" else ops.traced_for(form):
        variables = trace(module, images)[1]
        product = jax.eval_shape(functools.partial(hessian_product, module, images), variables)
    assert jax.tree.leaves(product) == jax.tree.leaves(variables["params"])


def hessian_product(module, images, variables, step=None):
    """Along the weights themselves: exactly, or by a central difference."""

    def loss(params):
        options = {"rngs": {"dropout": jax.random.key(0)}, "mutable": "batch_stats"}
        outputs = module.apply(variables | {"params": params}, images, True, **options)[0]
        return sum(jnp.square(x).mean() for x in jax.tree.leaves(outputs))

    params, gradient = variables["params"], jax.grad(loss)
    if step is None:
        return jax.jvp(gradient, (params,), (params,))[1]
    ends = (gradient(jax.tree.map(lambda x, s=s: x * (1 + s), params)) for s in (step, -step))
    return jax.tree.map(lambda high, low: (high - low) / (2 * step), *ends)


def test_a_hessian_vector_product_matches_a_difference_of_gradients():
    module = RdnetBlock(growth=4, excite=True, expansion=2, layer_scale=1.0)
    module, images = (
        nn.Sequential([lambda x, train: x, module]),
        np.float32(np.random.default_rng(0).normal(size=(2, 5, 5, 3))),
    )
    with ops.traced_for("tpu"):
        variables = module.init(jax.random.key(0), images, True)
        exact, rough = (hessian_product(module, images, variables, step) for step in (None, 1e-2))
    for ours, theirs in zip(jax.tree.leaves(exact), jax.tree.leaves(rough), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-2 * np.abs(theirs).max())
