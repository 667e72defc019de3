"""The manual's Flask view and notebook, as printed."""

import atexit
import re
import runpy
from concurrent.futures import ThreadPoolExecutor
from socket import create_server
from threading import Barrier

import pytest
from jupyter_client.manager import start_new_kernel

from tests.support import ECHO, ROOT, SPIN


def blocks(language):
    page = (ROOT / "docs/embedding.md").read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


@pytest.fixture
def app(tmp_path):
    [code] = [block for block in blocks("python") if "Flask" in block]
    (script := tmp_path / "view.py").write_text(code)
    names = runpy.run_path(str(script))
    atexit.unregister(names["stack"].close)
    with names["stack"]:
        yield names["app"]


def test_the_flask_view_serves_several_threads_at_once(app):
    together = Barrier(8, timeout=60)

    def visit(digit):
        client = app.test_client()
        together.wait()
        return [client.post("/run", data=source).json for source in (SPIN, f"{digit}2*.@")]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(visit, range(8))) == [
            [{"status": "quota_exceeded", "output": ""}, {"status": "halted", "output": f"{digit * 2} "}]
            for digit in range(8)
        ]


@pytest.mark.parametrize(("source", "code"), [(b"\xff\xfe@", 400), (b"1" * 20_000, 413)], ids=["cut", "huge"])
def test_the_flask_view_refuses_a_bad_source(app, source, code):
    assert app.test_client().post("/run", data=source).status_code == code


@pytest.fixture
def run_cell(tmp_path, monkeypatch):
    """Runs code on a kernel, in an execute request of its own, and returns its stdout and stderr."""
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    manager, client = start_new_kernel(cwd=ROOT)

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=60)["content"]
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        return "".join(message["content"].get("text", "") for message in messages).strip()

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def test_a_notebooks_host_outlives_its_cell_and_closes(run_cell):
    cells = blocks("ipython")
    assert len(cells) == 3
    for cell in cells * 2:  # a notebook is often run again on the same kernel
        assert [run_cell(cell)] == re.findall(r"print\(.*\)  # (.*)", cell)
    assert run_cell("print([t for t in asyncio.all_tasks() if 'asyncbef' in t.get_name()])") == "[]"


def test_a_notebooks_programs_run_between_cells(run_cell):
    first, _, last = blocks("ipython")
    run_cell(first)
    with create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        run_cell(
            f"reader, writer = await asyncio.open_connection(*{server.getsockname()})\n"
            f"host.spawn({ECHO!r}, stdin=reader, stdout=writer)"
        )
        with server.accept()[0] as connection:
            connection.settimeout(60)
            connection.sendall(b"x")
            assert connection.recv(1) == b"x"
    run_cell(last)
