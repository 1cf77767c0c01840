"""Whole launches from the command line: what they store, refuse and resume."""

import errno
import json
import os
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
from etils import epath
from safetensors.numpy import load, load_file

from pvjax.cli import main
from pvjax.storage import buckets, lease
from pvjax.sweep import merge
from pvjax.tasks.classify.task import Classification
from pvjax.train import checkpoints, trainer

pytestmark = pytest.mark.usefixtures("no_plots")


def launch(experiment, workdir, *more):
    return main(["launch", "--exp", str(experiment), "--workdir", str(workdir), *map(str, more)])


def trials(workdir):
    return json.loads((workdir / "results.json").read_text())["trials"]


def weights(workdir, trial="a_seed0"):
    return load_file(workdir / trial / "model.safetensors")


def assert_identical(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], name)


def with_lines(tiny, folder, lines):
    path = folder / "tiny.toml"
    path.write_text(tiny.read_text() + lines)
    return path


@pytest.fixture(scope="module")
def finished(tiny, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    assert launch(tiny, workdir, "--seeds", 2) == 0
    return workdir


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_sweep_learns_and_leaves_its_reports(finished):
    results = json.loads((finished / "results.json").read_text())
    assert (results["format_version"], results["dataset"]) == (1, "stripes")
    for trial in results["trials"]:
        assert trial["status"] == "done" and trial["metrics"]["top1"] > 0.85
        assert np.sum(trial["confusion"]) == trial["data"]["split_sizes"]["test"] == 9
        assert list((finished / trial["dir"] / "tensorboard").iterdir())
        best = max(row["val_top1"] for row in trial["history"])
        assert trial["validation"]["top1"] == best
    for name in ("results.csv", "results.md", "results.tex", "report.html"):
        assert (finished / name).stat().st_size


def test_validation_is_of_the_best_epoch_and_not_the_last(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(Classification, "losses", {"top1"})  # So the worst epoch ranks first.
    assert launch(tiny, tmp_path) == 0
    [trial] = trials(tmp_path)
    scores = [row["val_top1"] for row in trial["history"]]
    assert trial["validation"]["top1"] == min(scores) < scores[-1]


def test_the_same_command_trains_nothing_again(tiny, copy, monkeypatch):
    before = trials(copy)
    monkeypatch.setattr(trainer, "Program", None)
    assert launch(tiny, copy, "--seeds", 2) == 0
    assert trials(copy) == before


def test_another_config_is_refused_with_the_difference(tiny, copy, capsys):
    assert launch(tiny, copy, "--set", "train.epochs=7") == 2
    assert "train.epochs: 6 there, 7 now" in capsys.readouterr().err


def test_moved_data_is_accepted_and_changed_data_refused(tiny, copy, stripes, tmp_path, capsys):
    moved = shutil.copytree(stripes, tmp_path / "stripes")
    assert launch(tiny, copy, "--data", moved) == 0
    assert len(trials(copy)) == 2
    (moved / "plain" / "0.png").unlink()
    assert launch(tiny, copy, "--data", moved) == 2
    assert "fingerprint" in capsys.readouterr().err


def test_the_workdir_stays_out_of_the_data(tiny, stripes):
    assert launch(tiny, stripes / "run") == 2
    assert not (stripes / "run").exists()


def test_a_choice_of_batching_belongs_to_the_workdir(tiny, copy):
    (copy / "batching.json").write_text("{}")
    (copy / "sweep.json").unlink()
    before = trials(copy)
    assert launch(tiny, copy, "--seeds", 2, "--set", "run.batching=loop") == 0
    assert trials(copy) == before and (copy / "batching.json").exists()


def test_hosts_with_separate_workdirs_are_told_so(tiny, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    hosts = []
    for index in range(2):
        command = [sys.executable, "-m", "pvjax.launch", "--exp", tiny]
        command += ["--workdir", tmp_path / str(index), "--distributed", f"{address},2,{index}"]
        hosts.append(subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True))
    try:
        messages = [host.communicate(timeout=300)[1] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [2, 2], messages
    assert all("host 1 cannot see a file that host 0 wrote" in text for text in messages)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_an_unreadable_file_is_counted(tiny, stripes, tmp_path):
    data = shutil.copytree(stripes, tmp_path / "stripes")
    (data / "down" / "cut.png").write_bytes(b"\x89PNG")
    assert launch(tiny, tmp_path / "run", "--data", data) == 1
    [trial] = trials(tmp_path / "run")
    assert trial["status"] == "done" and "cut.png" in "".join(trial["data"]["skipped"])


def test_the_sweep_goes_on_past_a_diverged_trial(tiny, tmp_path):
    experiment = with_lines(
        tiny, tmp_path, "variants.b.train.learning_rate = 1e30\nvariants.c = {}"
    )
    assert launch(experiment, tmp_path / "run") == 1
    assert [trial["status"] for trial in trials(tmp_path / "run")] == ["done", "diverged", "done"]


def test_an_ensemble_is_the_mean_of_logits(tiny, tmp_path):
    run = tmp_path / "run"
    assert launch(with_lines(tiny, tmp_path, "ensembles.e = ['a']"), run, "--seeds", 2) == 0
    one, two, both = (np.load(run / t["dir"] / "predictions.npz")["test"] for t in trials(run))
    np.testing.assert_allclose(both, (one + two) / 2, rtol=1e-6)


def test_a_trial_starts_from_a_sibling_and_keeps_frozen_layers(tiny, tmp_path):
    lines = "variants.b.model = { start_from = '@a', freeze = ['stem'] }"
    assert launch(with_lines(tiny, tmp_path, lines), tmp_path / "run", "--only", "b") == 0
    a, b = weights(tmp_path / "run"), weights(tmp_path / "run", "b_seed0")
    for name in ("0/params/stem/conv/kernel", "0/batch_stats/stem/norm/mean"):
        np.testing.assert_allclose(a[name], b[name], rtol=1e-5)
    assert not np.allclose(a["0/params/head/kernel"], b["0/params/head/kernel"], rtol=1e-2)


def test_shards_share_a_workdir(tiny, finished, tmp_path, capsys):
    assert launch(tiny, tmp_path, "--seeds", 2, "--shard", "1/2") == 0
    assert main(["report", str(tmp_path)]) == 0
    assert "1 of 2 trials" in capsys.readouterr().err
    assert launch(tiny, tmp_path, "--seeds", 2, "--shard", "0/2") == 0
    assert [t["metrics"] for t in trials(tmp_path)] == [t["metrics"] for t in trials(finished)]


def test_stacked_trials_agree_with_lone_ones(tiny, finished, tmp_path):
    assert launch(tiny, tmp_path, "--seeds", 2, "--set", "run.stack=2") == 0
    for trial in ("a_seed0", "a_seed1"):
        assert list((tmp_path / trial / "checkpoints").iterdir())
        for name, alone in weights(finished, trial).items():
            np.testing.assert_allclose(weights(tmp_path, trial)[name], alone, atol=2e-3)


@pytest.fixture
def disk_full_at_step_8(tiny, tmp_path, monkeypatch, capsys):
    save = checkpoints.Checkpoints.save

    def save_or_fail(self, snapshot):
        if snapshot.latest.step == 8:
            raise OSError(errno.ENOSPC, "No space left on device", "checkpoints")
        save(self, snapshot)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoints, "save", save_or_fail)
        assert launch(tiny, tmp_path, "--set", "run.checkpoint_seconds=0") == 1
    assert "Free some disk space" in capsys.readouterr().err
    return tmp_path / "a_seed0" / "checkpoints"


@pytest.mark.parametrize("damage", [None, "flip", "empty"])
def test_a_resumed_run_is_bit_identical(
    tiny, finished, tmp_path, disk_full_at_step_8, capsys, damage
):
    assert sorted(path.name for path in disk_full_at_step_8.iterdir()) == ["6", "7"]
    for file in (disk_full_at_step_8 / "7").rglob("d/*") if damage else ():
        raw = np.fromfile(file, np.uint8)
        raw[len(raw) // 2] ^= 1
        file.write_bytes(raw.tobytes() if damage == "flip" else b"")
    assert launch(tiny, tmp_path) == 0
    messages = capsys.readouterr().err
    assert ("is damaged" in messages) == bool(damage)
    assert f"resumes at step {6 if damage else 7}" in messages
    assert len(list(disk_full_at_step_8.glob("7-damaged-*"))) == bool(damage)
    assert_identical(weights(tmp_path), weights(finished))
    for curve in ("history", "log"):
        assert trials(tmp_path)[0][curve] == trials(finished)[0][curve] != []


@pytest.mark.parametrize("code", [errno.EACCES, errno.EMFILE, errno.EIO])
def test_a_checkpoint_that_cannot_be_read_now_stays(
    tiny, tmp_path, disk_full_at_step_8, monkeypatch, capsys, code
):
    def fail(*_):
        raise ValueError(f"UNKNOWN: Error opening file [OS error {code}: {os.strerror(code)}]")

    monkeypatch.setattr(checkpoints.Checkpoints, "_read", fail)
    assert launch(tiny, tmp_path) == 75
    assert os.strerror(code) in capsys.readouterr().err
    assert sorted(path.name for path in disk_full_at_step_8.iterdir()) == ["6", "7"]


def test_profile_writes_a_trace(tiny, tmp_path):
    assert launch(tiny, tmp_path, "--profile") == 0
    assert list((tmp_path / "profile").rglob("*.xplane.pb"))


def test_a_lock_on_a_disk_has_one_holder(tmp_path):
    path = epath.Path(tmp_path / "lock")
    with lease.lease(path) as first, lease.lease(path) as second:
        assert first and not second
    with lease.lease(path) as later:
        assert later


def test_a_trial_is_done_though_an_old_checkpoint_stays(tiny, tmp_path, capsys, monkeypatch):
    retire = buckets.retire

    def refuse(path):
        if (tmp_path / "a_seed0" / "result.json").exists():
            raise PermissionError(path)
        retire(path)

    monkeypatch.setattr(buckets, "retire", refuse)
    assert launch(tiny, tmp_path, "--set", "run.checkpoint_seconds=0") == 0
    assert "keeps a checkpoint" in capsys.readouterr().err
    assert json.loads((tmp_path / "a_seed0" / "result.json").read_text())["status"] == "done"


def test_a_workdir_in_a_bucket_resumes(tiny, finished, bucket, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoints, "keep_only_the_last", lambda _: None)
        assert launch(tiny, "gs://bucket/run", "--set", "run.checkpoint_seconds=0") == 0
    bucket.rm(["/bucket/run/a_seed0/result.json", "/bucket/run/a_seed0/model.safetensors"])
    bucket.rm(f"/bucket/run/a_seed0/checkpoints/24/{buckets.MARKER}")
    monkeypatch.setattr("pvjax.sweep.launch.merge", merge.merge)  # This launch draws its report.
    assert launch(tiny, "gs://bucket/run") == 0
    assert "resumes at step 23" in capsys.readouterr().err
    assert not bucket.find("/bucket/run/a_seed0/checkpoints/23")  # Only the last one stays.
    assert_identical(load(bucket.cat("/bucket/run/a_seed0/model.safetensors")), weights(finished))
    assert bucket.exists("/bucket/run/report.html")
