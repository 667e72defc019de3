"""Input and output that are not text."""

from base64 import b64decode, b64encode

import pytest
from starlette.testclient import TestClient

from asyncbef.asgi import create_app
from tests.net.web.support import post

pytestmark = pytest.mark.anyio

# It copies its input, and halts at the end of it.
COPY = "~:1+!#@_,"
BYTES = bytes(range(255))


@pytest.mark.parametrize("data", [b"", b"\xc8", BYTES * 200 + b"x"], ids=len)
async def test_base64_keeps_every_byte(data):
    request = {"source": COPY, "input": b64encode(data).decode(), "encoding": "base64"}
    answer = (await post(create_app(), request)).json()
    assert (b64decode(answer["output"], validate=True), answer["warnings"]) == (data, [])


@pytest.mark.parametrize("source", ['"d"2*,@', '"d"2*,' + "~:1+!#@_,v\n      ^        <"])
async def test_output_that_is_not_utf8_adds_a_warning(source):
    answer = (await post(create_app(), {"source": source, "input": "x" * 40_000})).json()
    [warning] = answer["warnings"]
    assert (answer["output"].rstrip("x"), '"encoding": "base64"' in warning) == ("\ufffd", True)


async def test_utf8_adds_no_warning_even_when_split_between_pieces():
    text = "x" + "\ufffd" * 12_000
    answer = (await post(create_app(), {"source": COPY, "input": text})).json()
    assert (answer["output"], answer["warnings"]) == (text, [])


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"encoding": "hex"}, "base64"),
        ({"encoding": []}, "encoding"),
        ({"encoding": "base64", "input": "a b="}, "not valid base64"),
    ],
)
async def test_a_bad_encoding_is_told_why(fields, words):
    response = await post(create_app(), {"source": "@", **fields})
    assert (response.status_code, words in response.json()["error"]) == (400, True)


def test_base64_on_a_websocket(anyio_backend):
    with TestClient(create_app(), backend=anyio_backend).websocket_connect("/ws") as session:
        session.send_json({"source": COPY, "encoding": "base64", "input": "yA=="})
        assert session.receive_bytes() == b"\xc8"
        session.send_json({"input": "yg=="})
        assert session.receive_bytes() == b"\xca"
        session.send_json({"input": "?"})
        assert "not valid base64" in session.receive_json()["error"]
