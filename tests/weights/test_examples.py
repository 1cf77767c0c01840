"""The examples on pretrained weights, each with a narrow ViT in place of DINOv2."""

import runpy
import sys
from pathlib import Path

import pytest

import pvjax
from pvjax.models.vit import ViT

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(stripes, tmp_path, monkeypatch, capsys):
    def run(name, *settings):
        assert len((EXAMPLES / name).read_text().splitlines()) < 40
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("pvjax.runtime.configure", lambda: None)  # It changes the process.
        monkeypatch.setattr(sys, "argv", [name, f"data.source={stripes}", *settings])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr()

    return run


def test_an_own_head(run_example, small_vit):
    pvjax.register_model("narrow", ViT(patch=4, width=8, depth=2, heads=1))
    settings = f"model.pretrained.vit={small_vit}", "model.options.backbone=narrow"
    printed = run_example("own_head.py", *settings, "train.epochs=1")
    assert "into vit. Left as they were: head, norm, score." in printed.err
    assert "Computing the frozen trunk" in printed.err and "1 of 1 trial" in printed.out


@pytest.mark.slow
def test_lora(run_example, write_vit, tmp_path):
    pvjax.register_model("narrow", ViT(patch=4, width=8, depth=12, heads=1))
    settings = f"model.pretrained={write_vit(tmp_path, depth=12)}", "model.name=narrow"
    printed = run_example("lora.py", *settings, "train.epochs=1")
    head, adapters = 2 * 8 + 8 * 3 + 3, 2 * 8 * (8 + 24)
    assert f"probe trained {head} of" in printed.out
    assert f"lora trained {head + adapters} of" in printed.out
