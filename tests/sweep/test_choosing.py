"""Whatever a sweep combines, and however it is interrupted, its best variant is whole."""

import json
import shutil
import threading

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest

from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.report.variants import best, variants_of
from pvjax.sweep import merge
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.sweep import Sweep
from pvjax.train.trainer import Stopped
from pvjax.weights.model_file import read_model

pytestmark = pytest.mark.usefixtures("no_plots")


class Gated(nn.Module):
    """A linear classifier times √(offset + a random number), which is NaN for some seeds."""

    knobs = ("offset",)

    classes: int
    offset: float = 9.0

    @nn.compact
    def __call__(self, x, train=False):
        gain = self.param("gain", nn.initializers.normal(1.0), ())
        corner = x[:, :4, :4].reshape(len(x), -1)
        return nn.Dense(self.classes)(corner) * jnp.sqrt(self.offset + gain)


BASE = {
    "model.name": Gated,
    "data.max_side": 16,
    "data.val_fraction": 0.3,
    "augment.mirror": False,
    "train": {"epochs": 3, "batch_size": 16},
    "run": {"stack": 1, "workers": 1},
}
LUCKY_SEED = 1
"""From this seed the fragile variant trains, and from the next it diverges."""
FRAGILE = {"model.options.offset": 0.0, "train.learning_rate": 0.05}
"""It learns best, but only from some seeds."""


def with_rates(**rates):
    return {name: {"train.learning_rate": rate} for name, rate in rates.items()}


def launch(experiment, data, workdir, halving=False, seeds=None, stop_after=None, only=()):
    """Run one launch. With `stop_after`, interrupt it after that many validations."""
    loaded = load_experiment(BASE | experiment, "quick")
    sweep = Sweep(loaded, "quick", data=data, seeds=seeds, only=only)
    opened, stop, validations = sweep.open(str(workdir), halving), threading.Event(), []

    def count_validations(trial, step, metrics):
        if "val_top1" in metrics:
            validations.append(step)
        if len(validations) == stop_after:
            stop.set()

    try:
        opened.train(stop, callbacks=[count_validations])
    except Stopped:
        return merge.gather(opened.workdir)
    return opened.report()


def with_weights(workdir):
    """Name the trials that have a model file or a checkpoint."""
    paths = [*workdir.glob("*/model.safetensors"), *workdir.glob("*/checkpoints/[0-9]*")]
    return {path.relative_to(workdir).parts[0] for path in paths}


def complete_scores(workdir, runs):
    """Work out from the files alone the mean validation top-1 of each candidate with all runs."""
    scores = {}
    for path in workdir.glob("*/result.json"):
        result = json.loads(path.read_bytes())
        if result["status"] == "done":
            scores.setdefault(result["name"], []).append(result["validation"]["top1"])
    return {name: np.mean(found) for name, found in scores.items() if len(found) == runs}


@pytest.mark.parametrize("case", range(8))
def test_the_reported_best_has_all_its_runs_and_weights(stripes, tmp_path, case):
    rng = np.random.default_rng(case)
    # Every pair of these four comes in all its combinations. The rest is drawn at random.
    halving, tuned, folded = (bool(case >> bit & 1) for bit in range(3))
    keep = "best" if (halving + tuned + folded) % 2 == 0 or rng.random() < 0.6 else "all"
    seeds = 1 if tuned and folded else 2

    variants = {"plain": {}, "fragile": {"model.options.offset": 0.0}}
    experiment = {"run.keep": keep, "variants": variants, "seed": int(rng.integers(4))}
    if tuned:
        experiment["tune"] = {"train.learning_rate": [rng.choice([1e-3, 1e30]), 0.03]}
    else:
        variants |= with_rates(slow=10 ** rng.uniform(-4, -2), wild=rng.choice([0.1, 1e30]))
    if folded:
        experiment["data.folds"] = 2
    if rng.random() < 0.3:
        experiment["reference"] = "plain"
    folds = 2 if folded else 1

    # The sweep grows by a seed, or is interrupted, or both, before a launch runs to the end.
    if seeds > 1 and rng.random() < 0.6:
        launch(experiment, stripes, tmp_path, halving, seeds=1)
    for _ in range(rng.integers(3)):
        partial = launch(experiment, stripes, tmp_path, halving, seeds, rng.integers(1, 8))
        assert len(partial.planned) == 4 * seeds * folds
    results = launch(experiment, stripes, tmp_path, halving, seeds)

    assert len(results.trials) == 4 * seeds * folds
    done = [trial for trial in results.trials if trial.status == "done"]
    assert f"{len(done)} of {4 * seeds * folds} trials" in (tmp_path / "results.md").read_text()

    scores = complete_scores(tmp_path, seeds * folds)
    leaders = best(variants_of(results))
    assert leaders
    for leader in leaders:
        assert len(leader.done) == seeds * folds
        assert scores[leader.done[0].name] == pytest.approx(max(scores.values()))
        for trial in leader.done:
            assert read_model(str(tmp_path / trial.dir)).variables
    if keep == "all":
        assert {trial.dir for trial in done} <= with_weights(tmp_path)


