"""Serve a mock bucket from memory on loopback, with as much of the real API as we use."""

import base64
import contextlib
import hashlib
import itertools
import json
import multiprocessing
import os
import random
import re
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Lock
from typing import Any

Answer = tuple[int, Any, dict[str, str]]
"""An HTTP status, a body of bytes or JSON, and headers."""
MISSING: Answer = (404, {"error": {"message": "No such object"}}, {})
UNAVAILABLE: Answer = (503, {"error": {"message": "Service Unavailable"}}, {})


class Bucket(ThreadingHTTPServer):
    """The server of one bucket, `gs://bucket`.

    Args:
        failing: The fraction of requests that get a 503. Half of those still take effect.
        latency: The seconds that each request waits.
        bytes_per_second: The speed at which each request uploads.
        forgetful: Whether to drop the content of large uploads, to leave the client its memory.
    """

    request_queue_size = 256

    def __init__(
        self, failing: float, latency: float, bytes_per_second: float, forgetful: bool = False
    ) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.failing, self.latency, self.bytes_per_second = failing, latency, bytes_per_second
        self.forgetful = forgetful
        self.objects: dict[str, tuple[bytes, dict[str, str]]] = {}
        self.uploads: dict[str, tuple[str, bytearray]] = {}
        self.counts = {"requests": 0, "failed": 0}
        self.numbers, self.lock, self.random = itertools.count(1), Lock(), random.Random(0)

    def handle_error(self, *_: Any) -> None:
        """Ignore broken connections, since clients are killed in the middle of requests."""

    def answer(self, verb: str, address: str, headers: Any, body: bytes) -> Answer:
        """Carry out one request: an upload, a listing, a download or a deletion."""
        url = urllib.parse.urlsplit(address)
        query = dict(urllib.parse.parse_qsl(url.query))
        name = urllib.parse.unquote(url.path.partition("/o/")[2])
        if url.path in self.uploads:
            return self._continue_upload(url.path, headers["Content-Range"], body)
        if query.get("uploadType") == "resumable":
            place = f"/uploads/{next(self.numbers)}"
            self.uploads[place] = query["name"], bytearray()
            return 200, b"", {"Location": self.url + place}
        if query.get("uploadType") == "multipart":
            _, about, rest = body.split(b"\n\n", 2)
            name = json.loads(about.partition(b"\n")[0])["name"]
            if query.get("ifGenerationMatch") == "0" and name in self.objects:
                return 412, {"error": {"message": "Precondition Failed"}}, {}
            return self._store(name, rest.removesuffix(b"\n--==0==--"))
        if url.path.rstrip("/").endswith("/o"):
            return 200, self._list(query.get("prefix", ""), query.get("delimiter")), {}
        if not name:
            return 200, {"name": "bucket"}, {}
        if name not in self.objects:
            return MISSING
        content, about = self.objects.pop(name) if verb == "DELETE" else self.objects[name]
        if query.get("alt") != "media":
            return 200, about, {}
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", headers.get("Range", "bytes=0-"))
        return 200, content[int(span[1]) : int(span[2] or len(content)) + 1], {}

    def _store(self, name: str, content: bytes) -> Answer:
        """Keep an object, and answer with its metadata."""
        about = {"kind": "storage#object", "bucket": "bucket", "name": name}
        about |= {"size": str(len(content)), "generation": str(next(self.numbers))}
        about["md5Hash"] = base64.b64encode(hashlib.md5(content).digest()).decode()
        self.objects[name] = content, about
        return 200, about, {}

    def _continue_upload(self, place: str, span: str, body: bytes) -> Answer:
        """Take the next piece of a resumable upload. The status 308 asks for more."""
        name, content = self.uploads[place]
        start, total = re.fullmatch(r"bytes (\d*)[-*]\d*/(.+)", span).groups()
        if self.forgetful:
            end = int(start or 0) + len(body)
            if total != str(end):
                return 308, b"", {"Range": f"bytes=0-{end - 1}"}
            return self._store(name, b"")
        content[int(start or len(content)) :] = body
        if total != str(len(content)):
            return 308, b"", {"Range": f"bytes=0-{len(content) - 1}"}
        return self._store(name, bytes(content))

    def _list(self, prefix: str, delimiter: str | None) -> dict[str, list]:
        """List the objects under a prefix, with those beyond the delimiter as folders."""
        items, folders = [], set()
        for name in sorted(name for name in self.objects if name.startswith(prefix)):
            first, deeper, _ = name[len(prefix) :].partition(delimiter or "\0")
            if deeper:
                folders.add(f"{prefix}{first}/")
            else:
                items.append(self.objects[name][1])
        return {"items": items, "prefixes": sorted(folders)}


class Handler(BaseHTTPRequestHandler):
    """Passes each request to the bucket, with the delays and failures that it is set to have."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: Bucket

    def respond(self) -> None:
        """Read a request, wait as a network would, and send the answer."""
        bucket, length = self.server, int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:  # The client has gone.
            return
        time.sleep(bucket.latency + length / bucket.bytes_per_second)
        with bucket.lock:
            status, content, headers = self._answer(body)
        raw = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for key, value in (headers | {"Content-Length": str(len(raw))}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(raw)

    def _answer(self, body: bytes) -> Answer:
        """Return the bucket's answer, or, at random, a failure before or after it acts."""
        bucket, luck = self.server, self.server.random.random()
        if self.path == "/counts":
            return 200, bucket.counts, {}
        bucket.counts["requests"] += 1
        bucket.counts["failed"] += luck < bucket.failing
        if luck < bucket.failing / 2:
            return UNAVAILABLE
        answer = bucket.answer(self.command, self.path, self.headers, body)
        return UNAVAILABLE if luck < bucket.failing else answer

    do_GET = do_POST = do_DELETE = respond

    def log_message(self, *_: Any) -> None:
        pass


@contextlib.contextmanager
def served(
    failing: float = 0, latency: float = 0, bytes_per_second: float = 1e12, forgetful: bool = False
) -> Iterator[str]:
    """Serve `gs://bucket` from a child process, and point gcsfs there. Yield the server's URL.

    Enter this before gcsfs is imported. The arguments are those of `Bucket`.
    """
    with Bucket(failing, latency, bytes_per_second, forgetful) as bucket:
        server = multiprocessing.get_context("fork").Process(target=bucket.serve_forever)
        server.start()
    os.environ.update(
        STORAGE_EMULATOR_HOST=bucket.url,
        FSSPEC_GCS='{"token": "anon"}',  # Or it would ask the metadata server for credentials.
        GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",  # Or it would ask Google about the bucket.
        no_proxy="127.0.0.1",
    )
    try:
        yield bucket.url
    finally:
        server.kill()


def counts(url: str) -> dict[str, int]:
    """Return how many `requests` the server has had, and how many of them `failed`."""
    with urllib.request.urlopen(f"{url}/counts") as response:
        return json.load(response)
