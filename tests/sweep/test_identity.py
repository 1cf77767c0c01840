"""A result never passes for that of other code, other files or other settings."""

import importlib
import json
import shutil
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import pvjax
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.sweep import experiment as experiments
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.sweep import Sweep
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.registry import parse_config
from pvjax.weights import fingerprint
from pvjax.weights.fingerprint import Fingerprint, computed_by
from pvjax.weights.model_file import read_model

pytestmark = pytest.mark.usefixtures("no_plots")

PARTS = """
import flax.linen as nn, jax
class Net(nn.Module):
    classes: int
    @nn.compact
    def __call__(self, x, train=False):
        x = nn.Dropout(0.1, deterministic=not train)(nn.relu(nn.Conv(4, (3, 3))(x)))
        return nn.Dense(self.classes, name="out")(x.max((1, 2)))
def loss(logits, targets):
    return -(targets * jax.nn.log_softmax(logits)).sum(-1)
def dim(key, images):
    return images * 0.9
"""


@pytest.fixture(scope="module")
def own(stripes, tmp_path_factory):
    """A finished workdir of a user's model, loss and augmentation, and a way to edit those."""
    folder = tmp_path_factory.mktemp("own")
    experiment = {"model.name": "own_parts:Net", "train.loss": "own_parts:loss", "train.epochs": 1}
    experiment |= {"augment.extra": "own_parts:dim", "data.source": stripes}

    def edit(old="", new=""):
        (folder / "own_parts.py").write_text(PARTS.replace(old, new))
        sys.modules.pop("own_parts", None)
        importlib.invalidate_caches()
        importlib.import_module("own_parts")

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "dont_write_bytecode", True)
        edit()
        pvjax.run(experiment, workdir=folder / "run")
        yield experiment, folder / "run", edit


def opened(experiment, workdir, **more):
    launch = Sweep(load_experiment(experiment, "quick"), "quick", **more).open(str(workdir))
    launch.running.close()
    return launch


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("nn.relu", "nn.tanh", "the network,"),
        ("Dropout(0.1", "Dropout(0.2", "the network in training"),
        ('name="out"', 'name="out", bias_init=nn.initializers.ones', "the initial weights"),
        (".sum(-1)", ".mean(-1)", "the loss"),
        ("* 0.9", "* 0.8", "the augmentation"),
    ],
)
def test_an_edit_that_keeps_every_shape_is_refused(own, old, new, part):
    experiment, workdir, edit = own
    edit(old, new)
    with pytest.raises(InputError, match=rf"(?s){part}.*\(in own_parts\).*another --workdir"):
        opened(experiment, workdir, seeds=2)


def test_comments_and_names_are_no_edit(own):
    experiment, workdir, edit = own
    edit("return images * 0.9", "# Darker.\n    darker = 0.9 * images\n    return darker")
    launch = opened(experiment, workdir)
    assert launch.workdir.is_finished(launch.chosen[0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nn.relu", "nn.tanh", "the code of the network has changed"),
        ("Conv(4", "Conv(8", r"Conv_0/bias is \(4,\) in the model file, and \(8,\)"),
        ("nn.Conv(4, (3, 3))(x)", "x.repeat(4, -1)", "Conv_0/bias is .* and absent in the code"),
    ],
)
def test_old_weights_never_meet_new_code(own, old, new, message):
    own[2](old, new)
    with pytest.raises(InputError, match=message):
        pvjax.load(own[1])


def test_an_upgrade_is_no_edit_unless_the_source_has_changed_too(monkeypatch):
    x = np.zeros(2, "f")
    first, second = ({"the loss": computed_by(f, x)} for f in (jnp.square, lambda x: x * x))
    old = Fingerprint(parts=first, sources={"mine": "a"}, versions="jax 0.1")
    assert old.changes(Fingerprint(parts=second, sources={"mine": "a"})) is None
    assert "the loss" in old.changes(edited := Fingerprint(parts=second, sources={"mine": "b"}))
    monkeypatch.setenv(fingerprint.SAME_CODE, "1")
    assert old.changes(edited) is None


def test_no_head_is_kept_for_other_classes_whatever_its_name(own, stripes, tmp_path):
    own[2]()
    shutil.copytree(stripes, tmp_path / "data")
    (tmp_path / "data/plain").rename(tmp_path / "data/smooth")
    for source, kept in ((stripes, True), (tmp_path / "data", False)):
        settings = own[0] | {"data.source": str(source), "model.start_from": str(own[1])}
        task = Classification(parse_config(settings, "test"))
        params = task.starting_variables(task.model.shapes())["params"]
        assert isinstance(params["Conv_0"]["kernel"], np.ndarray)
        assert isinstance(params["out"]["kernel"], np.ndarray) == kept


