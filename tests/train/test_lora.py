"""LoRA, against its equation in NumPy and against the model without it."""

import threading

import flax.linen as nn
import jax
import numpy as np
import pytest
from etils import epath
from flax.traverse_util import flatten_dict
from safetensors.numpy import load_file

import pvjax
from pvjax.errors import InputError
from pvjax.models.lora import ADAPTERS, without_adapters
from pvjax.tasks.config import LoraConfig
from pvjax.tasks.network import Model
from pvjax.tasks.registry import parse_config, task_class
from pvjax.train.feature_cache.task import as_trained, fill_caches
from pvjax.train.step import Step
from pvjax.train.trainer import Control, Stopped, train

SMALL = {"patch": 4, "width": 8, "depth": 2, "heads": 1}
IMAGES = np.random.default_rng(0).random((2, 4, 4, 3), np.float32)
PIXELS = {"pixels": {"mean": np.zeros(3, "f"), "std": np.ones(3, "f")}}


class Layer(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        return nn.tanh(nn.Dense(6, name="dense")(x)), None


class Stock(nn.Module):
    """Kernels of every layout that Flax makes, and a matrix of its own."""

    classes: int = 3

    @nn.compact
    def __call__(self, images, train=False):
        x = nn.Conv(6, (2, 2), 2, name="conv")(images).reshape(len(images), -1, 6)
        x = nn.MultiHeadDotProductAttention(2, name="attention")(x)
        scanned = nn.scan(Layer, {"params": 0}, split_rngs={"params": True}, length=4)
        x, _ = scanned(name="scanned")(x, None)
        return x.mean(1) @ self.param("w", nn.initializers.normal(1), (6, self.classes))


class Wrapped(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, images, train=False):
        maps = pvjax.Backbone("vit_b16", options=SMALL, name="vit")(images, train)
        return nn.Dense(self.classes, name="head")(maps[-1].max((1, 2)))


def test_each_matrix_gets_its_own_update_which_starts_at_zero():
    base = Model(Stock(), IMAGES.shape[1:])
    model = Model.of(Stock(), IMAGES.shape[1:], LoraConfig(rank=2, alpha=6, layers=("*", "w")))
    plain, variables = (jax.jit(one.init)(jax.random.key(1)) | PIXELS for one in (base, model))
    outputs = jax.jit(lambda variables: model.apply(variables, IMAGES, np.float32))
    # Both are compiled, as fused operations round differently from those that run one by one.
    base_outputs = jax.jit(lambda variables: base.apply(variables, IMAGES, np.float32))
    np.testing.assert_array_equal(outputs(variables), base_outputs(plain))

    rng = np.random.default_rng(0)
    adapters = jax.tree.map(
        lambda x: np.float32(rng.normal(0, 0.1, x.shape)), variables["params"][ADAPTERS]
    )
    variables["params"][ADAPTERS] = adapters
    merged, adapters = model.lora.merged(variables), flatten_dict(adapters, sep="/")
    before, after = (flatten_dict(one["params"], sep="/") for one in (plain, merged))
    assert before.keys() == after.keys()
    matrices = {"conv/kernel": (12, 6), "w": (6, 3), "scanned/dense/kernel": (4, 6, 6)}
    matrices |= {f"attention/{name}/kernel": (6, 6) for name in ("query", "key", "value", "out")}
    assert model.lora.kernel_paths == matrices.keys()
    for path, shape in matrices.items():
        update = np.reshape(after[path] - before[path], shape)
        expected = 3 * adapters[f"{path}_a"] @ adapters[f"{path}_b"]
        np.testing.assert_allclose(update, expected, atol=1e-6)
    np.testing.assert_allclose(outputs(variables), base.apply(merged, IMAGES, "f"), atol=1e-5)


@pytest.fixture
def settings(stripes, small_vit):
    return {
        "data.source": str(stripes),
        "model.name": f"{__name__}:Wrapped",
        "model.pretrained.vit": small_vit,
        "model.freeze": "vit",
        "model.lora": {"rank": 2, "layers": "vit/block1/*"},
        "train": {"epochs": 4, "batch_size": 16, "learning_rate": 0.03},
    }


def open_task(settings):
    config = parse_config(settings, "the test")
    return task_class(config.task)(config)


def logits_of(model, images):
    """Return the logits of a saved model, less that of the first class."""
    rows = [[p.probabilities[name] for name in model.classes] for p in model.predict(images)]
    logits = np.log(rows) * model.saved.description.calibration.temperature
    return logits - logits[:, :1]


@pytest.mark.parametrize(
    ("batching", "views"),
    [
        ("vmap", 1),
        pytest.param("loop", 1, marks=pytest.mark.slow),
        pytest.param("loop", 0, marks=pytest.mark.slow),
        pytest.param("vmap", 0, marks=pytest.mark.slow),
    ],
)
def test_a_stack_trains_adapters_alone_and_saves_them_merged(
    settings, small_vit, tmp_path, batching, views
):
    from pvjax.export.onnx import export_onnx

    settings |= {"train.views": views, "run.stack": 2, "run.batching": batching}
    settings["run.keep"] = "all" if batching == "vmap" else "best"
    settings["run.remat"] = not views
    grid = {"grid": {"train.weight_decay": [0.0, 1.0]}}
    results = pvjax.run(settings | grid, workdir=tmp_path)
    adapters = 2 * ((8 + 24) + (8 + 8) + (8 + 32) + (32 + 8))
    assert {trial.trainable_params for trial in results.trials} == {adapters + 8 * 3 + 3}

    task, theirs = open_task(settings), load_file(small_vit)
    images, folders = task.dataset.images(task.splits.test), list(tmp_path.glob("*/model.*"))
    assert len(folders) == 2 or (folders and settings["run.keep"] == "best")
    for folder in (file.parent for file in folders):
        model, trained = pvjax.load(folder), np.load(folder / "predictions.npz")["test"]
        tolerance = 0.02 if views else 1e-4  # The cache rounds to float16.
        np.testing.assert_allclose(
            logits_of(model, images), trained - trained[:, :1], atol=tolerance
        )

        params = model.saved.variables[0]["params"]
        assert set(params) == {"vit", "head"}
        first, second = (params["vit"][f"block{i}"]["attention"]["qkv"] for i in (0, 1))
        np.testing.assert_array_equal(first["kernel"], theirs["blocks.0.attn.qkv.weight"].T)
        np.testing.assert_array_equal(second["bias"], theirs["blocks.1.attn.qkv.bias"])
        update = second["kernel"] - theirs["blocks.1.attn.qkv.weight"].T
        assert np.linalg.matrix_rank(update, tol=1e-5) == 2
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "merged.onnx") < 1e-4


