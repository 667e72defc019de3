"""The API page has every public name with its true signature, and no other."""

import inspect
import re

import pytest

import asyncbef
import asyncbef.asgi
import asyncbef.metrics
from tests.support import ROOT

# For each heading, what is written as code in the first column of its table.
ENTRIES = {
    section.partition("\n")[0]: {
        entry for cell in re.findall(r"^\| (`.*?) \|", section, re.M) for entry in re.findall("`(.*?)`", cell)
    }
    for section in (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")[1:]
}
CLASSES = ["Host", "Process", "Machine", "Program", "Result", "Hint", "HostStats"]


def spelling(name, thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return name
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self"
    ]
    text = name + str(inspect.Signature(parameters)).replace("'", '"')
    return "await " * inspect.iscoroutinefunction(thing) + text


@pytest.mark.parametrize("name", CLASSES)
def test_a_class(name):
    kind = getattr(asyncbef, name)
    expected = {spelling(name, kind)} if name in ("Host", "Machine", "Program") else set()
    for member, thing in inspect.getmembers(kind):
        if not member.startswith("_"):
            expected.add(spelling(f"{name}." * inspect.ismethod(thing) + member, thing))
    assert ENTRIES[name] == expected


def test_the_statuses():
    assert ENTRIES["Status"] == {f"Status.{status.name}" for status in asyncbef.Status} | {"done"}


def test_all_other_names():
    names = set(asyncbef.__all__) - {*CLASSES, "Status"}
    expected = {spelling(name, getattr(asyncbef, name)) for name in names}
    assert ENTRIES["Functions"] | ENTRIES["Settings"] | ENTRIES["Exceptions"] == expected


def test_the_names_in_other_modules():
    assert ENTRIES["Network"] == {
        spelling(f"{module.__name__}.{name}", getattr(module, name))
        for module in (asyncbef.asgi, asyncbef.metrics)
        for name in module.__all__
    }
