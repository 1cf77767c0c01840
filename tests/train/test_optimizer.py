"""Which parameters decay and take Muon, what Muon does, and checkpoints of format 1."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import ops
from pvjax.errors import InputError
from pvjax.models.build import build
from pvjax.tasks.config import TrainConfig
from pvjax.train import checkpoints
from pvjax.train.kernels import Kernel, find_kernels, layer_depths, trace
from pvjax.train.muon import ACCELERATOR_PADDING_FLOPS, orthogonalise_kernels, plan_batches
from pvjax.train.optimizer import optimizer
from pvjax.train.progress import Progress
from pvjax.train.step import State

NORMAL = nn.initializers.normal()
MUON = TrainConfig(optimizer="muon", weight_decay=0)


def direction(config, kernels):
    """What is subtracted from the parameters at a learning rate of 1."""
    return optimizer(config.model_copy(update={"learning_rate": -1}), kernels)


def traced(module, shape=(8, 8, 3)):
    images, key = np.zeros((2, *shape), "f"), jax.random.key(0)
    variables = jax.eval_shape(module.init, key, images)
    variables = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), variables)
    params = flatten_dict(variables["params"], sep="/")

    def loss(params, images):
        outputs = module.apply(variables | {"params": unflatten_dict(params, sep="/")}, images)
        return sum(output.sum() for output in jax.tree.leaves(outputs))

    return trace(loss, params, images), params


def kernels_of(*arguments):
    jaxpr, params = traced(*arguments)
    return find_kernels(jaxpr, params), params


def test_layer_decay_counts_blocks_back_from_the_head():
    jaxpr, params = traced(build("vit_b16", 3, {"depth": 3, "width": 8, "heads": 1}), (32, 32, 3))
    depths = layer_depths(jaxpr, params, find_kernels(jaxpr, params))
    assert {(path.partition("/")[0], depth) for path, depth in depths.items()} == {
        *(
            ("embedding", 4),
            ("block0", 3),
            ("block1", 2),
            ("block2", 1),
            ("head_norm", 0),
            ("head", 0),
        )
    }


def test_layer_decay_counts_the_blocks_of_a_resnet_and_not_its_stages():
    """timm's `group_matcher` gives the stem, then `layer(\\d+).(\\d+)`, then the head."""
    jaxpr, params = traced(build("resnet18_small", 3, {"blocks": [2, 1], "width": 4}))
    depths = layer_depths(jaxpr, params, find_kernels(jaxpr, params))
    expected = {"stem": 4, "stage1/block0": 3, "stage1/block1": 2, "stage2/block0": 1, "head": 0}
    for path, depth in depths.items():
        assert [n for layer, n in expected.items() if path.startswith(layer)] == [depth]


def test_a_stages_downsampling_goes_with_its_first_block_and_a_nested_stem_stays_apart():
    layers = ["net/stem", "net/stage1/down", "net/stage1/block0", "net/stage1/block1", "head"]
    params = {f"{layer}/w": np.eye(2, dtype="f") for layer in layers}

    def loss(params, x):
        for layer in layers:
            x = x @ params[f"{layer}/w"]
        return x.sum()

    jaxpr = trace(loss, params, np.ones((1, 2), "f"))
    depths = layer_depths(jaxpr, params, find_kernels(jaxpr, params))
    assert list(depths.values()) == [3, 2, 2, 1, 0]


class StockTransformer(nn.Module):
    @nn.compact
    def __call__(self, images):
        x = nn.Conv(32, (2, 2), 2, name="patches")(images).reshape(len(images), 16, 32)
        x += nn.Embed(16, 32)(jnp.arange(16))
        table = self.param("position_kernel", NORMAL, (1, 20, 32))
        x += jax.image.resize(table, (1, 16, 32), "bilinear")
        token = jnp.tile(self.param("token", NORMAL, (1, 1, 32)), (len(x), 1, 1))
        x = nn.LayerNorm()(jnp.concatenate([token, x], 1))
        probe = jnp.tile(self.param("probe", NORMAL, (1, 1, 32)), (len(x), 1, 1))
        x = nn.MultiHeadDotProductAttention(4, name="header")(probe, x)[:, 0]
        return nn.Dense(20, name="classifier")(x)


def test_of_a_stock_transformer_only_the_linear_maps_are_kernels():
    assert kernels_of(StockTransformer())[0] == {
        "patches/kernel": Kernel((0, 1, 2), (3,), channels=3),
        **{f"header/{n}/kernel": Kernel((0,), (1, 2), 32) for n in ("query", "key", "value")},
        "header/out/kernel": Kernel((0, 1), (2,), 32),
        "classifier/kernel": Kernel((0,), (1,), 20, head=True),
    }


