import os
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import tensorflow_datasets as tfds
from PIL import Image
from tensorflow_datasets.core import file_adapters

from pvjax.data import dataset as module
from pvjax.data import records, survey
from pvjax.data.check import check
from pvjax.data.config import DataConfig
from pvjax.data.dataset import default_size, prepare
from pvjax.errors import InputError


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def prepared(source, **settings):
    return prepare(DataConfig(source=str(source), **settings))


def assert_holds_its_files(dataset, folder):
    order = np.random.default_rng(0).integers(0, len(dataset), 30)
    expected = [np.atleast_3d(Image.open(folder / dataset.paths[i])) for i in order]
    np.testing.assert_array_equal(dataset.images(order), np.stack(expected), strict=True)


@pytest.mark.parametrize("budget", [1 << 20, 0], ids=["memory", "streamed"])
def test_images_come_back_in_any_order_quietly_and_offline(small, monkeypatch, capfd, budget):
    monkeypatch.setattr(module, "MEMORY_BUDGET", budget)
    monkeypatch.setattr(records, "SHARD_IMAGES", 5)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("a network look-up"))
    dataset = prepared(small)
    assert_holds_its_files(dataset, small)
    assert dataset.images([]).shape == (0, 40, 48, 1)
    assert dataset.labels.tolist() == [0] * 6 + [1] * 6
    assert capfd.readouterr() == ("", "")
    assert "tensorflow" not in sys.modules
    with pytest.raises(IndexError):
        dataset.images([-1])


def test_tfds_itself_reads_the_cache(small, cache):
    dataset = prepared(small)
    folder = next(cache.rglob("dataset_info.json")).parent
    example = tfds.builder_from_directory(folder).as_data_source("images")[7]
    np.testing.assert_array_equal(example["image"], dataset.original(7)[0])
    assert example["label"] == 1


@pytest.mark.parametrize(
    ("shape", "max_side", "size"),
    [
        ((40, 24), 64, (40, 24)),
        ((300, 300), 64, (64, 64)),
        ((3000, 4000), 224, (168, 224)),
        ((300, 300), 70, (64, 64)),
        ((10, 900), 64, (16, 64)),
    ],
)
def test_default_size(shape, max_side, size):
    assert default_size(*shape, max_side) == size


def test_one_colour_image_makes_a_colour_set(small, picture):
    picture(99, 400, 300, colour=True).save(small / "crack/big.png")
    dataset = prepared(small)
    assert dataset.images([0, 12]).shape == (2, 40, 48, 3)
    assert dataset.original(12)[0].shape == (400, 300, 3)


def test_a_second_run_decodes_nothing(small, monkeypatch):
    prepared(small)
    for user, name in ((module, "read_band"), (survey, "decode")):
        monkeypatch.setattr(user, name, lambda *_: pytest.fail("decoded again"))
    assert_holds_its_files(prepared(small), small)


def test_fingerprint_and_groups_ignore_place_and_size(small, zipped, tmp_path):
    Image.open(small / "clean/0.png").rotate(180).save(small / "clean/turned.png")
    first = prepared(small)
    moved = shutil.copytree(small, tmp_path / "moved", copy_function=shutil.copyfile)
    for other in (prepared(moved), prepared(zipped(small), size=(8, 8), channels=3)):
        assert (other.fingerprint, other.duplicate_groups) == (first.fingerprint, 1)
        np.testing.assert_array_equal(other.groups, first.groups)
    (moved / "clean/turned.png").rename(moved / "clean/upturned.png")
    assert prepared(moved).fingerprint != first.fingerprint


def test_a_rewrite_of_the_same_size_and_time_is_noticed(small, picture):
    path = small / "clean/0.png"
    picture(50).save(path, "BMP")
    first, before = prepared(small), path.stat()
    picture(51).save(path, "BMP")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    second = prepared(small)
    assert second.fingerprint != first.fingerprint
    np.testing.assert_array_equal(second.images([0])[0, ..., 0], picture(51))


def test_a_rewrite_during_preparation_is_not_cached(small, picture, monkeypatch):
    def then_rewrite(index):
        found = survey.survey(index)
        picture(51, 8, 8).save(small / "clean/0.png")
        return found

    monkeypatch.setattr(module, "survey", then_rewrite)
    with pytest.raises(InputError, match="changed while it was being read"):
        prepared(small)


def test_unreadable_files_are_skipped_and_warned_of_once(small, capsys):
    (small / "clean/00.jpg").touch()
    (small / "broken").mkdir()
    (small / "broken/1.jpg").write_text("text")
    for _ in range(2):
        dataset = prepared(small)
        assert [message.split()[0] for message in dataset.skipped] == [
            "broken/1.jpg",
            "clean/00.jpg",
        ]
        assert (dataset.classes, dataset.labels.max()) == (("clean", "crack"), 1)
        assert_holds_its_files(dataset, small)
    assert capsys.readouterr().err.count("clean/00.jpg") == 1
    with pytest.raises(InputError, match=r"no readable image.*broken/1\.jpg"):
        prepared(shutil.copytree(small / "broken", small.parent / "bad/broken").parent)


def test_a_passing_read_error_is_not_remembered(small, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "getsize", lambda path: 1 / ("clean/3" not in path))
        assert check(str(small))["images"] == 11
    assert check(str(small))["images"] == 12


@pytest.mark.parametrize("pattern", ["*.npz", "*array_record*", "*.json", "inventory.txt"])
def test_a_damaged_cache_is_made_again(small, cache, pattern):
    prepared(small)
    path = next(cache.rglob(pattern))
    path.write_bytes(path.read_bytes()[:50])
    assert_holds_its_files(prepared(small), small)


@pytest.mark.parametrize("budget", [1 << 20, 0], ids=["memory", "streamed"])
def test_damage_that_keeps_the_size_is_repaired(small, cache, monkeypatch, capsys, budget):
    monkeypatch.setattr(module, "MEMORY_BUDGET", budget)
    prepared(small)
    path = next(cache.rglob("*array_record*"))
    content = bytearray(path.read_bytes())
    content[150:400] = bytes(250)
    path.write_bytes(content)
    for _ in range(2):
        assert_holds_its_files(prepared(small), small)
    assert capsys.readouterr().err.count("prepared again") == 1


def test_a_full_disk_is_a_clear_error(small, monkeypatch):
    def fail(*_):
        raise RuntimeError("No space left on device")

    monkeypatch.setattr(file_adapters.ArrayRecordFileAdapter, "write_examples", fail)
    with pytest.raises(InputError, match=r"No space left.*PVJAX_CACHE"):
        prepared(small)


SCRIPT = """
import os, sys
from pvjax.data import config, dataset
if sys.argv[2] == "die":
    dataset.fit_bands = lambda *_: os.kill(os.getpid(), 9)
print(dataset.prepare(config.DataConfig(source=sys.argv[1])).images(range(12)).sum())
"""


def test_two_processes_prepare_at_once_after_one_was_killed(small):
    def start(mode):
        return subprocess.Popen([sys.executable, "-c", SCRIPT, small, mode], stdout=subprocess.PIPE)

    with start("die") as killed:
        assert killed.wait() == -signal.SIGKILL
    total = sum(np.asarray(Image.open(path)).sum() for path in small.rglob("*.png"))
    assert [int(process.communicate()[0]) for process in [start("a"), start("b")]] == [total] * 2
