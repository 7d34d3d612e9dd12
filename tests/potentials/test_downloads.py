"""Potentials by name, against a server on loopback."""

import errno
import hashlib
import os
import re
import socket
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from support.potentials import ALUMINIUM

from parmaze.cli import potentials as command
from parmaze.potentials import published

CONTENT = ALUMINIUM.recpot().encode()
ENTRY = published.Published("blps", "Al", "lda", "LDA/al.recpot", hashlib.sha256(CONTENT).hexdigest())
ALUMINIUM_INPUT = ["in.toml", "system.element=Al", "system.lattice_constant=3.3", "pseudopotentials.Al=blps"]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        time.sleep(self.server.delay)
        self.send_response(self.server.status)
        self.send_header("Content-Length", len(CONTENT))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(sodium, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.asked, running.status, running.body, running.delay = [], 200, CONTENT, 0
        running.handle_error = lambda *_: None  # A client that gives up is no fault of the server's.
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        for module in (published, command):
            monkeypatch.setattr(module, "index", lambda: [ENTRY])
        monkeypatch.setenv("PARMAZE_POTENTIALS", f"http://127.0.0.1:{running.server_port}")
        monkeypatch.setenv("PARMAZE_CACHE", str(sodium / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield running
        running.shutdown()


def cached():
    return [path.read_bytes() for path in ENTRY.cached.parent.glob("*")]


def test_a_file_is_downloaded_once_and_recorded(server, cli):
    for _ in range(2):
        record = cli.json("energy", *ALUMINIUM_INPUT)["potentials"]["Al"]
    assert (server.asked, cached()) == (["/blps/al.recpot"], [CONTENT])
    assert record["sha256"] == ENTRY.sha256
    assert "BLPS" in record["cite"]
    assert "no PBE potential for Al" in cli.refuses("check", *ALUMINIUM_INPUT, "functional.xc=pbe")


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [(200, CONTENT[::-1], "wrong checksum"), (200, CONTENT[:999], "it broke"), (404, CONTENT, "answers 404")],
    ids=["wrong", "cut", "absent"],
)
def test_a_bad_transfer_leaves_no_file(server, cli, status, body, cause):
    server.status, server.body = status, body
    assert cause in cli.refuses("potentials", "fetch", "blps", "Al")
    assert cached() == []


def test_several_jobs_at_once_leave_one_sound_file(server):
    with ThreadPoolExecutor(6) as jobs:
        assert [path.read_bytes() for path in jobs.map(published.fetch, [ENTRY] * 6)] == [CONTENT] * 6
    assert cached() == [CONTENT]


def test_a_damaged_cache_is_mended(server):
    published.fetch(ENTRY).write_bytes(b"")
    assert published.fetch(ENTRY).read_bytes() == CONTENT


def test_with_no_network_the_message_has_the_line_for_the_login_node(server, cli, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PARMAZE_POTENTIALS", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert "parmaze potentials fetch blps Al" in cli.refuses("check", *ALUMINIUM_INPUT)


def test_a_folder_may_stand_in(server, cli, monkeypatch, sodium):
    (sodium / "al.recpot").write_bytes(CONTENT)
    monkeypatch.setenv("PARMAZE_POTENTIALS", str(sodium))
    cli("check", *ALUMINIUM_INPUT)
    assert server.asked == []


def test_the_index_is_pinned(cli):
    assert len({entry[:3] for entry in published.index()}) == len(published.index()) > 50
    assert all(re.search("/[0-9a-f]{40}/", entry.address) and len(entry.sha256) == 64 for entry in published.index())
    cli("potentials")
    assert all(name in cli.out for name in ("goodwin", "blps", "oepp", "hqlpp"))


def test_a_download_is_open_to_colleagues(server):
    before = os.umask(0o022)
    try:
        assert published.fetch(ENTRY).stat().st_mode & 0o777 == 0o644
    finally:
        os.umask(before)


def test_a_file_that_may_not_be_read_is_not_called_damaged(server, cli, monkeypatch, sodium):
    (sodium / "al.recpot").write_bytes(CONTENT)
    monkeypatch.setenv("PARMAZE_POTENTIALS", str(sodium))
    read_bytes = Path.read_bytes

    def closed(path):  # chmod would not stop a test that runs as root.
        if path == sodium / "al.recpot":
            raise PermissionError(errno.EACCES, "Permission denied")
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", closed)
    message = cli.refuses("check", *ALUMINIUM_INPUT)
    assert "permission denied" in message
    assert "checksum" not in message


@pytest.mark.slow
def test_a_server_may_take_five_seconds(server):
    server.delay = 5
    assert published.fetch(ENTRY).read_bytes() == CONTENT


def test_a_silent_server_is_named(server, cli, monkeypatch):
    server.delay = 0.5
    monkeypatch.setattr(published, "_ANSWER_SECONDS", 0.1)
    assert "silent for 0.1 s" in cli.refuses("potentials", "fetch", "blps", "Al")


@pytest.mark.needs("openssl")
def test_an_untrusted_certificate_is_named_and_the_advice_works(server, cli, monkeypatch):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out site.pem -subj /CN=test"
    subprocess.run(
        ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("site.pem", "key.pem")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    monkeypatch.setenv("PARMAZE_POTENTIALS", f"https://127.0.0.1:{server.server_port}")
    assert "certificate is not trusted; set REQUESTS_CA_BUNDLE" in cli.refuses("potentials", "fetch", "blps", "Al")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", "site.pem")
    assert published.fetch(ENTRY).read_bytes() == CONTENT