class Layer(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        return x + nn.Dense(24, dtype=jnp.bfloat16)(x), None


class HandWritten(nn.Module):
    @nn.compact
    def __call__(self, images):
        filters = self.param("filters", NORMAL, (24, 3, 5, 5))
        x = jax.lax.conv(images.transpose(0, 3, 1, 2), filters, (1, 1), "SAME").mean(3).mT
        x = nn.RNN(nn.SimpleCell(24, name="cell"))(x)[:, -1]
        scan = nn.scan(nn.remat(Layer), {"params": 0}, split_rngs={"params": True}, length=3)
        x = scan(name="layers")(x, None)[0]
        x = jax.jit(lambda w: x @ w.T)(self.param("w", NORMAL, (18, 24)))
        return nn.Dense(2, name="first")(x), nn.Dense(17, name="second")(x)


def test_kernels_are_found_in_any_layout_and_inside_loops():
    kernels = kernels_of(HandWritten())[0]
    assert kernels == {
        "filters": Kernel((1, 2, 3), (0,), 3),
        "cell/i/kernel": Kernel((0,), (1,), 24),
        "cell/h/kernel": Kernel((0,), (1,), 24),
        "layers/Dense_0/kernel": Kernel((1,), (2,), 24),
        "w": Kernel((1,), (0,), 18),
        "first/kernel": Kernel((0,), (1,), 2, head=True),
        "second/kernel": Kernel((0,), (1,), 17, head=True),
    }


@pytest.mark.parametrize(
    ("name", "options"),
    [("respnet_g_small", {"blocks": [1, 1]}), ("swin_t_small", {})],
)
def test_our_models_name_their_kernels_as_they_use_them(name, options):
    kernels, params = kernels_of(build(name, 20, options), (32, 32, 1))
    assert set(kernels) == {path for path in params if "/kernel" in path}
    assert [path for path, kernel in kernels.items() if kernel.head] == ["head/kernel"]


def polar(matrix):
    """Muon's five Newton-Schulz steps, on the singular values."""
    u, s, vt = np.linalg.svd(matrix / np.linalg.norm(matrix), full_matrices=False)
    for _ in range(5):
        s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
    return 0.2 * max(matrix.shape) ** 0.5 * u * s @ vt


def draw(seed, **shapes):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=shape).astype("f") for name, shape in shapes.items()}


@pytest.mark.parametrize("channels", [16, 160], ids=["batched", "alone"])
def test_muon_keeps_singular_vectors_and_evens_the_values(channels):
    gradient = {"w": draw(0, w=(3, 3, channels, 24))["w"] * np.arange(1, 25, dtype="f")}
    muon = direction(MUON, {"w": Kernel((0, 1, 2), (3,), 16)})
    update = jax.jit(muon.update)(gradient, muon.init(gradient), gradient)[0]["w"]
    u, _, vt = np.linalg.svd(gradient["w"].reshape(-1, 24), full_matrices=False)
    inner = u.T @ np.reshape(update, (-1, 24)) @ vt.T / (0.2 * (9 * channels) ** 0.5)
    np.testing.assert_allclose(inner, np.diag(np.diag(inner)), atol=1e-3)
    assert 0.65 < np.diag(inner).min() <= np.diag(inner).max() < 1.25


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
@pytest.mark.parametrize("rank", [1, 5, 24])
def test_muon_takes_matrices_of_any_layout_and_rank(rank, platform):
    """A gradient's singular values span many powers of ten, and a batch bounds its rank."""
    parts = draw(rank, left=(2, 24, rank), right=(2, rank, 90))
    matrices = 1e-4 * parts["left"] * np.logspace(0, -5, rank, dtype="f") @ parts["right"]
    wanted = np.stack([polar(matrix) for matrix in matrices.astype(float)])
    gradients = {"wide": matrices, "tall": matrices.transpose(2, 0, 1), "idle": 0 * matrices}
    wide, tall = Kernel((1,), (2,), 24), Kernel((0,), (2,), 24)
    muon = direction(MUON, {"wide": wide, "tall": tall, "idle": wide})
    with ops.traced_for(platform):
        updates = jax.jit(muon.update)(gradients, muon.init(gradients), gradients)[0]
    np.testing.assert_allclose(updates["wide"], wanted, atol=2e-3)
    np.testing.assert_allclose(updates["tall"], wanted.transpose(2, 0, 1), atol=2e-3)
    assert not updates["idle"].any()


