"""Whom the marking page's server answers, and with what. Each request goes to the test's own server."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from marking import running

from mixmod._cli import _mark
from mixmod._cli._mark._guard import LARGEST_REQUEST

ADD = json.dumps({"action": "add", "name": "intruder"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guard")
    np.save(folder / "tray.npy", np.random.default_rng(0).random((6, 8, 4)))
    return folder


@pytest.fixture(scope="module")
def client(folder):
    with running(folder / "tray.npy", "--out", folder, fits=False) as client:
        client.add("own")
        yield client
        assert [each["name"] for each in client.get("state")["classes"]] == ["own"]


def test_the_address_is_loopback_with_a_new_long_token(client, folder):
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/[\w-]{32}/", client.address)
    with running(folder / "tray.npy", "--out", folder / "other", fits=False) as other:
        assert other.root != client.root and client.request(other.root).status == 403


@pytest.mark.parametrize("name", ["", "page.js", "state", "setting", "picture?image=0&brightness=0", "do"])
def test_every_request_needs_the_whole_token(client, name):
    token, body = client.root.strip("/"), ADD if name == "do" else None
    for root in ("/", f"/{token[:-1]}/", f"/{token}x/", f"/x/{token}/", "/%C3%A9/"):
        refused = client.request(root + name, body)
        assert refused.status == 403 and token.encode() not in refused.body
    assert name == "do" or client.request(client.root + name).status == 200


def test_a_foreign_host_is_refused(client):
    for host in (
        "example.invalid",
        f"example.invalid:{client.port}",
        "127.0.0.1",
        f"localhost:{client.port}0",
    ):
        assert client.request(f"{client.root}state", headers={"Host": host}).status == 403
    assert client.request(f"{client.root}state", headers={"Host": f"localhost:{client.port}"}).status == 200


def test_a_foreign_origin_is_refused(client):
    own = f"http://127.0.0.1:{client.port}"
    for origin in ("http://example.invalid", "null", "http://127.0.0.1", f"{own}0"):
        assert client.request(f"{client.root}do", ADD, {"Origin": origin}).status == 403
    assert client.request(f"{client.root}do", '{"action": "redo"}', {"Origin": own}).status == 200


def test_a_large_request_is_refused_however_it_is_sent(client):
    path = f"{client.root}do"
    assert client.request(path, '{"action": "redo"}'.ljust(LARGEST_REQUEST)).status == 200
    assert client.request(path, ADD.ljust(LARGEST_REQUEST + 1)).status == 413
    assert client.request(path, iter([ADD.encode()])).status == 411


def test_no_other_file_is_served(client, folder):
    assert (folder / "marks.json").exists()
    ways = [
        "marks.json",
        "tray.npy",
        "_guard.py",
        "../_guard.py",
        "..%2f_guard.py",
        "page.js/../../_guard.py",
    ]
    for name in [*ways, str(folder / "marks.json")]:
        assert client.request(client.root + name).status == 404


def test_the_page_takes_nothing_from_elsewhere(client):
    policy = client.request(client.root).headers["content-security-policy"]
    assert policy.startswith("default-src 'none'") and not re.search(r"unsafe|\*|http|data:", policy)
    for file in (Path(_mark.__file__).parent / "page").iterdir():
        served = client.request(client.root + file.name.replace("index.html", "")).body
        assert served == file.read_bytes() and not re.search(rb"https?://(?!www\.w3\.org/2000/svg)", served)


@pytest.mark.parametrize(
    "body",
    [
        "[]",
        "{",
        "[" * 10_000,
        {"action": "__init__"},
        {"action": "add", "name": 3},
        {"action": "paint", "image": -1, "key": 1, "runs": []},
        *(
            {"action": "paint", "image": 0, "key": 1, "runs": runs}
            for runs in (None, [[6, 0, 1]], [[0, 0, 9]], [[0, 3, 2]], [[0, -1, 2]], [[0, 0.5, 2]], [[0, 1]])
        ),
        {"action": "look", "image": 0, "top": 0, "bottom": 6, "left": 0, "right": 8, "step": 0},
    ],
    ids=lambda body: str(body)[-20:],
)
def test_a_malformed_edit_changes_nothing(client, body):
    before = client.get("state")
    assert (
        client.request(f"{client.root}do", body if isinstance(body, str) else json.dumps(body)).status == 400
    )
    assert client.get("state") == before
