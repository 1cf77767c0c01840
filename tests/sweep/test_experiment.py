"""Experiment files, `--set`, and the plans that they give."""

import codecs
import functools
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvjax.cli import main
from pvjax.config import plugins
from pvjax.errors import InputError
from pvjax.sweep.experiment import Experiment, load_experiment, parse_assignments, shipped_names
from pvjax.sweep.plan import plan, select


def planned(tmp_path, text, scale="quick", encode=str.encode, **overrides):
    path = tmp_path / "mine.toml"
    path.write_bytes(encode(text))
    return plan(load_experiment(str(path), scale), overrides)


def test_fusion_ratio_is_five_scenarios_and_two_controls_seed_by_seed():
    experiment = load_experiment("fusion_ratio", "quick").model_copy(update={"seeds": 3})
    trials = plan(experiment, {"data.folds": None})
    assert [trial.config.seed for trial in trials] == [0] * 7 + [1] * 7 + [2] * 7
    assert trials[2].config.model.options["ratios"] == [1 / 8, 1 / 4, 1 / 2, 1]
    assert len({trial.name for trial in plan(load_experiment("ratio_by_depth", "quick"), {})}) == 35


@pytest.mark.parametrize(
    ("given", "folds"),
    [
        ({"data.split": "ctfnet"}, None),
        ({"data.test_fraction": 0.2}, None),
        ({"data.split": "random"}, 5),
        ({"data.test_fraction": 0.2, "data.folds": 4}, 4),
    ],
)
def test_a_users_single_split_replaces_shipped_folds(given, folds):
    recipe = {"extends": "recipes/ctfnet_ablation"}
    in_a_file = plan(load_experiment(recipe | given, "medium"), {})
    by_set = plan(load_experiment(recipe, "medium"), given)
    assert in_a_file == by_set
    assert {trial.config.data.folds for trial in by_set} == {folds}


@pytest.mark.parametrize("scale", ["quick", "paper"])
def test_the_control_differs_from_the_papers_choice_in_its_ratios_alone(scale):
    first = {t.name: t.config for t in reversed(plan(load_experiment("fusion_ratio", scale), {}))}
    control, rising = (first[name].model_dump() for name in ("no_vit", "rising"))
    assert control["model"]["options"].pop("ratios") == [0, 0, 0, 0]
    assert any(rising["model"]["options"].pop("ratios")) and control == rising


def test_beside_a_pretrained_vit_the_control_gets_augmentation_and_more_epochs():
    configs = {t.name: t.config for t in plan(load_experiment("fusion_ratio", "medium"), {})}
    control, rising = configs["no_vit"], configs["rising"]
    assert control.model.options["ratios"] == [0, 0, 0, 0]
    assert control.train.views == 0 and control.train.epochs > 10 * rising.train.epochs


def test_later_layers_win(tmp_path):
    text = """
        extends = "recipes/ctfnet"
        seeds = 1
        train = { epochs = 1, momentum = 0.1, ema = 0.1, warmup = 0.1 }
        paper.train = { momentum = 0.2, ema = 0.2, warmup = 0.2 }
        variants.v.train = { ema = 0.3, warmup = 0.3 }
    """
    [trial] = planned(tmp_path, text, "paper", **{"train.warmup": 0.4})
    train = trial.config.train
    assert (train.optimizer, train.epochs) == ("sgd", 1)
    assert (train.momentum, train.ema, train.warmup) == (0.2, 0.3, 0.4)


def test_a_dict_may_give_any_entry_by_its_dotted_key():
    entries = {
        "variants.a.train.epochs": 2,
        "grid.train.momentum": [0.9, 0.8],
        "grid": {"train.ema": [0]},
        "quick.space.train.warmup": {"min": 0, "max": 0.5},
        "quick.samples": 2,
        "labels.momentum=0.9": "high",
    }
    trials = plan(experiment := load_experiment(entries, "quick"), {})
    assert (len(trials), trials[-1].name) == (4, "a,ema=0,momentum=0.8,p001")
    assert (trials[0].config.train.epochs, experiment.labels) == (2, {"momentum=0.9": "high"})


