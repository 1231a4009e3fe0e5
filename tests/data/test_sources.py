import csv
import hashlib
import http.server
import threading
import tomllib
from pathlib import Path

import pytest

from compartments import CompartmentsError
from compartments.data import sources

LISTED = tomllib.loads(Path(sources.__file__).with_name("sources.toml").read_text())
BODY = b"date,cases\n2020-01-01,3\n"


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Every download goes to this loopback server, which sends `body` and lists the paths."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            local.asked.append(self.path)
            self.send_response(200 if local.body else 404)
            self.send_header("Content-Length", str(len(local.body)))
            self.end_headers()
            self.wfile.write(local.body)

        def log_message(self, *_):
            pass

    local = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    local.asked, local.body = [], BODY
    threading.Thread(target=local.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(sources, "_HOST", f"http://127.0.0.1:{local.server_port}")
    monkeypatch.setattr(sources, "_cache", lambda: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("COMPARTMENTS_DATA", str(tmp_path))
    yield local
    local.shutdown()
    local.server_close()


def test_the_users_folder_comes_first(server, tmp_path):
    (tmp_path / "ebola_1976.csv").write_bytes(BODY)
    assert sources.public_file("ebola_1976.csv") == tmp_path / "ebola_1976.csv"
    assert server.asked == []


def test_a_file_is_downloaded_once(server, monkeypatch):
    entry = {"repository": "a/b", "commit": "c1", "path": "d/e f.csv"}
    entry["sha256"] = hashlib.sha256(BODY).hexdigest()
    monkeypatch.setattr(sources, "read_toml", lambda _: {"x.csv": entry})
    assert sources.public_file("x.csv").read_bytes() == BODY
    assert sources.public_file("x.csv").read_bytes() == BODY
    assert server.asked == ["/a/b/c1/d/e%20f.csv"]


def test_a_download_is_cut_to_its_rows(server):
    server.body = b'Date,District,Note\n1,Pune,Mumbai\n1,Mumbai,"a,b"\n\n'
    path = sources.public_file("covid19india_districts_mumbai.csv")
    assert path.read_text() == 'Date,District,Note\n1,Mumbai,"a,b"\n'


@pytest.mark.parametrize("name", ["jhu_deaths_global.csv", "jhu_deaths_US_CA_FL.csv"])
def test_the_wrong_content_is_not_kept(name, tmp_path):
    with pytest.raises(CompartmentsError, match="not the expected file"):
        sources.public_file(name)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("offline", [False, True])
def test_a_failed_download_says_which_file_to_put_where(server, tmp_path, offline):
    server.body = b""
    if offline:
        server.shutdown()
        server.server_close()
    with pytest.raises(CompartmentsError) as caught:
        sources.public_file("jhu_deaths_global.csv")
    assert "time_series_covid19_deaths_global.csv" in str(caught.value)
    assert str(tmp_path / "jhu_deaths_global.csv") in str(caught.value)


def test_r_data_is_not_downloaded(server, monkeypatch):
    monkeypatch.delenv("COMPARTMENTS_DATA")
    with pytest.raises(CompartmentsError, match=r"R data.*set COMPARTMENTS_DATA"):
        sources.public_file("ebola_1976.csv")
    assert server.asked == []


def test_the_list_describes_the_public_files(data_folder):
    for name, entry in LISTED.items():
        content = (data_folder / name).read_bytes()
        if "sha256" in entry:
            assert hashlib.sha256(content).hexdigest() == entry["sha256"]
        if "keep" in entry:
            again = sources._cut(content, **entry["keep"]).decode().splitlines()
            whole = content.decode("utf-8-sig").splitlines()
            assert list(csv.reader(again)) == list(csv.reader(whole))
