import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, special

from pvjax.layers.darknet import mish, pyramid_pool
from pvjax.layers.fusion import FUSIONS, Adaptive
from pvjax.layers.top_hat import with_top_hat
from pvjax.models.build import build
from pvjax.tasks.network import Model

RNG = np.random.default_rng(0)
R, T = RNG.normal(size=(2, 2, 5, 4, 6)).astype("f")
CASES = {
    "mixed": (R, T),
    "positive": (abs(R), abs(T)),
    "negative": (-abs(R), -abs(T)),
    "zero": (0 * R, 0 * T),
    "cancelling": (abs(R), -abs(R)),
}


def sums(x):
    return ndimage.convolve(x.sum(-1, float), np.ones((1, 3, 3)), mode="constant")[..., None]


def adaptive(r, t, _):
    s1, s2 = sums(r), sums(t)
    with np.errstate(all="ignore"):
        share = np.select([(s1 > 0) & (s2 > 0), s1 > 0, s2 > 0], [s1 / (s1 + s2), 1, 0], 0.5)
    return share * r + (1 - share) * t


def concat(r, t, p):
    x = np.concatenate([r, t], -1) @ p["mix"]["conv"]["kernel"][0, 0]
    x = x / np.sqrt(1 + 1e-5) * p["mix"]["norm"]["scale"] + p["mix"]["norm"]["bias"]
    return np.where(x > 0, x, 0.1 * x)


def differential(r, t, p):
    def dense(name, x):
        return x @ p[name]["kernel"] + p[name]["bias"]

    def f(x):
        return dense("difference_expand", dense("difference_reduce", x).clip(0))

    pool = {"axis": (1, 2), "keepdims": True}
    m = special.expit(f((r - t).mean(**pool)) + f((r - t).max(**pool)))
    branches = dense("common_branches", dense("common_reduce", (r + t).mean(**pool)).clip(0))
    m_r, m_t = special.softmax(np.split(branches, 2, -1), 0)
    return r * (1 + m) + t * (1 + m) + m_r * r + m_t * t


def adaptive_l1(r, t, _):
    s1, s2 = 1 + sums(abs(r)), 1 + sums(abs(t))
    return (s1 * r + s2 * t) / (s1 + s2)


EQUATIONS = {
    "mean": lambda r, t, _: 0.5 * r + 0.5 * t,
    "concat": concat,
    "adaptive": adaptive,
    "adaptive_l1": adaptive_l1,
    "differential": differential,
}


@pytest.mark.parametrize("kind", FUSIONS)
def test_fusion_follows_its_equations(kind):
    module = FUSIONS[kind]()
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), R, T, False))
    variables = jax.tree.map(lambda x: RNG.normal(0, 0.5, x.shape).astype("f"), shapes)
    if kind == "concat":
        variables["batch_stats"]["mix"]["norm"] = {"mean": np.zeros(6), "var": np.ones(6)}
    fuse = jax.jit(lambda r, t: module.apply(variables, r, t, False))
    for case, maps in CASES.items():
        expected = EQUATIONS[kind](*maps, variables.get("params"))
        np.testing.assert_allclose(fuse(*maps), expected, atol=1e-4, err_msg=case)


@jax.jit
def fused_and_gradient(maps):
    fused, back = jax.vjp(lambda m: Adaptive().apply({}, *m, True), maps)
    return fused, back(jnp.ones_like(fused))[0]


@given(
    arrays(
        "f", (2, 1, 3, 3, 2), elements=st.sampled_from([0, 2**-99, 2**-23, -(2**-23), 1, -1, 1e4])
    )
)
def test_adaptive_fusion_stays_between_its_maps_with_a_finite_gradient(maps):
    fused, gradient = fused_and_gradient(maps)
    assert np.isfinite(gradient).all()
    assert (fused >= maps.min(0) - 1e-2).all() and (fused <= maps.max(0) + 1e-2).all()


def test_mish_and_its_slope():
    x = np.r_[np.linspace(-30, 30, 121), -200, 200]
    tanh = np.tanh(np.logaddexp(0, x))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(mish)))(x.astype("f"))
    np.testing.assert_allclose(value, x * tanh, atol=1e-5)
    np.testing.assert_allclose(slope, tanh + x * (1 - tanh**2) * special.expit(x), atol=1e-5)


def test_pyramid_pooling_is_three_wide_maxima():
    x = RNG.normal(size=(1, 15, 14, 2)).astype("f")
    maxima = [ndimage.maximum_filter(x, (1, k, k, 1), mode="nearest") for k in (13, 9, 5, 1)]
    np.testing.assert_array_equal(jax.jit(pyramid_pool)(x), np.concatenate(maxima, -1))


def test_the_top_hat_shows_a_faint_cell_and_not_the_edge_of_its_module():
    x = np.zeros((1, 41, 40, 1), "f")
    x[:, :, 16:] = 3
    x[:, 10:16, 16:22] += 0.1
    expected = np.zeros_like(x)
    expected[:, 10:16, 16:22] = np.tanh(0.4)
    found = jax.jit(with_top_hat, static_argnums=1)(x, 10)
    np.testing.assert_allclose(found, np.concatenate([expected, x], -1), atol=1e-5)


def test_adaptive_ctfnet_has_no_use_for_the_ratios():
    def reads_ratios(fusion):
        model = Model(build("ctfnet_tiny", 2, {"fusion": fusion}), (32, 32, 1))
        network = jax.jit(model.apply, static_argnums=2)
        kept = network.lower(model.shapes(), np.ones((1, 32, 32, 1), "f"), "float32").as_text()
        return "tensor<4xf32>" in kept.partition("@main")[2].partition("\n")[0]

    assert reads_ratios("ratio") and not reads_ratios("adaptive")
