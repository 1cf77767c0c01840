import json
import os
import subprocess
import sys

import pytest

from pvjax.cli import main
from pvjax.errors import InputError
from pvjax.storage import cache

DATA = "data/v4/0123456789abcdef-8x8x1"
OLDEST_FIRST = [DATA, "tokens/t", "compiled/jit_step-1f", "hub/models--timm--resnet18.a1_in1k"]


@pytest.fixture
def root(tmp_path, monkeypatch):
    """Four entries of 1,000 bytes, and files that are not the cache's."""
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path))
    monkeypatch.delenv("PVJAX_CACHE_LIMIT", raising=False)
    files = [f"{DATA}/a/b", "tokens/t/x.npy", "compiled/jit_step-1f-cache", f"{OLDEST_FIRST[3]}/w"]
    others = ["weights/by/hand", "downloads/mine.zip", "data/v1/photos/a.jpg", "notes.txt"]
    for age, name in enumerate([*files, *others]):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(1000))
        for touched in (path, *path.parents[: name.count("/")]):
            os.utime(touched, (age + 1e9, age + 1e9))
    yield tmp_path
    cache.release()
    assert all((tmp_path / name).exists() for name in others)


def names():
    return [entry.name for entry in cache.entries()]


def test_the_least_recently_used_go_first(root):
    assert names() == OLDEST_FIRST
    cache.hold(root / DATA)
    cache.release()
    assert [entry.name for entry in cache.prune(2500)] == OLDEST_FIRST[1:3]
    assert names() == [OLDEST_FIRST[3], DATA] and not (root / "tokens/t").exists()


def test_what_another_process_holds_stays_until_it_is_killed(root):
    code = (
        "import sys; from pvjax import cache; root = cache.cache_dir();"
        "cache.hold(root / 'tokens/t'), cache.hold(root / 'compiled'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as sweep:
        sweep.stdout.readline()
        cache.prune(0)
        assert sorted(names()) == ["compiled/jit_step-1f", "tokens/t"]
        sweep.kill()
    cache.prune(0)
    assert names() == [] and not any((root / ".trash").iterdir())


def test_a_new_entry_makes_room_but_not_from_this_process(root, monkeypatch):
    monkeypatch.setenv("PVJAX_CACHE_LIMIT", "1kB")
    cache.hold(root / DATA)
    cache.hold(root / "tokens/t")
    cache.hold(root / "tokens/new").write_bytes(bytes(900))
    assert sorted(names()) == [DATA, "tokens/new", "tokens/t"]
    cache.release()
    assert sum(entry.size for entry in cache.entries()) <= 1000


def test_the_command_shows_and_prunes(root, capsys):
    assert main(["cache", "--format", "json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["bytes"], shown["limit_bytes"]) == (4000, 20 * 10**9)
    assert [row["name"] for row in shown["contents"]] == ["data", "tokens", "compiled", "hub"]
    assert main(["cache", "prune", "--to", "1 KiB", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["removed_bytes"] == 3000


@pytest.mark.parametrize("text", ["20", "-1GB", "lots", "1e400GB"])
def test_a_size_needs_its_unit(text):
    with pytest.raises(InputError, match=r"--to is .* such as 20GB"):
        cache.parse_size(text, "--to")
