"""Training on a frozen trunk's cached outputs."""

import json
import threading

import jax
import numpy as np
import pytest
from etils import epath
from safetensors.numpy import save_file

import pvjax
from pvjax.errors import InputError
from pvjax.tasks.registry import parse_config, task_class
from pvjax.tasks.task import clear_caches
from pvjax.train.feature_cache.files import FeatureFile, fill
from pvjax.train.feature_cache.task import CachedTask, fill_caches
from pvjax.train.trainer import Control, Stopped, train


def write_vit(path, seed=0):
    """One block of width 8, in timm's layout."""
    weights = {"patch_embed.proj": (8, 3, 4, 4), "blocks.0.attn.qkv": (24, 8)}
    weights |= {"blocks.0.mlp.fc1": (32, 8), "blocks.0.mlp.fc2": (8, 32)}
    weights |= {"blocks.0.attn.proj": (8, 8), "blocks.0.norm1": (8,), "blocks.0.norm2": (8,)}
    shapes = {f"{name}.weight": shape for name, shape in weights.items()}
    shapes |= {f"{name}.bias": shape[:1] for name, shape in weights.items()}
    shapes |= {"cls_token": (1, 1, 8), "pos_embed": (1, 17, 8)}
    rng = np.random.default_rng(seed)
    save_file({key: rng.normal(0, 0.3, shape).astype("f") for key, shape in shapes.items()}, path)


@pytest.fixture
def settings(stripes, tmp_path, monkeypatch):
    monkeypatch.setattr("pvjax.train.feature_cache.store.cache_dir", lambda: tmp_path)
    monkeypatch.setattr("pvjax.train.feature_cache.store.cache.hold", lambda path: path)
    write_vit(tmp_path / "vit.safetensors")
    return {
        "data": {"source": str(stripes)},
        "model": {
            "name": "dinov2_s14_probe",
            "options": {"patch": 4, "width": 8, "heads": 1, "scaled": False, "blocks": [1]},
            "pretrained": str(tmp_path / "vit.safetensors"),
            "freeze": ["embedding", "block*", "pool*"],
        },
        "augment": {"brightness": 0.2},
        "train": {"views": 3, "epochs": 12, "batch_size": 16, "learning_rate": 0.03},
        "test": {"flips": "mirror"},
    }


def open_task(settings):
    clear_caches()
    config = parse_config(settings, "the test")
    return task_class(config.task)(config)


def run(settings, folder, stop_at=None):
    stop, folder = threading.Event(), epath.Path(folder)
    control = Control(stop, lambda step, _: step == stop_at and stop.set())
    fill_caches([task := CachedTask(open_task(settings))], stop)
    return train({folder: task}, control)[folder]


def test_a_sweep_computes_the_trunk_once_and_saves_a_model_of_pixels(settings, tmp_path, capsys):
    results = pvjax.run(settings, seeds=2, workdir=tmp_path / "run")
    assert capsys.readouterr().err.count("Computing the frozen trunk") == 3
    assert min(trial.metrics["top1"] for trial in results.trials) > 0.85

    folder = tmp_path / "run" / results.trials[0].dir
    task, model = open_task(settings), pvjax.load(str(folder))
    predicted = model.predict(task.dataset.images(task.splits.test))
    ours = np.log([[p.probabilities[name] for name in task.classes] for p in predicted])
    ours *= model.saved.description.calibration.temperature
    cached = np.load(folder / "predictions.npz")["test"]
    np.testing.assert_allclose(ours - ours[:, :1], cached - cached[:, :1], atol=0.03)


def test_a_foreign_image_is_other_however_probable_its_class(settings, tmp_path):
    [trial] = pvjax.run(settings | {"run.keep": "best"}, workdir=tmp_path / "run").trials
    task, model = open_task(settings), pvjax.load(str(tmp_path / "run" / trial.dir))
    learnt = task.dataset.images(task.splits.train[:8])
    assert model.ensemble.judge([[image] for image in learnt])[1].max() < 0.1
    white = np.full_like(learnt[0], 255)
    with pytest.warns(UserWarning, match="unlike every training image"):
        rules = None, "paper", "fitted"
        [plain], [paper], [fitted] = (model.predict(white, other=rule) for rule in rules)
    assert plain.label == paper.label != fitted.label == "other"
    assert "unlike every training image" in plain.warnings[0]
    assert not any(p.warnings for p in model.predict(learnt))


