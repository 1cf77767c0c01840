"""A checkpoint's files, as a user or a later release reads them."""

import flax.linen as nn
import numpy as np
import orbax.checkpoint as ocp
import pytest
from etils import epath

import pvjax
from pvjax.errors import InputError
from pvjax.storage.remote import open_path
from pvjax.train.checkpoints import Checkpoints, Snapshot
from pvjax.train.progress import Progress
from pvjax.train.step import State

RNG = np.random.default_rng(0)
PARAMS = {"head": {"bias": RNG.random(3, "f"), "kernel": RNG.random((600, 600), "f")}}


def state(variables):
    return State(np.int32(7), np.int32(0), np.float32(0), variables, {}, {"mu": PARAMS})


def save(folder, variables):
    snapshot = Snapshot(state(variables), variables, Progress())
    Checkpoints(open_path(folder), {"classes": ["a", "b"]}).save(snapshot)


@pytest.mark.parametrize("in_bucket", [False, True])
def test_the_public_call_gives_every_array_by_name(tmp_path, bucket, in_bucket):
    folder = "gs://bucket/checkpoints" if in_bucket else tmp_path / "checkpoints"
    save(folder, {"params": PARAMS})
    checkpoint = pvjax.read_checkpoint(f"{folder}/7")
    assert checkpoint.about["classes"] == ["a", "b"] and checkpoint.arrays["latest.step"] == 7
    for prefix in ("best.params", "latest.variables.params", "latest.optimizer.mu"):
        for name, array in PARAMS["head"].items():
            np.testing.assert_array_equal(checkpoint.arrays[f"{prefix}.head.{name}"], array)


def test_plain_orbax_reads_the_large_arrays(tmp_path):
    save(tmp_path / "checkpoints", {"params": PARAMS})
    arrays = ocp.PyTreeCheckpointer().restore(tmp_path / "checkpoints/7/arrays")
    np.testing.assert_array_equal(arrays["best.params.head.kernel"], PARAMS["head"]["kernel"])


def test_the_public_call_refuses_a_wrong_or_damaged_folder_and_changes_nothing(tmp_path):
    save(tmp_path / "checkpoints", {"params": PARAMS})
    with pytest.raises(InputError, match="TRIAL/checkpoints/STEP"):
        pvjax.read_checkpoint(tmp_path)
    for file in tmp_path.rglob("d/*"):
        file.write_bytes(b"")
    with pytest.raises(InputError, match="is damaged"):
        pvjax.read_checkpoint(tmp_path / "checkpoints/7")
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["7"]


class Scaled(nn.Module):
    knobs = ("gains",)
    gains: tuple[float, float] = (1.0, 2.0)

    def __call__(self, images, train=False):
        return images * self.gains[0]


def test_runtime_hyperparameters_that_a_release_did_not_store_resume_at_their_defaults(tmp_path):
    save(tmp_path / "checkpoints", {"params": PARAMS})
    blank = state({"params": PARAMS, "knobs": {"gains": np.zeros(2, "f")}})
    checkpoints = Checkpoints(epath.Path(tmp_path / "checkpoints"), {}, Scaled(gains=(5.0, 5.0)))
    snapshot = checkpoints.restore(7, blank)
    for variables in (snapshot.latest.variables, snapshot.best):
        assert variables["knobs"]["gains"].tolist() == [1.0, 2.0]
