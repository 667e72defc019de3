"""Runs the tests of the playground's modules that use no DOM."""

import shutil
import subprocess
from importlib.resources import files
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("node"), reason="there is no node on PATH")
def test_the_model(tmp_path, monkeypatch):
    monkeypatch.setenv("PROJECT", str(Path(__file__).parents[3]))
    # Node reads a .js file as a module only where a package.json says so.
    shutil.copytree(str(files("asyncbef.net.web") / "playground"), tmp_path, dirs_exist_ok=True)
    (tmp_path / "package.json").write_text('{"type": "module"}')
    test = shutil.copy(Path(__file__).with_name("playground_model.test.js"), tmp_path)
    done = subprocess.run(["node", "--test", test], capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