def test_the_views_are_the_image_its_mirror_and_a_draw(settings, tmp_path):
    settings["model"]["freeze"] = ["embedding"]
    task = CachedTask(open_task(settings))
    fill_caches([task], threading.Event())
    index = task.splits.train[0]
    plain, mirrored, drawn = (file[index].reshape(17, 8) for file in task.files)
    weights = task.whole({})["params"]["embedding"]
    image = task.dataset.image(index) / 255 * 2 - 1
    for row, pixels in ((plain, image), (mirrored, image[:, ::-1])):
        first = np.tensordot(pixels[:4, :4], weights["projection"]["kernel"], 3)
        first += weights["projection"]["bias"] + weights["positions"][1]
        np.testing.assert_allclose(row[1], first, atol=5e-3)
    assert min(np.abs(drawn - other).max() for other in (plain, mirrored)) > 0.01


def dim(key, images, factor):
    return images * factor


def test_an_extra_augmentation_names_the_drawn_views_and_mixup_none(settings):
    def names(**augment):
        return [file.path.name for file in CachedTask(open_task(settings | augment)).files]

    plain, mixed = names(), names(**{"augment.mixup": 0.4})
    extra = {"augment.extra": f"{__name__}:dim"}
    half, third = (names(**extra, **{"augment.extra_options.factor": x}) for x in (0.5, 0.3))
    assert mixed == plain and half[:2] == plain[:2] and len({plain[2], half[2], third[2]}) == 3
    with pytest.raises(InputError, match="would have no effect"):
        names(**extra, **{"train.views": 2})


def test_mixup_blends_cached_features(settings):
    objective = CachedTask(open_task(settings | {"augment.mixup": 1.0})).objective
    batch = {"image": np.eye(4, dtype="f2"), "label": np.arange(4), "weight": np.ones(4)}
    mixed = objective.augment(jax.random.key(0), batch)
    np.testing.assert_allclose(np.diag(mixed["image"]), 1 - mixed["mixed"], atol=1e-3)
    assert mixed["mixed"].std() > 0.05


def test_a_checkpoint_resumes_without_the_trunk_and_knows_its_weights(settings, tmp_path):
    whole = run(settings, tmp_path / "whole")
    for name in ("a", "b"):
        with pytest.raises(Stopped):
            run(settings, tmp_path / name, stop_at=7)
    stored = str(json.loads((tmp_path / "a/checkpoints/7/about/metadata").read_bytes())["packed"])
    assert "head" in stored and "block0" not in stored
    resumed = run(settings, tmp_path / "a")
    np.testing.assert_array_equal(resumed.predictions["test"], whole.predictions["test"])

    write_vit(tmp_path / "vit.safetensors", seed=1)
    with pytest.raises(InputError, match="began with other weights"):
        run(settings, tmp_path / "b")
    assert len(list((tmp_path / "tokens").iterdir())) == 2


@pytest.mark.parametrize(
    ("section", "change", "message"),
    [
        ("run", {"views_gb": 1e-6}, "over the budget of 1e-06 GB"),
        ("model", {"pretrained": []}, "nothing gives weights to block0, embedding"),
    ],
)
def test_what_cannot_be_cached_is_refused(settings, tmp_path, section, change, message):
    settings[section] = settings.get(section, {}) | change
    with pytest.raises(InputError, match=message):
        run(settings, tmp_path / "a")
    assert not (tmp_path / "tokens").exists()


def test_only_missing_and_damaged_rows_are_computed_again(tmp_path):
    asked, stop, path = [], threading.Event(), tmp_path / "a.rows"

    def compute(indices):
        asked.extend(indices.tolist())
        if len(asked) == 4:
            stop.set()
        return [np.float16(indices[:, None] * [1, 2])]

    assert not fill([FeatureFile(path, 6, 2)], np.arange(6), compute, 2, stop)
    raw = bytearray(path.read_bytes())
    raw[8] ^= 1
    path.write_bytes(raw[:28])
    again = FeatureFile(path, 6, 2)
    assert fill([again], np.arange(6), compute, 2, threading.Event())
    assert asked == [0, 1, 2, 3, 1, 3, 4, 5]
    assert again[np.arange(6)].tolist() == [[i, 2 * i] for i in range(6)]


def test_one_pass_serves_trunks_of_two_depths(settings, tmp_path, capsys):
    shallow = settings | {"model": settings["model"] | {"freeze": ["embedding"]}}
    clear_caches()
    tasks = [
        CachedTask(task_class("classify")(parse_config(x, "test"))) for x in (settings, shallow)
    ]
    fill_caches(tasks, threading.Event())
    assert capsys.readouterr().err.count("Computing the frozen trunk") == 3
    for task in tasks:
        together = task.table(task.splits.train)
        task.files[0].path.unlink()
        fill_caches([alone := CachedTask(open_task(task.config.model_dump()))], threading.Event())
        np.testing.assert_allclose(alone.table(task.splits.train), together, atol=2e-3)
