"""Every example, and every Python block of the README and the manual, runs as written."""

import multiprocessing
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

import asyncbef
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = [
    pytest.param(match[1], id=f"{page.name}:{text.count(chr(10), 0, match.start()) + 1}")
    for page in PAGES
    for text in [page.read_text()]
    for match in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
]
# What each example must print.
EXAMPLES = {
    "arena.py": "Hunter 9  Rook 3  Drunk 2",
    "chat_bot.py": "@greeter Héllo ☺",
    "fastapi_app.py": "'output': 'Hi!'",
    "judge_batch.py": "loop: 6 right",
    "pipeline.py": "338350",
    "save_and_resume.py": "123 1123",
    "socket_server.py": "500 5000 doubled: 1000 10000",
}


def run_script(path, cwd):
    done = subprocess.run(
        [sys.executable, "-X", "utf8", path], cwd=cwd, capture_output=True, encoding="utf-8", timeout=100
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, tmp_path):
    assert EXAMPLES[path.name] in run_script(path, tmp_path)


@pytest.mark.parametrize("code", BLOCKS)
def test_python_block(code, tmp_path):
    """A comment after a `print` is what it prints."""
    (script := tmp_path / "block.py").write_text(code, encoding="utf-8")
    printed = [line.strip() for line in run_script(script, tmp_path).splitlines()]
    assert printed == re.findall(r"print\(.*\)  # (.*)", code)


def test_the_links_between_pages_resolve():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert len(links) > 10
    assert [link for link in links if not (link[0].parent / link[1]).exists()] == []


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    members = [
        member
        for name in asyncbef.__all__
        if not name.endswith("Error") and name != "Status"
        for member in dir(getattr(asyncbef, name))
        if not member.startswith("_")
    ]
    assert [name for name in (*asyncbef.__all__, *members) if not re.search(rf"\b{name}\b", reference)] == []


@pytest.mark.parametrize("where", ["process pool", "dask"])
def test_a_batch_is_judged_elsewhere_as_in_one_process(where):
    from examples import judge_batch

    expected = {
        (name, number): asyncbef.run_sync(program, input=str(number), quota=judge_batch.QUOTA, seed=0)
        for name, program in judge_batch.SUBMISSIONS.items()
        for number in judge_batch.NUMBERS
    }
    spawn = multiprocessing.get_context("spawn")
    with judge_batch.dask_executor() if where == "dask" else ProcessPoolExecutor(2, spawn) as executor:
        assert judge_batch.judge(executor, where) == expected
