"""What the package imports, and what it does without its extras."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import asyncbef
from tests.support import ROOT

PACKAGE = ROOT / "asyncbef"
# For each folder, its layers from the lowest up. A module may import from its own part of the folder and from
# lower layers. So the parts in one layer do not import each other. "*" is the modules that are not named.
LAYERS = {
    ".": [
        "core loop",
        "engines",
        "snapshot old_pickles",
        "machine",
        "blocking recording",
        "replay",
        "host",
        "metrics call_types",
        "net",
        "asgi",
        "debugger",
        "__init__",
        "cli",
        "__main__",
    ],
    "engines": ["calls", "reference compiler", "python native", "*"],
    "host": ["stats spawn", "scheduling", "groups", "jobs", "*", "ticks", "host", "serving"],
    "net": ["*", "sockets web"],
    "cli": ["shared", "servers", "commands", "*"],
}
EXTRAS = ["click", "llvmlite", "prometheus_client", "starlette", "textual", "trio", "uvicorn", "websockets"]


def python(script, without=()):
    prelude = f"import sys; sys.modules.update(dict.fromkeys({list(without)}))\n"
    return subprocess.run(
        [sys.executable, "-c", prelude + script], capture_output=True, text=True, timeout=60
    )


def imports_of(path):
    """The package's modules that a file imports, for types or inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                files = base / f"{alias.name}.py", base / alias.name / "__init__.py", base / "__init__.py"
                yield next(filter(Path.exists, files), base.with_suffix(".py"))


@pytest.mark.parametrize("name", LAYERS)
def test_imports_point_one_way(name):
    folder = PACKAGE / name
    levels = {part: level for level, layer in enumerate(LAYERS[name]) for part in layer.split()}

    def part_of(path):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        return "*" if path.parent == folder and part not in levels else part

    crossings = [
        (path, imported)
        for path in folder.rglob("*.py")
        for imported in imports_of(path)
        if imported.is_relative_to(folder) and part_of(imported) != part_of(path)
    ]
    assert crossings
    assert [f"{a} imports {b}" for a, b in crossings if levels[part_of(b)] >= levels[part_of(a)]] == []


def test_servers_reach_the_host_through_one_module():
    imported = {other for path in (PACKAGE / "net").rglob("*.py") for other in imports_of(path)}
    assert {path for path in imported if path.is_relative_to(PACKAGE / "host")} == {
        PACKAGE / "host/serving.py"
    }


def test_no_imports_form_a_circle():
    graph = {path: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    assert set(TopologicalSorter(graph).static_order()) == set(graph)
    assert PACKAGE / "host/jobs/job.py" in graph[PACKAGE / "host/process.py"]


def test_the_module_for_type_checkers_never_runs():
    done = python("import asyncbef; asyncbef.HostCall(print)", without=["asyncbef.call_types"])
    assert (done.returncode, done.stderr) == (0, "")


def test_every_folder_says_what_it_is_for():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


def test_the_command_prints_the_version():
    done = python("from asyncbef.cli import main; sys.argv[1:] = ['--version']; main()")
    assert done.stdout == f"asyncbef {asyncbef.__version__}\n"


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


@pytest.mark.parametrize(
    ("script", "unwanted"),
    [
        ("import asyncbef", ["anyio", "asyncbef.core"]),
        ("from asyncbef import run_sync; run_sync('@')", ["anyio", "asyncbef.host", "pickle"]),
        (
            "from asyncbef.cli.app import app; app(['run', '-e', '@'], standalone_mode=False)",
            ["asyncbef.net", "asyncbef.cli.servers", "multiprocessing"],
        ),
    ],
)
def test_a_short_run_imports_only_what_it_needs(script, unwanted, monkeypatch):
    for name in "COVERAGE_PROCESS_START", "COVERAGE_PROCESS_CONFIG":  # coverage has imports of its own
        monkeypatch.delenv(name, raising=False)
    done = python(f"{script}; print([name for name in {unwanted} if name in sys.modules])")
    assert done.stdout.strip() == "[]"


@pytest.mark.parametrize("script", ["import asyncio, asyncbef", "import asyncbef; asyncbef.Host"])
def test_an_async_application_has_nothing_left_to_import_on_its_loop(script):
    done = python(f"{script}; print(set(asyncbef.__all__) - set(vars(asyncbef)))")
    assert done.stdout.strip() == "set()"


def test_names_that_are_not_yet_imported_are_listed():
    done = python(
        "import asyncbef; print(set(asyncbef.__all__) - set(dir(asyncbef))); from asyncbef import *"
    )
    assert (done.returncode, done.stdout.strip()) == (0, "set()")


def test_type_checkers_are_shown_the_names_that_are_exported():
    nodes = ast.walk(ast.parse((PACKAGE / "__init__.py").read_text("utf-8")))
    shown = [node.name for node in nodes if isinstance(node, ast.alias) and node.asname == node.name]
    assert sorted(shown) == sorted(asyncbef.__all__)