def test_a_variant_that_lacks_runs_deletes_nothing_of_a_complete_one(stripes, tmp_path):
    variants = {"fragile": FRAGILE} | with_rates(sound=0.012, poor=1e-9)
    experiment = {"variants": variants, "run.keep": "best", "seed": LUCKY_SEED}
    results = launch(experiment, stripes, tmp_path, seeds=2)
    fragile, sound, _ = variants_of(results)
    assert len(fragile.done) == 1
    assert fragile.done[0].validation["top1"] > max(t.validation["top1"] for t in sound.done)
    assert with_weights(tmp_path) == {trial.dir for trial in sound.done}


def test_a_variant_that_leads_after_more_seeds_gets_its_weights_back(stripes, tmp_path, capsys):
    variants = {"fragile": FRAGILE} | with_rates(sound=2e-3)
    experiment = {"variants": variants, "run.keep": "best", "seed": LUCKY_SEED}
    _, first = launch(experiment, stripes, tmp_path).trials
    assert with_weights(tmp_path) == {f"fragile_seed{LUCKY_SEED}"}

    # The second seed's three validations pass, and then training the first again is interrupted.
    launch(experiment, stripes, tmp_path, seeds=2, stop_after=4)
    assert "Training 1 trial again" in capsys.readouterr().err
    again = launch(experiment, stripes, tmp_path, seeds=2).trials[2]
    assert (again.dir, again.history) == (first.dir, first.history)

    launch(experiment | {"run.keep": "all"}, stripes, tmp_path / "all")
    restored, kept = (
        read_model(str(folder / again.dir)) for folder in (tmp_path, tmp_path / "all")
    )
    np.testing.assert_equal(restored.variables, kept.variables)


def test_variants_that_tie_at_a_cut_all_go_on(stripes, tmp_path, capsys):
    variants = with_rates(a=1e-9, good=0.05, b=2e-9, c=3e-9, wild=1e30)
    results = launch({"variants": variants}, stripes, tmp_path, halving=True)
    assert [trial.status for trial in results.trials] == ["done"] * 4 + ["diverged"]
    assert "4 of 5 variants go on. That is more than 2, because some are tied" in (
        capsys.readouterr().err
    )


@pytest.fixture
def two_datasets(stripes, tmp_path):
    """A copy of `stripes` in which a third of the labels are wrong, and then `stripes` itself."""
    noisy = shutil.copytree(stripes, tmp_path / "noisy")
    for old, new in (("across", "down"), ("down", "plain"), ("plain", "across")):
        for index in range(10):
            (noisy / old / f"{index}.png").rename(noisy / new / f"from-{old}-{index}.png")
    return {"hard": str(noisy), "easy": str(stripes)}


def test_each_dataset_has_its_own_survivors_and_best_model(two_datasets, tmp_path, capsys):
    variants = {}
    for name, source in two_datasets.items():
        for rate in (1e-9, 0.02, 0.05):
            variants[f"{name}{rate}"] = {"data.source": source, "train.learning_rate": rate}
    experiment, workdir = {"variants": variants, "run.keep": "best"}, tmp_path / "run"
    results = launch(experiment, None, workdir, halving=True)
    assert {t.data.name for t in results.trials if t.status == "done"} == {"noisy", "stripes"}

    # The best on the harder data gets lost weights back too.
    kept = with_weights(workdir)
    for folder in workdir.glob("hard*"):
        (folder / "model.safetensors").unlink(missing_ok=True)
        shutil.rmtree(folder / "checkpoints")
    results = launch(experiment, None, workdir, halving=True)
    assert with_weights(workdir) == kept

    output.suggest(results, workdir)
    advice = capsys.readouterr().err
    assert "best model on noisy" in advice and "best model on stripes" in advice


