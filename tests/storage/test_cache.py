import json
import os
import subprocess
import sys

import pytest

from pvjax.cli import main
from pvjax.data.config import DataConfig
from pvjax.data.dataset import prepare
from pvjax.errors import InputError
from pvjax.storage import cache

DATA = "data/v4/0123456789abcdef-8x8x1"
TOKENS, NEW = (f"tokens/{digit * 16}-{digit * 16}" for digit in "01")
STEP, HUB = f"compiled/jit_step-{'1f' * 32}", "hub/models--timm--resnet18.a1_in1k"
OLDEST_FIRST = [DATA, TOKENS, STEP, HUB]


@pytest.fixture
def root(tmp_path, monkeypatch):
    """Four entries of 1,000 bytes, and files that are not the cache's."""
    monkeypatch.setenv("PVJAX_CACHE", str(tmp_path))
    monkeypatch.delenv("PVJAX_CACHE_LIMIT", raising=False)
    files = [f"{DATA}/a/b", f"{TOKENS}/x.npy", f"{STEP}-cache", f"{HUB}/{cache.OUR_DOWNLOAD}"]
    others = ["weights/by/hand", "downloads/mine.zip", "data/v1/photos/a.jpg", "notes.txt"]
    others += ["tokens/words/a.txt", "hub/models--lab--own/w", "compiled/my-cache", ".users/a.txt"]
    others += ["downloads/infrared_solar_modules.csv", "data/v2/0123456789abcdef.jpg"]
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
    assert names() == [OLDEST_FIRST[3], DATA] and not (root / TOKENS).exists()


def test_what_another_process_holds_stays_until_it_is_killed(root):
    code = (
        "from pvjax.storage import cache; root = cache.cache_dir();"
        f"cache.hold(root / '{TOKENS}'), cache.hold(root / 'compiled'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as sweep:
        sweep.stdout.readline()
        cache.prune(0)
        assert sorted(names()) == [STEP, TOKENS]
        sweep.kill()
    cache.prune(0)
    assert names() == [] and not any((root / ".trash").iterdir())


def test_a_new_entry_makes_room_but_not_from_this_process(root, monkeypatch):
    monkeypatch.setenv("PVJAX_CACHE_LIMIT", "1kB")
    cache.hold(root / DATA)
    cache.hold(root / TOKENS)
    cache.hold(root / NEW).write_bytes(bytes(900))
    assert sorted(names()) == [DATA, TOKENS, NEW]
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


def test_all_that_preparing_data_writes_can_be_pruned(root, stripes):
    cache.prune(0)
    prepare(DataConfig(source=str(stripes)))
    cache.release()
    cache.prune(0)
    assert not any((root / "data/v4").iterdir())


def test_a_made_folder_is_made_again_only_when_it_is_damaged(root):
    file, made = root / "data/v4/arrays-1/frames/0.png", []

    def write():
        made.append(file.parent.mkdir(parents=True) or file.write_text("whole"))

    for content, times in (("whole", 1), ("holey", 1), ("whole", 2)):
        cache.make_folder(file.parent, write)
        assert (file.read_text(), len(made)) == ("whole", times)
        file.write_text(content)


def test_a_read_only_cache_serves_what_it_holds(root, stripes):
    prepare(DataConfig(source=str(stripes)))
    cache.release()
    code = (
        "from pvjax.data.dataset import DataConfig, prepare\n"
        f"for s in (None, (8, 8)): print(len(prepare(DataConfig(source='{stripes}', size=s))))"
    )
    as_a_user = ["setpriv", "--bounding-set=-dac_override"] * (os.getuid() == 0)
    subprocess.run(["chmod", "-R", "a-w", root], check=True)
    done = subprocess.run([*as_a_user, sys.executable, "-c", code], capture_output=True, text=True)
    subprocess.run(["chmod", "-R", "u+w", root], check=True)
    assert done.stdout == "90\n" and "PVJAX_CACHE" in done.stderr.splitlines()[-1]