def test_folds_and_ensembles_multiply_out(tmp_path):
    trials = planned(tmp_path, "seeds = 2\ndata.folds = 3\nvariants.a = {}\nensembles.e = ['a']")
    assert [t.members for t in trials if t.members] == [
        [f"a_seed0_fold{fold}", f"a_seed1_fold{fold}"] for fold in range(3)
    ]
    assert len(select(trials, ["e"], None)) == 6


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("gbk"),
        lambda text: text.replace("\n", "\r\n\r\n").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, encode):
    text = 'data.source = "照片/new/train"\n[variants."晴天"]\ntrain.epochs = 2\n'
    [trial] = planned(tmp_path, text, encode=encode)
    assert (trial.name, trial.config.data.source) == ("晴天", "照片/new/train")


@pytest.mark.parametrize("text", ["α = 1", 'the "plain" one', "a\\b\n"])
def test_valid_toml_means_what_it_says(tmp_path, capsys, text):
    (path := tmp_path / "mine.toml").write_text(f"labels = {{ source = {json.dumps(text)} }}")
    assert load_experiment(path, "quick").labels == {"source": text}
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("written", "read", "advice"),
    [
        (r'"photos\day"', "photos/day", "is not valid TOML, so each"),
        (r'"photos\new"', "photos/new", "so photos/new is used"),
        (r"'photos\new'", "photos/new", "so photos/new is used"),
        (r'"photos\top"', "photos\top", "does not exist. In TOML, a backslash"),
        (r"'odd\name'", "odd\\name", None),
    ],
)
def test_a_windows_path_gets_advice_only_if_it_fails(
    tmp_path, monkeypatch, capsys, written, read, advice
):
    monkeypatch.chdir(tmp_path)
    for folder in ("photos/new", "odd\\name"):
        (tmp_path / folder).mkdir(parents=True)
    [trial] = planned(tmp_path, f"[data]\nsource = {written}")
    said = capsys.readouterr().err
    assert trial.config.data.source == read
    assert advice in said if advice else not said


def squared(logits, targets):
    return ((logits - targets) ** 2).sum(-1)


def doubled(loss):
    return functools.wraps(loss)(lambda logits, targets: 2 * loss(logits, targets))


twice_squared = doubled(squared)