@pytest.fixture(scope="module")
def pair(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    variants = {"a": {}, "b": {"train.learning_rate": 0.02}, "c": {"train.learning_rate": 0.01}}
    experiment = {"extends": tiny, "variants": variants, "ensembles": {"both": ["a", "b"]}}
    pvjax.run(experiment, workdir=folder / "run")
    return experiment, folder / "run"


@pytest.mark.parametrize("key", ["model.start_from", "distill.teacher"])
def test_another_file_under_the_same_name_is_refused(pair, tiny, tmp_path, key):
    shutil.copy(pair[1] / "a_seed0/model.safetensors", path := tmp_path / "model.safetensors")
    opened(experiment := {"extends": tiny, key: path}, tmp_path / "run")
    (tmp_path / "run/a_seed0/checkpoints/4").mkdir(parents=True)
    opened(experiment, tmp_path / "run")
    shutil.copy(pair[1] / "b_seed0/model.safetensors", path)
    with pytest.raises(InputError, match=f"the content of {key}"):
        opened(experiment, tmp_path / "run")


def test_an_ensemble_of_other_variants_is_refused(pair):
    with pytest.raises(InputError, match=r"ensembles\.both: a, b there, a, c now"):
        opened(pair[0] | {"ensembles": {"both": ["a", "c"]}}, pair[1])


def test_a_plan_is_fixed_while_its_launch_runs_even_before_any_work(tiny, tmp_path):
    first = Sweep(load_experiment(tiny, "quick"), "quick").open(str(tmp_path))
    with pytest.raises(InputError, match=r"train\.learning_rate: 0\.03 there, 0\.1 now"):
        opened(tiny, tmp_path, overrides={"train.learning_rate": 0.1})
    first.running.close()
    opened(tiny, tmp_path, overrides={"train.learning_rate": 0.1})


@pytest.mark.parametrize("name", ["mine", "fusion_ratio"])
def test_an_edit_under_experiments_is_noticed(tiny, tmp_path, monkeypatch, name):
    monkeypatch.setattr(experiments, "SHIPPED", tmp_path)
    shutil.copy(tiny, path := tmp_path / f"{name}.toml")
    opened(name, tmp_path / "run")
    (tmp_path / "run/a_seed0/checkpoints/4").mkdir(parents=True)
    path.write_text(path.read_text().replace("epochs = 6", "epochs = 7"))
    with pytest.raises(InputError, match=r"train\.epochs: 6 there, 7 now"):
        opened(name, tmp_path / "run")


def test_a_stored_plan_is_launched_again_and_records_its_origin(pair, tmp_path, monkeypatch):
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", "-C", tmp_path]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-qm", "Start", "--allow-empty"], check=True)
    head = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    (tmp_path / "draft.py").touch()
    monkeypatch.chdir(tmp_path)
    again = pvjax.run(pair[1], workdir="again")
    before = json.loads((pair[1] / "results.json").read_bytes())["trials"]
    assert [(t.dir, t.metrics) for t in again.trials] == [(t["dir"], t["metrics"]) for t in before]
    assert again.launches[0].code[tmp_path.name].model_dump() == {"hash": head, "dirty": True}


@pytest.mark.parametrize(
    "name",
    [
        *("sweep.json", "a_seed0/result.json", "a_seed0/predictions.npz", "a_seed0/tallies.npz"),
        *("b_seed0/model.safetensors", "a_seed0/mistakes.npz", "both_ensemble/model.safetensors"),
    ],
)
def test_a_damaged_file_is_made_again(pair, tmp_path, name):
    path = shutil.copytree(pair[1], tmp_path / "run") / name
    whole = path.read_bytes()
    path.write_bytes(whole[:200])
    trials = pvjax.run(pair[0], workdir=tmp_path / "run").trials
    before = json.loads((pair[1] / "results.json").read_bytes())["trials"]
    assert [t.metrics for t in trials] == [pytest.approx(t["metrics"], rel=1e-4) for t in before]
    assert path.stat().st_size > 0.7 * len(whole)


def test_a_flipped_bit_in_a_model_file_is_noticed(pair, tmp_path):
    raw = bytearray((pair[1] / "a_seed0/model.safetensors").read_bytes())
    raw[-9] ^= 1
    (tmp_path / "a.safetensors").write_bytes(raw)
    with pytest.raises(InputError, match="is damaged"):
        read_model(str(tmp_path / "a.safetensors"))


def test_evaluate_repeats_a_trial_on_crops_of_any_pose_size_and_mode(tiny, tmp_path, capsys):
    rng = np.random.default_rng(0)
    for i in range(60):
        height, width = [(24, 40), (40, 24), (60, 36), (40, 24), (44, 25)][i % 5]
        pixels = rng.integers(0, 99, (height, width), np.uint8)
        (pixels[height // 3 :: 4] if i % 2 else pixels[:, width // 3 :: 4])[:] += 120
        (path := tmp_path / "data" / "ab"[i % 2] / f"{i}.png").parent.mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(pixels).convert(("L", "LA", "RGB")[i % 3]).save(path)
    settings = {"data.size": [40, 24], "data.test_fraction": 0.3}
    (trial,) = pvjax.run(
        tiny, data=tmp_path / "data", workdir=tmp_path / "run", overrides=settings
    ).trials
    capsys.readouterr()
    assert (
        main(["evaluate", str(tmp_path / "run"), "--data", str(tmp_path / "data"), "--format=json"])
        == 0
    )
    scored = json.loads(capsys.readouterr().out)
    assert scored["confusion"] == trial.confusion and trial.metrics["top1"] > 0.9
