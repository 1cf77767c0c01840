"""Plans for TPUs and GPUs. Only slow tests load a compiler: in a child, and without a network."""

import json
import os
import subprocess
import sys

import jax
import pytest

from pvjax.cli import main
from pvjax.ops import traced_for
from pvjax.sweep.dry_run.slices import find_slice, has_compiler
from pvjax.tasks.config import TrainConfig

HAS_LIBTPU, HAS_CUDA = has_compiler("v5e"), has_compiler("l4")
LARGE = 32768
"""A batch at which the tiny model no longer counts as small."""


@pytest.mark.parametrize(
    ("target", "batch", "seeds", "layout"),
    [
        ("v5e-8", 32, 1, {(1, 1)}),
        ("v5e-8", 32, 11, {(11, 1)}),
        ("v5e-8", LARGE, 1, {(1, 8)}),
        ("v5e-8", LARGE, 11, {(1, 8)}),
        ("v5e-8", 12, 8, {(8, 1)}),
        ("v5litepod-8", 2, 4, {(4, 1)}),
        ("v4-8", 3, 4, {(4, 1)}),
        ("v6e-16", 2, 8, {(8, 1)}),
        ("a100-8", LARGE, 1, {(1, 8)}),
        ("L4-1", 32, 2, {(2, 1)}),
        ("h100-3", 32, 3, {(3, 1)}),
    ],
)
def test_any_batch_and_any_number_of_trials_find_a_place(
    tiny, capsys, target, batch, seeds, layout
):
    words = [f"--exp={tiny}", f"--seeds={seeds}", f"--set=train.batch_size={batch}"]
    estimate = ["--dry-run", f"--target={target}", "--no-compile", "--format=json"]
    assert main(["launch", *words, *estimate]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert len(rows) == seeds and all(row["fits"] for row in rows)
    assert {(row["trials_at_once"], row["chips_per_trial"]) for row in rows} == layout


def test_a_step_that_is_too_large_does_not_fit(tiny, capsys):
    words = ["--set=train.batch_size=8000000", "--dry-run", "--target=v5e-1", "--no-compile"]
    assert main(["launch", f"--exp={tiny}", *words]) == 0
    assert "would not fit a chip of v5e-1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["--dry-run", "--target=v5e-7"], "Did you mean"),
        (["--target=v5e-8"], "needs --dry-run"),
        pytest.param(
            ["--dry-run", "--target=v5e-8"],
            "pip install 'jax[tpu]'",
            marks=pytest.mark.skipif(HAS_LIBTPU, reason="libtpu is installed"),
        ),
        pytest.param(
            ["--dry-run", "--target=a100-8"],
            "pip install 'jax[cuda12]'",
            marks=pytest.mark.skipif(HAS_CUDA, reason="the CUDA plugin is installed"),
        ),
    ],
)
def test_bad_usage_names_the_remedy(tiny, capsys, words, remedy):
    assert main(["launch", f"--exp={tiny}", *words]) == 2
    assert remedy in capsys.readouterr().err


def test_a_slices_name_counts_cores():
    assert [find_slice(name).chips for name in ("v4-8", "v5p-16", "v5e-8", "v6e-4")] == [4, 8, 8, 4]


def test_auto_is_bfloat16_on_a_tpu_alone():
    assert TrainConfig(dtype="auto").activation_dtype == "float32"
    with traced_for("tpu"):
        assert TrainConfig(dtype="auto").activation_dtype == "bfloat16"


def test_a_job_that_asked_for_a_gpu_does_not_train_on_the_cpu(tiny, tmp_path, capsys):
    jax.devices()  # As on a node without its driver: JAX has passed over the GPU.
    jax.config.update("jax_platforms", "cuda,cpu")
    try:
        assert main(["launch", f"--exp={tiny}", f"--workdir={tmp_path / 'run'}"]) == 2
    finally:
        jax.config.update("jax_platforms", "cpu")
    assert "asks for cuda" in capsys.readouterr().err and not (tmp_path / "run").exists()


def compiled(target, words):
    offline = ["unshare", "-n"] if os.geteuid() == 0 else ["unshare", "-rn"]
    if subprocess.run([*offline, "true"]).returncode:
        pytest.skip("unshare cannot take the network away here")
    command = [*offline, sys.executable, "-m", "pvjax.launch", *words, "--format=json"]
    run = subprocess.run([*command, "--dry-run", f"--target={target}"], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    print(target, row := json.loads(run.stdout)[0])  # With -s, the figures of docs/cloud.md.
    return row


needs_libtpu = pytest.mark.skipif(
    not HAS_LIBTPU, reason="no libtpu: set TPU_LIBRARY_PATH to its libtpu.so"
)


@pytest.mark.slow
@needs_libtpu
@pytest.mark.parametrize("target", ["v4-8", "v5p-16", "v6e-16"])
def test_each_generation_compiles(tiny, target):
    row = compiled(target, [f"--exp={tiny}", "--seeds=1", "--set=train.batch_size=32"])
    assert row["fits"] and row["chip_gflops"] > 0 and row["all_gather_mb"] == 0


@pytest.mark.slow
@needs_libtpu
def test_the_compiler_says_what_does_not_fit(tiny):
    words = ["--seeds=1", "--set", "train.batch_size=2048", "data.size=[512,512]"]
    row = compiled("v5e-1", [f"--exp={tiny}", *words])
    assert not row["fits"] and row["chip_memory_gb"] > 16


@pytest.mark.slow
@needs_libtpu
@pytest.mark.parametrize(
    ("words", "stacks"),
    [
        ("--exp=benchmarks/mini_sweep.toml --only=eighths --data=elpv", [1]),
        ("--exp=thermal_best --data=elpv --set data.size=[40,24]", [1, 3, 8]),
        ("--exp=mfnet_ablation --only=adaptive --set data.paint=40", [1]),
    ],
    ids=["ctfnet_mini", "thermalnet", "mfnet_small"],
)
def test_eight_tpu_chips_repeat_no_work_and_gather_nothing(words, stacks):
    alone = compiled("v5e-1", [*words.split(), "--seeds=1"])
    for trials in stacks:
        split = ["--set=run.devices_per_trial=8"] if trials < 8 else []
        row = compiled("v5e-8", [*words.split(), f"--seeds={trials}", *split])
        assert (row["trials_at_once"], row["all_gather_mb"], row["fits"]) == (trials, 0, True)
        assert 0.9 < 8 * row["chip_gflops"] / (trials * alone["chip_gflops"]) <= 1.15
