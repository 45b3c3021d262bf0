import io
import json
import signal
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from PIL import Image

import sartorch
from sartorch.review.chips import ChipFolder
from sartorch.review.detections import DetectionTable
from sartorch.review.training import learn

server = pytest.importorskip("sartorch.review.server", exc_type=ModuleNotFoundError)


def client(address):
    parts = urlsplit(address)

    def ask(path, body=None, query=parts.query, **headers):
        connection = HTTPConnection(parts.netloc)
        connection.request(
            "GET" if body is None else "POST", f"{path}?{query}", None if body is None else json.dumps(body), headers
        )
        response = connection.getresponse()
        reply = SimpleNamespace(status=response.status, headers=response.headers, body=response.read())
        connection.close()
        return reply

    return ask


@pytest.fixture
def ask(pool):
    with server.listen(0) as listener, server.serving(ChipFolder(pool), listener) as address:
        assert listener.getsockname()[0] == "127.0.0.1"
        yield client(address)


def test_nothing_is_read_or_answered_without_the_token_or_from_another_site(ask, pool):
    assert ask("/api/add", {"name": "tank"}).status == 200
    answer = "/api/answer", {"action": "1", "item": 0, "label": "tank"}
    for request in [("/",), ("/picture/balanced/0",), ("/places",), ("/marks",), answer]:
        for wrong in ({"query": ""}, {"query": "token=%C3%A9"}, {"Origin": "http://127.0.0.1:1"}, {"Host": "a.test"}):
            assert ask(*request, **wrong).status == 403
    assert not (pool / "chips.csv").exists()
    reply = ask(*answer, Host="localhost:9000", Origin="http://localhost:9000")  # as through a tunnel
    assert reply.status == 200
    assert "Set-Cookie" not in reply.headers
    assert "00.png,tank\n" in (pool / "chips.csv").read_text()


def test_it_serves_pictures_of_the_chips_and_its_own_files_alone(ask):
    assert Image.open(io.BytesIO(ask("/picture/shadow/23").body)).size == (64, 64)
    assert ask("/static/page.js").status == 200
    for path in ("/static/../server.py", "/static/%2e%2e/server.py", "/picture/balanced/-1", "/00.png", "/chips.csv"):
        assert ask(path).status == 404
    for request in [
        ("/picture/balanced/24",),
        ("/api/item", {"item": -1}),
        ("/api/item", {"item": "0"}),
        ("/api/x", [1]),
    ]:
        assert ask(*request).status == 400


def test_a_port_that_is_taken_is_named_before_any_work(cli):
    with server.listen(0) as taken:
        assert "Cannot listen at port" in cli("label", "nowhere", "--port", taken.getsockname()[1], status=2).err


@pytest.mark.slow
def test_the_command_prints_its_address_keeps_the_encoding_and_stops(pool):
    (pool / "chips.csv").write_bytes("path;label\r\n00.png;Fähre\r\n".encode("cp1252"))
    command = [sys.executable, "-m", "sartorch", "label", pool, "--encoding", "cp1252"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            ask = client(process.stdout.readline().removeprefix("Open ").strip())
            assert ask("/api/answer", {"action": "1", "item": 1, "label": "Fähre"}).status == 200
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
    assert (pool / "chips.csv").read_bytes() == "path;label\r\n00.png;Fähre\r\n01.png;Fähre\r\n".encode("cp1252")


def trained(ask):
    """Press the button, and return the last status."""
    assert ask("/api/train", {}).status == 200
    while (status := json.loads(ask("/api/status", {}).body)["training"])["phase"] == "running":
        time.sleep(0.1)
    assert status["phase"] == "done", status
    return Path(status["model"])


@pytest.mark.slow
def test_the_button_trains_a_model_and_then_updates_it_into_another_file(pool, few_chips, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(sartorch.__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    models = []
    for classes in (["tank", "truck"], ["dozer"]):
        rows = [f"{n:02}.png,{chip.label}\n" for n, chip in enumerate(few_chips) if chip.label in classes]
        (pool / "chips.csv").write_text("path,label\n" + "".join(rows[::2]))
        with server.listen(0) as listener, server.serving(ChipFolder(pool, *models), listener) as address:
            models.append(trained(client(address)))
    assert [sartorch.load(model).classes for model in models] == [["tank", "truck"], ["dozer", "tank", "truck"]]


def test_what_the_button_runs_teaches_a_detector_the_verdicts(search, tmp_path):
    subject = DetectionTable(search("found.csv", georeferenced=False), "cfar", scale="amplitude")
    with closing(subject), server.listen(0) as listener, server.serving(subject, listener) as address:
        ask = client(address)
        assert ask("/tile/balanced/0/0/0/0").status == 200
        assert ask("/tile/balanced/0/0/0/0", query="").status == 403
        assert ask("/sea.npy").status == ask("/static/search.html").status == 404
        for item, label in enumerate(["target", "clutter"] * 3):
            assert ask("/api/answer", {"action": str(item), "item": item, "label": label}).status == 200
    learn(str(tmp_path), **json.loads(json.dumps(subject.training_arguments)))
    assert isinstance(sartorch.load(tmp_path / "model.safetensors"), sartorch.detect.Detector)
