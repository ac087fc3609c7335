"""The table of other groups' files, and the script that fetches them, on a server of our own."""

import csv
import hashlib
import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from fetch_test_data import is_right, main, read_sources

CONTENTS = {"first": b"links", "second": bytes(range(256))}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder that a local server shows, and a call of the script that asks this server."""
    (shown := tmp_path / "group/code/abc/a folder").mkdir(parents=True)
    with open(table := tmp_path / "sources.csv", "w") as file:
        rows = csv.writer(file)
        rows.writerow(read_sources()[0])
        for name, content in CONTENTS.items():
            (shown / name).write_bytes(content)
            checksum = hashlib.sha256(content).hexdigest()
            rows.writerow([name, "group/code", f"a folder/{name}", "abc", checksum, "MIT"])
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PETSC_OVERLAP_TEST_DATA", str(tmp_path / "data"))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        address = f"http://127.0.0.1:{server.server_port}"
        yield shown, partial(main, ["--server", address, "--sources", str(table)])
        server.shutdown()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_missing_and_damaged_files_are_fetched(served, tmp_path):
    shown, fetch = served
    assert fetch() == 0 and contents(tmp_path / "data") == CONTENTS
    (shown / "first").unlink()
    (tmp_path / "data/second").write_bytes(b"damaged")
    assert fetch() == 0 and contents(tmp_path / "data") == CONTENTS


@pytest.mark.parametrize(("content", "cause"), [(b"changed", "checksum"), (None, "404")])
def test_a_wrong_or_lost_file_is_named_and_the_rest_arrive(
    served, tmp_path, capsys, content, cause
):
    shown, fetch = served
    (shown / "first").write_bytes(content) if content else (shown / "first").unlink()
    assert fetch() == 1
    assert re.search(f"error: first: .*{cause}", capsys.readouterr().err)
    assert contents(tmp_path / "data") == {"second": CONTENTS["second"]}


def test_every_expected_number_has_a_file_at_a_fixed_commit(reference):
    sources = read_sources()
    needed = {*reference["gauge"], *reference["refuse"], *reference["dense"]}
    needed |= {peer["file"] for peer in reference["peers"].values()}
    assert needed <= {source["name"] for source in sources}
    assert all(re.fullmatch("[0-9a-f]{40}", source["commit"]) for source in sources)


def test_the_files_have_the_checksums_of_the_table(data):
    assert [
        s["name"] for s in read_sources() if not is_right((data / s["name"]).read_bytes(), s)
    ] == []
