import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from helpers import score

import subunits as su
from subunits.datasets.public import Source, fetch

HASH = hashlib.sha256(b"spikes").hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.delenv("SUBUNITS_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    (tmp_path / "cell.mat").write_bytes(b"spikes")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        http.url = f"http://127.0.0.1:{http.server_port}/cell.mat"
        yield http
        http.shutdown()


def test_a_download_is_kept(server, tmp_path):
    assert fetch(Source(server.url, HASH)).read_bytes() == b"spikes"
    (tmp_path / "cell.mat").unlink()
    assert fetch(Source(server.url, HASH)) == tmp_path / "cache" / "cell.mat"


def test_a_wrong_hash_is_refused(server, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="hash is wrong"):
        fetch(Source(server.url, "0" * 64))
    monkeypatch.setenv("SUBUNITS_DATA", str(tmp_path))
    with pytest.raises(ValueError, match="damaged"):
        fetch(Source(server.url, "0" * 64))


def test_without_a_network_the_error_says_what_to_put_where(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(ValueError, match=r"cell\.mat.*put it in .*cache"):
        fetch(Source(server.url, HASH))


def test_rust2005_follows_its_protocol(public_data):
    rec = su.datasets.rust2005()
    assert (rec.stimulus.shape, rec.counts.sum()) == ((294912, 24), 212337)
    assert (rec.split.test[:, 0] // 16384).tolist() == [7, 15]
    assert rec.mask(rec.split.train, 0).sum() == 14 * (16384 - 15)


@pytest.mark.slow
def test_butts2011_follows_its_protocol(public_data):
    rec = su.datasets.butts2011()
    assert rec.counts.sum() == 2853 + 16503
    assert np.diff(rec.unbroken(rec.split.test)).ravel().tolist() == [1200] * 64
    assert score(su.fit("glm", rec, effort="quick")) > 2.1
