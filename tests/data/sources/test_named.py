import dataclasses
import functools
import hashlib
import http.server
import json
import threading

import pytest

from pvjax.data.sources import named
from pvjax.data.sources.labelled import scan
from pvjax.errors import InputError

NAME = "infrared_solar_modules"


@pytest.fixture
def served(tmp_path, tree, zipped, monkeypatch):
    """The zip that a loopback server offers as the thermal set."""
    known = named.NAMED[NAME]
    root = tree([f"images/{i}.jpg" for i in range(12)])
    entries = {
        i: {"image_filepath": f"images/{i}.jpg", "anomaly_class": name}
        for i, name in enumerate(known.classes)
    }
    (root / "module_metadata.json").write_text(text := json.dumps(entries))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/packed.zip"
        digest = hashlib.sha256(text.encode()).hexdigest()
        monkeypatch.setitem(named.NAMED, NAME, dataclasses.replace(known, url=url, sha256=digest))
        monkeypatch.setenv("PVJAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield zipped(root)
        server.shutdown()


def test_a_named_set_is_downloaded_once(served):
    assert (scan(NAME).name, len(scan(NAME))) == (NAME, 12)
    served.unlink()
    assert len(scan(NAME)) == 12


@pytest.mark.parametrize("fault", ["absent", "cut", "flipped bit", "other labels", "too large"])
def test_a_bad_download_is_refused_and_not_kept(served, tmp_path, zipped, monkeypatch, fault):
    raw = served.read_bytes()
    if fault == "absent":
        served.unlink()
    elif fault == "cut":
        served.write_bytes(raw[:-100])
    elif fault == "flipped bit":
        served.write_bytes(raw[:1000] + bytes([raw[1000] ^ 1]) + raw[1001:])
    elif fault == "other labels":
        (tmp_path / "set/module_metadata.json").write_text('{"images/0.jpg": "Cell"}')
        zipped(tmp_path / "set")
    else:
        monkeypatch.setattr(named, "MAX_DOWNLOAD_BYTES", 100)
    with pytest.raises(InputError, match=r"could not be used.*--data PATH"):
        scan(NAME)
    assert {path.suffix for path in (tmp_path / "cache/downloads").iterdir()} <= {".lock"}
