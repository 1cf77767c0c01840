import json
import tarfile
from pathlib import Path

import pytest

from pvjax.cli import main


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Puts a release's files in the current folder, and gives the results that it had."""

    def unpacked(name):
        with tarfile.open(Path(__file__).with_name(name)) as archive:
            archive.extractall(tmp_path, filter="data")
        monkeypatch.chdir(tmp_path)
        return json.loads(Path("expected.json").read_text())

    return unpacked


@pytest.fixture
def run(capsys):
    def command(words, code=0):
        assert main([*words.split(), "--format", "json"]) == code
        out, err = capsys.readouterr()
        return json.loads(out or "null"), " ".join(err.split())

    return command
