"""What the package imports, and what it does without its extras."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "asyncbef"
# A layer may import itself and those before it.
LAYERS = [
    "core",
    "engines",
    "snapshot",
    "machine",
    "blocking",
    "host",
    "metrics",
    "net",
    "asgi",
    "debugger",
    "cli",
]
EXTRAS = ["click", "llvmlite", "prometheus_client", "starlette", "textual", "trio", "uvicorn", "websockets"]


def python(script, without=()):
    prelude = f"import sys; sys.modules.update(dict.fromkeys({list(without)}))\n"
    return subprocess.run(
        [sys.executable, "-c", prelude + script], capture_output=True, text=True, timeout=60
    )


def test_imports_point_one_way():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if parts[0] in LAYERS and isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(imported) <= LAYERS.index(parts[0]), f"{path} imports {imported}"
                checked += 1
    assert checked > 50


def imports_of(path):
    """The package's modules that a file imports, for types or inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for target in base, *(base / alias.name for alias in node.names):
                if target.with_suffix(".py").exists():
                    yield target.with_suffix(".py")


def test_no_imports_form_a_circle():
    graph = {path: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(TopologicalSorter(graph).static_order())) > 50
    assert PACKAGE / "host/job.py" in graph[PACKAGE / "host/process.py"]


def test_an_underscored_member_is_used_only_in_the_module_that_defines_it():
    foreign = []
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        members = [node for node in nodes if isinstance(node, ast.Attribute)]
        on_self = {node.attr for node in members if getattr(node.value, "id", "") == "self"}
        own = on_self | {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_fields"}
        private = {node.attr for node in members if re.match("_[a-z]", node.attr)}
        foreign += [f"{path.name}: {name}" for name in private - own]
    assert foreign == []


def test_importing_needs_anyio_alone():
    done = python(f"import asyncbef; print([name for name in {EXTRAS} if name in sys.modules])")
    assert done.stdout == "[]\n"


def test_a_hot_program_runs_with_no_extra():
    script = "from asyncbef import *; print(run_sync('>1+v\\n^  <', quota=Quota(steps=8_000_000)).stack)"
    done = python(script, without=EXTRAS)
    assert (done.stdout, done.stderr) == ("(1000000,)\n", "")


@pytest.mark.parametrize(
    ("script", "extra"),
    [
        ("import asyncbef; asyncbef.Host(engine='native')", "native"),
        ("import asyncbef.asgi", "web"),
        ("import asyncbef.metrics", "metrics"),
    ],
)
def test_a_missing_extra_is_named(script, extra):
    assert f'pip install ".[{extra}]"' in python(script, without=EXTRAS).stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("args", "extra"),
    [(["run", "-e", "@", "--engine", "native"], "native"), (["web"], "web"), (["debug", "x"], "debug")],
)
def test_a_command_that_lacks_its_extra_says_so_in_one_line(args, extra):
    done = python(f"from asyncbef.cli import main; sys.argv[1:] = {args}; main()", without=EXTRAS[1:])
    [line] = done.stderr.splitlines()
    assert (done.returncode, f'pip install ".[{extra}]"' in line) == (2, True)
