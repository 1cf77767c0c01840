"""The losses, mixup and CutMix, and a user's own loss and augmentation."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy import special, stats

import pvjax
from pvjax.cli import main
from pvjax.data.augment import AugmentConfig, mixing_mask
from pvjax.errors import InputError
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.objective import check_hooks, focal
from pvjax.tasks.registry import parse_config

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LOGITS, LABELS = RNG.normal(size=(6, 3)).astype("f"), np.array([0, 1, 2, 2, 1, 0])


def backwards(logits, targets, sign):
    return -sign * (targets * jax.nn.log_softmax(logits)).sum(-1)


def dim(key, images, factor=0.5):
    return images * factor


def summed(logits, targets):
    return (logits * targets).sum(0)


def in_numpy(key, images):
    return np.fliplr(images)


def test_focal_loss_matches_its_formula_with_a_traced_gamma():
    def loss(gamma):
        objective = dataclasses.replace(ClassObjective(criterion=focal), loss_options=gamma)
        return objective.loss(LOGITS, {"label": LABELS, "weight": 1})

    p = special.softmax(LOGITS, 1)[range(6), LABELS]
    assert jax.jit(loss)({"gamma": 1.5}) == pytest.approx(-np.mean((1 - p) ** 1.5 * np.log(p)))
    certain = jax.jit(jax.grad(lambda x: focal(x, np.eye(2)[0], 0.5)))(np.float32([99, 0]))
    assert np.isfinite(certain).all()


def test_a_whole_number_is_compiled_in_and_floats_share_one_program():
    def static(gamma):
        config = parse_config({"train.loss": "focal", "train.loss_options.gamma": gamma}, "test")
        return ClassObjective.of(config).static()

    whole, *floats = map(static, (0, 0.0, 2.0))
    assert whole != floats[0] == floats[1]
    assert "loss.gamma" in floats[0].hyperparameters().keys() - whole.hyperparameters().keys()


@pytest.mark.parametrize("kind", ["mixup", "cutmix"])
def test_labels_weights_and_teachers_mix_as_the_pixels_do(kind):
    """Image i lights channel i alone, so a mixed image shows how much it has of each."""
    images, weights = np.tile(np.eye(6, dtype="f")[:, None, None], (1, 8, 5, 1)), LABELS + 1.0
    batch = {"image": images, "label": LABELS, "weight": weights, "teacher": 2 * LOGITS}
    objective = ClassObjective(augmentation=AugmentConfig(**{kind: 1}), teacher_weight=0.5)
    mixed = jax.jit(objective.mix)(KEY, batch)
    fractions = np.array(mixed["image"]).mean((1, 2))
    assert np.diag(fractions).min() < 0.8 and np.isin(mixed["image"], (0, 1)).all() == (
        kind != "mixup"
    )

    each = -special.log_softmax(LOGITS, 1)[:, LABELS] * weights
    loss = jax.jit(ClassObjective().loss)(LOGITS, mixed)
    assert loss == pytest.approx((fractions * each).sum(1).mean(), rel=1e-5)
    taught = fractions @ special.softmax(batch["teacher"], 1)
    np.testing.assert_allclose(special.softmax(mixed["teacher"], 1), taught, atol=1e-5)


def test_with_both_half_the_images_get_a_beta_draw_and_half_a_box():
    draw = jax.jit(lambda: mixing_mask(KEY, (600, 8, 8, 1), AugmentConfig(mixup=3, cutmix=1)))
    masks = np.array(draw())[..., 0]
    boxed = np.isin(masks, (0, 1)).all((1, 2))
    assert 0.44 < boxed.mean() < 0.56
    assert stats.kstest(masks[~boxed, 0, 0], stats.beta(3, 3).cdf).pvalue > 0.01
    boxes = masks[boxed] > 0
    assert (boxes == boxes.any(1, keepdims=True) & boxes.any(2, keepdims=True)).all()


def test_a_detector_takes_an_extra_augmentation_within_the_range():
    extra = {"augment.extra": f"{__name__}:dim", "augment.extra_options.factor": 3}
    objective = BoxObjective.of(parse_config({"model.name": "mfnet_small"} | extra, "test"))
    images = RNG.random((2, 4, 4, 4), "f")
    changed = jax.jit(objective.augment)(KEY, {"image": images})["image"]
    np.testing.assert_allclose(changed, np.minimum(3 * images, 1), rtol=1e-6)


def test_a_swept_loss_trains_on_one_split_and_orbax_is_quiet(tiny, tmp_path, caplog):
    experiment = {"extends": tiny, "train.loss": backwards, "train.epochs": 4}
    experiment |= {"augment.extra": dim, "grid": {"train.loss_options.sign": [1.0, -1.0]}}
    right, wrong = pvjax.run(experiment, workdir=tmp_path).trials
    assert right.history[-1]["train_loss"] > 0 > wrong.history[-1]["train_loss"]
    assert right.data == wrong.data
    assert not [record for record in caplog.records if record.name == "absl"]


def test_a_dry_run_lists_the_modules_that_a_job_needs(tiny, capsys):
    hooks = [f"augment.extra={__name__}:dim", "train.optimizer=optax:lion"]
    assert main(["launch", "--exp", str(tiny), "--dry-run", "--format=json", "--set", *hooks]) == 0
    assert json.loads(capsys.readouterr().out)[0]["imports"] == __name__


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train.loss": "focl"}, "Did you mean 'focal'"),
        ({"train.loss": "focal", "train.loss_options.gama": 1}, "mean 'train.loss_options.gamma'"),
        ({"train.loss": "focal", "train.loss_options.gamma": "a"}, "train.loss fails"),
        ({"train.loss_options.gamma": 1}, "unknown key"),
        ({"train.loss": f"{__name__}:backwards"}, "missing a required argument: 'sign'"),
        ({"train.loss": f"{__name__}:summed"}, r"shape \(3,\) for .* of shape \(4,\)"),
        ({"augment.extra": f"{__name__}:in_numpy"}, r"test_objective.py:\d+\). Fix that line"),
        ({"augment.extra_options.factor": 1}, "Name one in augment.extra"),
        ({"augment.cutmix": 1, "train.views": 2}, "Set train.views = 0"),
        ({"model.name": "mfnet_small", "train.loss": "focal"}, "train.loss has no use"),
        ({"model.name": "u2net_small", "augment.mixup": 1}, "augment.mixup has no use"),
    ],
)
def test_a_wrong_hook_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        check_hooks(parse_config(settings, "test"), 3, (8, 8, 1))