def test_a_source_that_lost_its_weights_is_trained_again_for_only(stripes, tmp_path):
    variants = with_rates(poor=1e-9, good=0.05)
    launch({"variants": variants, "run.keep": "best"}, stripes, tmp_path)
    assert with_weights(tmp_path) == {"good_seed0"}

    variants["later"] = {"model.start_from": "@poor"}
    results = launch({"variants": variants, "run.keep": "best"}, stripes, tmp_path, only=["later"])
    assert [trial.status for trial in results.trials] == ["done"] * 3


def test_a_diverged_source_fails_only_the_trials_that_read_it(stripes, tmp_path):
    variants = with_rates(wild=1e30) | {"later": {"model.start_from": "@wild"}, "other": {}}
    results = launch({"variants": variants}, stripes, tmp_path)
    assert [trial.status for trial in results.trials] == ["diverged", "failed", "done"]
    assert "@wild has no model, as wild_seed0 diverged" in results.trials[1].error
    for folder, reason in {"wild_seed0": "It diverged", "later_seed0": "It failed"}.items():
        with pytest.raises(InputError, match=reason):
            read_model(str(tmp_path / folder))


def test_a_new_ensemble_waits_for_members_that_lost_their_weights(stripes, tmp_path):
    experiment = {"variants": with_rates(poor=1e-9, good=0.05), "run.keep": "best"}
    launch(experiment, stripes, tmp_path)
    experiment["ensembles"] = {"both": ["poor", "good"]}
    assert len(launch(experiment, stripes, tmp_path, only=["good"]).pending) == 1
    assert not launch(experiment, stripes, tmp_path).pending


def test_each_dataset_keeps_its_reference_and_a_lost_model_is_explained(two_datasets, tmp_path):
    variants = {}
    for name, source in two_datasets.items():
        for rate in (1e-9, 2e-9, 0.02, 0.05):
            variants[f"{name}{rate}"] = {"data.source": source, "train.learning_rate": rate}
    experiment = {"variants": variants, "run.keep": "best", "reference": "easy1e-09"}
    workdir = tmp_path / "run"
    launch(experiment, None, workdir, halving=True)
    assert {"easy1e-09_seed0", "hard1e-09_seed0"} <= with_weights(workdir)

    loser = workdir / "easy2e-09_seed0"
    with pytest.raises(InputError, match="--halving stopped it"):
        read_model(str(loser))
    launch(experiment, None, workdir, only=[loser.name])
    with pytest.raises(InputError, match=f"deleted its weights.*--only {loser.name} --set run"):
        read_model(str(loser))
    shutil.rmtree(loser)
    launch(experiment | {"run.keep": "all"}, None, workdir, only=[loser.name])
    assert read_model(str(loser)).description.classes


@pytest.mark.parametrize("source", ["folder", "@first"])
def test_a_leak_into_a_later_fold_is_refused_before_training(stripes, tmp_path, source):
    variants = {"first": {"data.fold": 0}}
    if source == "folder":
        launch({"data.folds": 3, "variants": variants}, stripes, tmp_path / "earlier")
        source = str(tmp_path / "earlier" / "first_seed0_fold0")
    variants["later"] = {"model.start_from": source}
    with pytest.raises(InputError, match="validation and test images"):
        launch({"data.folds": 3, "variants": variants}, stripes, tmp_path / "run")
    assert not list(tmp_path.glob("run/*_seed*"))


def test_a_lone_launch_waits_for_its_own_thread_in_silence(stripes, tmp_path, capsys):
    variants = {"first": {}, "later": {"model.start_from": "@first"}}
    results = launch({"variants": variants, "run": {"stack": 1, "workers": 2}}, stripes, tmp_path)
    assert [trial.status for trial in results.trials] == ["done", "done"]
    assert "elsewhere" not in capsys.readouterr().err