def test_a_function_is_never_replaced_by_another_of_its_name():
    for loss in (squared, twice_squared):
        [trial] = plan(load_experiment({"train.loss": loss}, "quick"), {})
        assert plugins.imported(trial.config.train.loss) is loss
    with pytest.raises(InputError, match=r"train\.loss: .*squared leads to another object"):
        load_experiment({"train.loss": doubled(squared)}, "quick")


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("model.options.stem = [8, -1]", "variant a,stem=-1: model.options.stem = -1"),
        ("train.monitor = ['nll', 'top']", "variant a,monitor=top: unknown train.monitor"),
        ("data.hold_out = [[], ['up']]", "variant a,hold_out=up: "),
    ],
)
def test_a_bad_grid_point_is_named_before_anything_trains(tiny, tmp_path, capsys, axis, message):
    (path := tmp_path / "mine.toml").write_text(f"extends = '{tiny}'\ngrid.{axis}")
    assert main(["launch", "--exp", str(path), "--workdir", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('data = { source = "a\\data" }', "not valid TOML.* Write paths with /"),
        ("train.epoch = 3", "Did you mean 'train.epochs'"),
        ("variants.a.samples = 3", "samples describes a whole experiment"),
        ("epochs = 3", "Did you mean 'train.epochs'"),
        ("trian.epochs = 3", "Did you mean 'train'"),
        ("[varients.a]\ntrain.epochs = 3", "Did you mean 'variants'"),
        ("train.optimizer = 'adam'", "Did you mean 'adamw'"),
        ("train.epochs = 0", "train.epochs = 0 is not valid"),
        ("train.learning_rate = nan", "train.learning_rate"),
        ("paper.train.epoch = 3", "Did you mean 'train.epochs'"),
        ("reference = 'firts'\nvariants.first = {}", "Did you mean 'first'"),
        ("extends = 'mine.toml'", "extends itself"),
        ("format_version = 2", "Upgrade pvjax"),
        ("train.epochs = ", "not valid TOML"),
        ("grid.train.epochs = []", "grid.train.epochs"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        planned(tmp_path, text, "paper" if text.startswith("paper") else "quick")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--exp fusion_ration", "Did you mean 'fusion_ratio'"),
        ("--exp fusion_ratio --sedes 2", "Did you mean '--seeds'"),
        ("--exp fusion_ratio --scale papr", "unknown --scale 'papr'. Did you mean 'paper'"),
        ("--exp fusion_ratio --seeds 0", "--seeds"),
        ("--exp fusion_ratio --only risin", "Did you mean 'rising'"),
        ("--exp fusion_ratio --shard 2/2", "from 0 to N"),
        ("--exp fusion_ratio --set model.name=ctfnet_tin", "Did you mean 'ctfnet_tiny'"),
        ("--exp fusion_ratio --set model.options.dept=2", "Did you mean 'model.options.depth'"),
        ("--exp fusion_ratio --set model.options.block=clasic", "Did you mean 'classic'"),
        ("--exp fusion_ratio --set model.options.ratios=[1,1]", "too short"),
        ("--exp fusion_ratio --set model.options.heads=5", "cannot be built"),
        ("--exp fusion_ratio --set model.freeze=stge1", "Did you mean 'stage1'"),
        ("--exp fusion_ratio --set model.pretrained=absent.safetensors", "absent.safetensors"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(
    tmp_path, stripes, capsys, arguments, message
):
    places = ["--data", str(stripes), "--workdir", str(tmp_path / "run")]
    assert main(["launch", *arguments.split(), *places]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@given(st.recursive(st.integers() | st.booleans() | st.floats(-1e9, 1e9), st.lists, max_leaves=5))
def test_set_reads_values_back(value):
    assert parse_assignments([f"a.b={json.dumps(value)}"]) == {"a.b": value}


def test_set_takes_words_without_quotes():
    assignments = ["a=sgd", "b=[stem, stage*]", "c=none", "d=1e-3", "e=my photos/x=1", "f=True"]
    values = ["sgd", ["stem", "stage*"], None, 1e-3, "my photos/x=1", True]
    assert list(parse_assignments(assignments).values()) == values


@given(st.lists(st.text(min_size=1, max_size=8), min_size=1, max_size=4, unique_by=str.casefold))
def test_any_variant_name_gets_a_folder_inside_the_workdir(names):
    experiment = Experiment(name="mine", variants={name: {} for name in names})
    for trial in plan(experiment, {}):
        assert not set(trial.dir) & set("/\\:\0") and not trial.dir.startswith(".")


@given(st.integers(1, 20))
def test_shards_cover_every_trial_once(count):
    trials = plan(load_experiment("fusion_ratio", "quick"), {})
    shards = [select(trials, (), f"{index}/{count}") for index in range(count)]
    assert sorted(t.dir for shard in shards for t in shard) == sorted(t.dir for t in trials)


@pytest.mark.parametrize("scale", ["quick", pytest.param("paper", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", shipped_names())
def test_every_shipped_experiment_passes_a_dry_run(name, scale, capsys):
    assert main(["launch", "--exp", name, "--scale", scale, "--dry-run", "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert rows and all(row["params"] > 0 and row["memory_gb"] > 0 for row in rows)


@pytest.mark.parametrize(
    ("name", "rate", "batch", "epochs", "augmentation"),
    [
        ("respnet_ablation", 1e-4, 32, 200, "mirror flip"),
        ("cbam_ablation", 1e-3, 4, 200, "mirror flip rotate shift zoom"),
        ("mfnet_ablation", 5e-4, 2, 200, "brightness contrast saturation hue paste erase"),
        ("yolo_fusion", 1e-4, 32, 400, ""),
    ],
)
def test_the_paper_scale_has_the_papers_settings(name, rate, batch, epochs, augmentation):
    for trial in plan(load_experiment(name, "paper"), {}):
        train, changes = trial.config.train, trial.config.augment.model_dump()
        assert (train.learning_rate, train.batch_size, train.epochs) == (rate, batch, epochs)
        assert (train.warmup > 0) == (name == "mfnet_ablation")
        assert changes.pop("crop") == 1
        assert {key for key, value in changes.items() if value} == set(augmentation.split())


@pytest.mark.parametrize(
    ("text", "message"), [("\nseeds = [1,\n", "line 2"), ("seeds = " + "9" * 5000, "digits")]
)
def test_toml_that_ends_early_or_overflows_is_named(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=rf"a\.toml is not valid TOML.*{message}"):
        load_experiment(str(tmp_path / "a.toml"), "quick")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\ntest" + ".t" * 400_000 + " = 1", "line 2, nests"),
        ('"a' + ".b" * 2000 + '" = 1', "line 1, nests"),
        ("a = " + "{ b.c.d.e.f = " * 200 + "1" + "}" * 200, "nests"),
    ],
    ids=["dotted key", "quoted key", "inline tables"],
)
def test_toml_that_nests_without_end_is_refused(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=f"{message} more than 32 levels"):
        load_experiment(str(tmp_path / "a.toml"), "quick")
