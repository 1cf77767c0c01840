"""A sweep in a bucket that fails, on machines that come and go. The bucket is a stand-in."""

import json
import threading

import numpy as np
import pytest
from safetensors.numpy import load

from pvjax.cli import main
from pvjax.data.sources import stores
from pvjax.errors import InputError, TransientError
from pvjax.storage import lease, retries
from pvjax.storage.remote import BucketPath
from pvjax.sweep import runner
from pvjax.train.checkpoints import Checkpoints, resume

STACK = ["--seeds=2", "--set", "run.stack=2", "run.checkpoint_seconds=0", "train.epochs=1"]


def launch(tiny, workdir, *more):
    return main(["launch", f"--exp={tiny}", f"--workdir=gs://bucket/{workdir}", *STACK, *more])


def test_an_outage_in_a_save_costs_neither_the_stack_nor_the_prepared_data(
    tiny, stripes, bucket, tmp_path, monkeypatch, capsys
):
    bucket.put(str(stripes), "/bucket/stripes", recursive=True)
    data, asked, stacks, train = "--data=gs://bucket/stripes", [], [], runner.train
    monkeypatch.setattr(runner, "train", lambda *a: stacks.append(len(a[0])) or train(*a))
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path / "first machine"))
    assert launch(tiny, "quiet", data) == 0

    def fails(verb, path):  # Each upload and each image fails once, and one save for good.
        asked.append((verb, path))
        first = asked.count((verb, path)) == 1 and (verb.endswith("_file") and "cache" not in path)
        return first or (verb == "put_file" and "a_seed1/checkpoints/3/" in path)

    bucket.fails = fails
    assert launch(tiny, "run", data) == 75
    assert "run this again" in capsys.readouterr().err
    assert not bucket.glob("/bucket/run/*/result.json")

    asked.clear()
    bucket.fails = lambda verb, path: asked.append((verb, path)) or "tensorboard" in path
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path / "second machine"))
    assert launch(tiny, "run", data) == 0
    messages = capsys.readouterr().err
    assert messages.count("resumes at step 2") == 2 and "TensorBoard will lack" in messages
    assert stacks == [2, 2, 2]
    assert sum(verb == "cat_file" and "/stripes/" in path for verb, path in asked) < 45  # Of 90.
    for trial in ("a_seed0", "a_seed1"):
        quiet, ours = (
            load(bucket.cat(f"/bucket/{w}/{trial}/model.safetensors")) for w in ("quiet", "run")
        )
        assert all(np.array_equal(quiet[name], ours[name]) for name in quiet)


def test_a_launch_that_has_lost_its_lease_stops_and_stores_nothing(tiny, bucket, monkeypatch):
    monkeypatch.setattr(lease, "TRUSTED_FRACTION", 0)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.01)
    assert launch(tiny, "run") == 75
    assert json.loads(bucket.cat("/bucket/run/sweep.json")) and not bucket.glob("/bucket/run/a_*")


class Kept(Checkpoints):
    def __init__(self, steps, damaged=(), stacked=True):
        self.kept, self.damaged, self.stacked = steps, damaged, stacked

    def was_saved_with_stack(self, step):
        return self.stacked

    def steps(self):
        return list(self.kept)

    def restore(self, step, blank):
        return None if step in self.damaged else step

    def discard(self, unwanted):
        self.kept = [step for step in self.kept if not unwanted(step)]


@pytest.mark.parametrize(
    ("stack", "resumed", "left"),
    [
        ([Kept([30, 20]), Kept([20, 10])], [20, 20], [20]),
        ([Kept([10]), Kept([])], [], []),
        ([Kept([30, 20]), Kept([30, 20], damaged=[30])], [20, 20], [20]),
        ([Kept([30, 20]), Kept([])], None, [30, 20]),
        ([Kept([10], stacked=False), Kept([])], None, [10]),
    ],
    ids=["cut short", "first save cut short", "damaged", "a new seed", "trained alone"],
)
def test_a_stack_resumes_at_the_newest_step_that_all_have(stack, resumed, left):
    assert resume(stack, None) == resumed
    assert stack[0].kept == left


def test_images_are_fetched_side_by_side_and_an_outage_skips_none(bucket):
    bucket.pipe({f"/bucket/set/{i}.png": bytes([i]) for i in range(4)})
    store, together = stores.open_store("gs://bucket/set"), threading.Barrier(4, timeout=60)
    bucket.fails = lambda *_: together.wait() < 0
    store.expect(store.names)
    assert [stores.read(store, name) for name in store.names] == [bytes([i]) for i in range(4)]
    bucket.fails = lambda *_: True
    with pytest.raises(TransientError):
        stores.read(store, "0.png")


def test_a_refusal_is_not_tried_again(bucket):
    def forbidden(*_):
        bucket.fails = None
        raise OSError("Forbidden: b/bucket/o")

    bucket.fails = forbidden
    with pytest.raises(InputError, match="Storage Object User"):
        BucketPath("gs://bucket/a").write_text("")


@pytest.mark.parametrize(("status", "code", "tries"), [(503, 75, 3), (404, 2, 1)])
def test_a_failed_download_is_tried_again_only_if_that_may_help(
    tmp_path, monkeypatch, status, code, tries
):
    import urllib.error
    import urllib.request

    def urlopen(url, timeout):
        asked.append(url)
        raise urllib.error.HTTPError(url, status, "no", {}, None)

    asked = []
    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    monkeypatch.setattr(retries, "WAITS", (0, 0))
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path))
    assert main(["data", "check", "infrared_solar_modules"]) == code
    assert len(asked) == tries
