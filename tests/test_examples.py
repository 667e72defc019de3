"""Every example, and every Python block of the README and the manual, runs as written."""

import multiprocessing
import re
import shlex
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from subprocess import PIPE, STDOUT

import pytest

import asyncbef
from tests.support import COMMAND, ROOT, needs_unix

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES_TEXT = "\n".join(page.read_text("utf-8") for page in PAGES)
BLOCKS = [
    pytest.param(match[1], id=f"{page.name}:{text.count(chr(10), 0, match.start()) + 1}")
    for page in PAGES
    for text in [page.read_text("utf-8")]
    for match in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
]
# What each example must print, unless it has a file of its own in tests/examples.
EXAMPLES = {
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


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in sorted(ROOT.glob("examples/*.py"))
        if not (ROOT / "tests/examples" / f"test_{path.name}").exists()
    ],
    ids=lambda path: path.name,
)
def test_example(path, tmp_path):
    assert EXAMPLES[path.name] in run_script(path, tmp_path)


@pytest.mark.parametrize("code", BLOCKS)
def test_python_block(code, tmp_path):
    """A comment after a `print` is what it prints."""
    (script := tmp_path / "block.py").write_text(code, encoding="utf-8")
    printed = [line.strip() for line in run_script(script, tmp_path).splitlines()]
    assert printed == re.findall(r"print\(.*\)  # (.*)", code)


@pytest.mark.parametrize("block", re.findall(r"```console\n(.*?)\n```", PAGES_TEXT, re.DOTALL))
@needs_unix
def test_console_block(block):
    """Its last line is what the command above it prints."""
    command, _, expected = block.removeprefix("$ ").rpartition("\n")
    command = command.replace("asyncbef", shlex.join(COMMAND))
    done = subprocess.run(command, shell=True, input="", stdout=PIPE, stderr=STDOUT, text=True, timeout=60)
    assert done.stdout.strip() == expected


def test_the_links_between_pages_resolve():
    def anchors(page):
        headings = re.findall("^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [
        (page.parent / (path or page.name), anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    ]
    assert len(links) > 10
    assert [
        link for link in links if not link[0].exists() or (link[1] and link[1] not in anchors(link[0]))
    ] == []


MISTAKES = """
from asyncbef import Host, Program, run_sync

async def main(host: Host) -> None:
    run_sync("@", engine="natve")
    Program("@", "wdie")
    host.spawn("@", stdin=42)
    host.spawn("@", stdout="out.txt")
    await host.spawn("@").stdin.send(42)
    print(run_sync("@").reason == "step")
"""


def test_the_manual_and_the_examples_pass_a_type_check_that_catches_mistakes(tmp_path):
    paths = [tmp_path / f"block_{number}.py" for number in range(len(BLOCKS))]
    for path, block in zip(paths, BLOCKS, strict=True):
        path.write_text(block.values[0], encoding="utf-8")
    (mistakes := tmp_path / "mistakes.py").write_text(MISTAKES)
    examples = [
        path for path in ROOT.glob("examples/**/*.py") if "distributed" not in path.read_text("utf-8")
    ]  # Dask is untyped
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--strict",
        "--follow-imports=silent",
        *paths,
        *examples,
        mistakes,
    ]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=110).stdout
    assert set(re.findall(r"([\w.]+:\d+): error", report)) == {
        f"mistakes.py:{line}" for line in range(5, 11)
    }, report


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