@pytest.mark.slow
def test_the_cache_ends_before_the_first_adapter_and_a_checkpoint_resumes(settings, tmp_path):
    def run(folder, stop_at=None):
        stop, folder = threading.Event(), epath.Path(tmp_path / folder)
        control = Control(stop, lambda step, _: step == stop_at and stop.set())
        fill_caches([task := as_trained(open_task(settings | {"train.views": 1}))], stop)
        return train({folder: task}, control)[folder]

    whole = run("whole")
    assert set(whole.variables["params"]["vit"]) == {"block1"}
    with pytest.raises(Stopped):
        run("resumed", stop_at=7)
    np.testing.assert_array_equal(run("resumed").predictions["test"], whole.predictions["test"])


@pytest.mark.slow
def test_adapters_decay_as_kernels_and_at_the_learning_rate_of_their_block(settings):
    """With B at zero A has no gradient, so only weight decay moves it."""
    settings |= {"model.freeze": [], "model.lora": {"rank": 2, "layers": "vit/*/attention/qkv"}}
    task = open_task(settings | {"train.optimizer": "adamw", "train.layer_decay": 0.5})
    step, runtime = Step.of(task), {"learning_rate": 0.1, "weight_decay": 1.0}
    state = step.start(task.starting_variables(jax.jit(task.model.init)(jax.random.key(0))))
    after, *_ = jax.jit(step)(state, task.example_batch(), runtime)
    old, new = (flatten_dict(one.variables["params"], sep="/") for one in (state, after))
    for block, depth in (("block1", 1), ("block0", 2)):
        kernel = f"vit/{block}/attention/qkv/kernel"
        a, b = f"{ADAPTERS}/{kernel}_a", f"{ADAPTERS}/{kernel}_b"
        np.testing.assert_allclose(new[a], old[a] * (1 - 0.1 * 0.5**depth), rtol=1e-5)
        np.testing.assert_array_equal(new[kernel], old[kernel])
        assert np.abs(new[b]).max() > 0
    assert (new["vit/block0/mlp/expand/kernel"] != old["vit/block0/mlp/expand/kernel"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Found unknown module paths")
def test_an_nnx_model_is_adapted_under_muon_an_average_and_microbatches(stripes, tmp_path):
    from flax import nnx

    class Net(nnx.Module):
        def __init__(self, classes: int, in_channels: int, rngs: nnx.Rngs):
            self.hidden = nnx.Linear(256 * in_channels, 16, rngs=rngs)
            self.last = nnx.Linear(16, classes, rngs=rngs)

        def __call__(self, images):
            return self.last(nnx.relu(self.hidden(images.reshape(len(images), -1))))

    pvjax.register_model("adapted_nnx", Net)
    model = {"name": "adapted_nnx", "freeze": "*", "lora": {"rank": 2, "layers": ["hidden"]}}
    recipe = {"optimizer": "muon", "muon_channels": 2, "ema": 0.5, "accumulate": 2}
    settings = {"data.source": str(stripes), "model": model, "train": recipe}
    [trial] = pvjax.run(settings, workdir=tmp_path).trials
    assert trial.trainable_params == 2 * (256 + 16)
    assert trial.history[-1]["train_loss"] < trial.history[0]["train_loss"]

    task, saved = open_task(settings), pvjax.load(tmp_path / trial.dir)
    features = saved.features(task.dataset.images(task.splits.test))
    last = saved.saved.variables[0]["params"]["last"]
    trained = np.load(tmp_path / trial.dir / "predictions.npz")["test"]
    np.testing.assert_allclose(features @ last["kernel"] + last["bias"], trained, atol=1e-4)


@pytest.mark.slow
def test_an_earlier_run_of_other_classes_gives_the_adapted_kernels(settings, tmp_path):
    [trial] = pvjax.run(settings | {"train.epochs": 1}, workdir=tmp_path).trials
    saved = pvjax.load(tmp_path / trial.dir).saved
    saved.with_description(classes=("x", "y", "z")).save(tmp_path / "other.safetensors")
    del settings["model.pretrained.vit"]
    task = open_task(settings | {"model.start_from": str(tmp_path / "other.safetensors")})
    started = without_adapters(task.starting_variables(task.model.shapes()))["params"]
    jax.tree.map(np.testing.assert_array_equal, started["vit"], saved.variables[0]["params"]["vit"])


@pytest.mark.parametrize(
    ("lora", "message"),
    [
        ({"rank": 2, "layers": "vit/block1/qkv"}, "Did you mean 'vit/block1/attention/qkv'"),
        ({"rank": 2, "layers": "vit/block1/norm1"}, "unknown layer with a kernel"),
        ({"rank": 2}, r"model\.lora\.layers is missing"),
        ({"layers": "vit"}, r"model\.lora\.rank is missing"),
        ({"rank": 2, "layers": "vit"}, r"leave them out of model\.lora\.layers"),
    ],
)
def test_a_mistake_names_its_variant(settings, tmp_path, lora, message):
    del settings["model.lora"]
    variants = {"plain": {}, "adapted": {"model.lora": lora}}
    with pytest.raises(InputError, match=f"adapted.*{message}"):
        pvjax.run(settings | {"train.views": 1, "variants": variants}, workdir=tmp_path)
