"""Downloads, from a mirror on loopback."""

import hashlib
import os
import shutil
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
from test_data import write_python, written

from dist_medoid._app.data import download, load_data
from dist_medoid._app.errors import UserError

from ranks import on_ranks

NAME = "cifar-10-python.tar.gz"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        mirror = self.server
        asked = int(self.headers.get("Range", "bytes=0-")[6:-1])
        mirror.requests.append(asked)
        if self.path != f"/{NAME}":
            self.send_error(404)
            return
        if mirror.refusals:
            self.send_response(503)
            self.send_header("Retry-After", mirror.refusals.pop())
            self.end_headers()
            return
        start = asked if mirror.resumes else 0
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(mirror.content) - start))
        self.end_headers()
        self.wfile.write(mirror.content[start:][: mirror.cuts.pop() if mirror.cuts else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    archive = shutil.make_archive(tmp_path / "set", "gztar", written(tmp_path, write_python).parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.requests = Path(archive).read_bytes(), []
        server.cuts, server.refusals, server.pauses, server.resumes = [], [], [], True
        clock = SimpleNamespace(sleep=server.pauses.append, time=time.time)
        monkeypatch.setattr(download, "time", clock)
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.md5 = hashlib.md5(server.content).hexdigest()
        monkeypatch.setitem(download.ARCHIVES, "cifar10", (NAME, server.md5))
        monkeypatch.setenv("DIST_MEDOID_CACHE", str(tmp_path / "cache"))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def fetch(rank, url, md5):
    download.ARCHIVES["cifar10"] = (NAME, md5)
    return len(load_data("cifar10", url).train_labels)


def test_four_ranks_at_once_download_once(mirror):
    assert on_ranks(fetch, 4, mirror.url, mirror.md5) == [100] * 4
    assert mirror.requests == [0]


def test_a_download_goes_on_for_as_long_as_it_gains(mirror):
    mirror.cuts = [1000] * 20
    assert load_data("cifar10", mirror.url).classes == 10
    assert mirror.requests == list(range(0, 21_000, 1000))
    assert mirror.pauses == []


def test_one_that_gains_nothing_backs_off_gives_up_and_is_never_used(mirror):
    mirror.cuts, mirror.resumes = [1000] * 6, False
    with pytest.raises(UserError, match=r"connection closed.*--data-mirror"):
        load_data("cifar10", mirror.url)
    assert mirror.pauses == [1, 2, 4, 8]
    assert not Path(os.environ["DIST_MEDOID_CACHE"], NAME).exists()
    assert load_data("cifar10", mirror.url).classes == 10


def test_retry_after_is_honoured_within_reason(mirror):
    mirror.refusals = ["86400", "soon", formatdate(time.time() + 300, usegmt=True), "7"]
    with pytest.raises(UserError, match="asks for a pause of 86400 s"):
        load_data("cifar10", mirror.url)
    assert mirror.pauses == [7, pytest.approx(300, abs=60), 4]


def test_a_wrong_checksum_is_refused_and_not_kept(mirror):
    right, mirror.content = mirror.content, b"<html>please log in</html>"
    with pytest.raises(UserError, match="checksum"):
        load_data("cifar10", mirror.url)
    mirror.content = right
    assert load_data("cifar10", mirror.url).classes == 10


def test_a_mirror_without_the_file(mirror):
    with pytest.raises(UserError, match=r"cifar-100-python.*404"):
        load_data("cifar100", mirror.url)
    assert mirror.requests == [0]


def test_names_and_checksums_are_those_that_torchvision_knows():
    from torchvision.datasets import CIFAR10, CIFAR100

    known = [(theirs.filename, theirs.tgz_md5) for theirs in (CIFAR10, CIFAR100)]
    assert list(download.ARCHIVES.values()) == known