def test_padded_batches_of_stacked_trials_equal_each_matrix_alone():
    shapes = {"conv": (3, 3, 16, 24), "wide": (17, 40), "tall": (33, 20), "layers": (2, 16, 20)}
    kernels = {
        "conv": Kernel((0, 1, 2), (3,), 16),
        "wide": Kernel((0,), (1,), 17),
        "tall": Kernel((0,), (1,), 20),
        "layers": Kernel((1,), (2,), 16),
    }
    trials = draw(0, **{path: (2, *shape) for path, shape in shapes.items()})
    trials["wide"] *= 1e-4  # Each matrix is scaled by its own norm,
    trials["tall"][1] = np.nan  # and one that has diverged spoils no other.

    def update(momenta):
        return orthogonalise_kernels(momenta, kernels)

    with ops.traced_for("gpu"):
        lowered = jax.jit(jax.vmap(update)).lower(trials)
    assert lowered.as_text().count("stablehlo.dot_general") <= 15  # One batch of five steps.
    updates = lowered.compile()(trials)
    assert np.isnan(updates["tall"][1]).all()
    np.testing.assert_allclose(updates["tall"][0], polar(trials["tall"][0]), atol=1e-4)
    for trial in range(2):
        conv = trials["conv"][trial]
        expected = {
            "conv": polar(conv.reshape(-1, 24)).reshape(conv.shape),
            "wide": polar(trials["wide"][trial]),
            "layers": np.stack([polar(layer) for layer in trials["layers"][trial]]),
        }
        for path, wanted in expected.items():
            np.testing.assert_allclose(updates[path][trial], wanted, atol=1e-4)


def test_the_matrices_of_a_larger_model_are_not_padded():
    shapes = {}
    for block in range(12):  # ViT-Tiny
        for name, columns in {"qkv": 576, "out": 192, "up": 768, "down": 768}.items():
            shapes[f"block{block}/{name}"] = (1, 192, columns)
    batches = plan_batches(shapes, ACCELERATOR_PADDING_FLOPS)
    assert sorted((b.columns, b.matrices) for b in batches) == [(192, 12), (576, 12), (768, 24)]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("max_norm", [1.0, 1e6])
def test_gradients_are_clipped_by_their_common_norm(platform, max_norm):
    gradients = draw(0, bias=(5,), small=(3, 4), large=(600, 600))
    sgd = direction(TrainConfig(optimizer="sgd", weight_decay=0, clip_norm=max_norm), {})
    with ops.traced_for(platform):
        updates = jax.jit(sgd.update)(gradients, sgd.init(gradients), gradients)[0]
    norm = np.sqrt(sum(np.square(x, dtype=float).sum() for x in gradients.values()))
    for path, gradient in gradients.items():
        np.testing.assert_allclose(updates[path], gradient * min(1, max_norm / norm), rtol=1e-5)


def test_each_kind_of_parameter_gets_its_own_update():
    shapes = {"layers": (2, 16, 20), "head": (16, 16), "thin": (16, 4), "table": (16, 16)}
    kernels = {
        "layers": Kernel((1,), (2,), 16),
        "head": Kernel((0,), (1,), 16, head=True),
        "thin": Kernel((0,), (1,), 4),
    }
    params, gradients = draw(0, **shapes), draw(1, **shapes)
    muon = direction(TrainConfig(optimizer="muon", weight_decay=0.5), kernels)
    updates = jax.jit(muon.update)(gradients, muon.init(params), params)[0]
    expected = {name: np.sign(gradient) for name, gradient in gradients.items()}
    expected["layers"] = np.stack([polar(layer) for layer in gradients["layers"]])
    for name in shapes:
        decay = 0.5 * params[name] * (name != "table")
        np.testing.assert_allclose(updates[name], expected[name] + decay, atol=1e-3)


def test_a_muon_checkpoint_of_format_1_resumes_with_its_momentum(tmp_path, monkeypatch):
    shapes = {"a/kernel": (16, 20), "a/bias": (20,), "side/kernel": (16, 16)}
    labels = {"a/kernel": "muon", "a/bias": "adam", "side/kernel": "muon"}
    params, first, second = (draw(seed, **shapes) for seed in range(3))
    parts = {"muon": optax.chain(optax.trace(0.8, nesterov=True)), "adam": optax.scale_by_adam(0.8)}
    old = optax.chain(optax.identity(), optax.partition(parts, labels))
    moments = jax.jit(old.update)(first, old.init(params))[1]
    state = State(np.int32(1), np.int32(0), np.float32(0), {"params": params}, {}, moments)
    store = checkpoints.Checkpoints(epath.Path(tmp_path), {"config": {"train": {"momentum": 0.8}}})
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 1)
        store.save(checkpoints.Snapshot(state, state.variables, Progress()))

    kernels = {"a/kernel": Kernel((0,), (1,), 16), "side/kernel": Kernel((0,), (1,), 16, head=True)}
    new = direction(MUON.model_copy(update={"momentum": 0.8}), kernels)
    restored = store.restore(1, state._replace(optimizer=new.init(params))).latest
    updates = jax.jit(new.update)(second, restored.optimizer, params)[0]
    expected = jax.jit(old.update)(second, moments)[0]
    np.testing.assert_allclose(updates["a/kernel"], polar(expected["a/kernel"]), atol=1e-3)
    np.testing.assert_allclose(updates["a/bias"], expected["a/bias"], atol=1e-5)
    assert 0 < np.abs(updates["side/kernel"]).max() < 2

    grown = state._replace(optimizer=new.init(params | {"added": params["a/bias"]}))
    with pytest.raises(InputError, match=r"does not fit at latest\.optimizer\.1\.mu\.added"):
        store.restore(1, grown)
    assert store.steps() == [1]
