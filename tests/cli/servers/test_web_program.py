"""`asyncbef web FILE`."""

import httpx

from tests.support import address_of


def test_it_serves_the_file_and_no_page(start, tmp_path):
    (path := tmp_path / "double.bf").write_text("&2*.@")
    host, port = address_of(start("web", path, "--port", 0))
    with httpx.Client(base_url=f"http://{host}:{port}", trust_env=False) as client:
        assert client.post("/run", json={"input": "21"}).json()["output"] == "42 "
        assert client.post("/run", json={"source": "@"}).status_code == 400
        page = client.get("/")
        assert (page.status_code, '{"input": ...}' in page.json()["error"]) == (404, True)


def test_a_missing_file_is_reported(start, tmp_path):
    server = start("web", tmp_path / "missing.bf", "--port", 0)
    assert b"no such file" in server.communicate(timeout=30)[1]
    assert server.returncode != 0
