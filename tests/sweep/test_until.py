"""`--until` trains in rounds, and adds seeds only where a comparison is undecided."""

import json
import threading
from collections import Counter

import pytest

import pvjax
from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.sweep import Sweep
from pvjax.train.trainer import Stopped

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture
def ablation(tiny):
    rates = {"a": 0.03, "untrained": 1e-9, "slow": 0.004}
    return {
        "extends": str(tiny),
        "variants": {name: {"train.learning_rate": rate} for name, rate in rates.items()},
        "reference": "a",
        "data.test_fraction": 0.4,
        "train": {"epochs": 6, "eval_every": 6},
        "run.stack": 1,
    }


def seeds_of(results):
    return Counter(trial.variant_name for trial in results.trials)


def test_only_undecided_variants_get_more_seeds_also_after_a_stop(ablation, tmp_path, capsys):
    stop = threading.Event()

    def stop_in_second_round(trial, step, metrics):
        if trial.config.seed == 3:
            stop.set()

    sweep = Sweep(load_experiment(ablation, "quick"), "quick", seeds=6, until=1.0)
    with pytest.raises(Stopped):
        sweep.open(str(tmp_path)).train(stop, callbacks=[stop_in_second_round])

    results = pvjax.run(ablation, workdir=tmp_path, seeds=6, until=1.0)
    untrained, slow = results.statistics.differences
    # Two variants get every image right. The untrained one varies too much for three seeds.
    assert (slow.verdict, slow.seeds) == ("equal in every pair", 3)
    assert untrained.verdict == "worse" and untrained.seeds > 3 and not results.pending
    assert seeds_of(results) == {"a": untrained.seeds, "untrained": untrained.seeds, "slow": 3}

    # Nothing trains again, and the verdicts stay sequential in a launch without the flag.
    calls = []
    for options in ({"seeds": 6, "until": 1.0}, {}):
        again = pvjax.run(
            ablation, workdir=tmp_path, callbacks=[lambda *x: calls.append(x)], **options
        )
        assert again.statistics.differences == [untrained, slow] and not calls
    stored = Sweep(load_experiment(tmp_path, "quick"), "quick")
    assert stored.stopping_rule == results.until and stored.experiment.seeds == 3

    capsys.readouterr()
    pvjax.run(ablation, workdir=tmp_path, seeds=6, until=5.0, only="untrained")
    assert "was begun with --until 1 --seeds 6" in " ".join(capsys.readouterr().err.split())

    # With every seed of every variant, it is a fixed design again.
    fixed = Sweep(load_experiment(ablation, "quick"), "quick", seeds=6).open(str(tmp_path))
    fixed.running.close()
    assert fixed.workdir.manifest().until is None


@pytest.mark.slow
def test_rounds_bring_the_folds_the_tuning_and_the_weights_along(ablation, tmp_path):
    variants = {name: ablation["variants"][name] for name in ("a", "untrained")}
    tuned = {"variants": variants, "tune": {"train.weight_decay": [0, 0.1]}, "data.folds": 2}
    experiment = ablation | tuned | {"run.keep": "best", "data.test_fraction": 0.2}
    results = pvjax.run(experiment, workdir=tmp_path, seeds=4, until=1.0)
    [untrained] = results.statistics.differences
    assert (untrained.seeds, untrained.pairs) == (4, 8)
    assert seeds_of(results) == {"a": 16, "untrained": 16}
    assert len(list(tmp_path.glob("a,*/model.safetensors"))) >= 8


@pytest.mark.slow
def test_a_decided_teacher_gets_the_seeds_of_its_undecided_student(ablation, tmp_path):
    variants = {name: ablation["variants"][name] for name in ("a", "slow", "untrained")}
    variants["untrained"] |= {"distill.teacher": "@slow"}
    results = pvjax.run(ablation | {"variants": variants}, workdir=tmp_path, seeds=4, until=1.0)
    assert [difference.seeds for difference in results.statistics.differences] == [3, 4]
    assert seeds_of(results) == {"a": 4, "untrained": 4, "slow": 4}


def test_a_dry_run_lists_the_first_round(tiny, tmp_path, capsys):
    path = tmp_path / "x.toml"
    path.write_text(
        f"extends = '{tiny}'\nreference = 'a'\nvariants = {{ a = {{}}, b.train.ema = 0 }}"
    )
    assert main(["launch", f"--exp={path}", "--until=1", "--dry-run", "--format=json"]) == 0
    out, err = capsys.readouterr()
    assert len(json.loads(out)) == 6 and "up to 16 seeds" in " ".join(err.split())


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        ({}, {"until": 0}, "above 0"),
        ({}, {"until": float("nan")}, "above 0"),
        ({"seeds": 1}, {}, "Raise --seeds"),
        ({"reference": None}, {}, "name one of them as `reference`"),
        ({}, {"halving": True}, "drop --halving"),
        ({"ensembles": {"both": ["a", "slow"]}}, {}, "drop the ensembles"),
    ],
)
def test_what_cannot_run_in_rounds_is_refused(ablation, tmp_path, entries, options, message):
    with pytest.raises(InputError, match=message):
        pvjax.run(ablation | entries, workdir=tmp_path / "run", **{"until": 1.0} | options)
    assert not (tmp_path / "run").exists()
