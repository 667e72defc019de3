import codecs
import pickle
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import pytest

from asyncbef import Dialect, Machine, Program, SourceError, run_sync
from asyncbef.core import loader

CLEAN = 'v  \n>"ok",,@\n'


def row(program, y=0, count=6):
    machine = Machine(program)
    return [machine.cell(x, y) for x in range(count)]


@pytest.mark.parametrize("dialect", ["reference", "wide", "unicode", "compact"])
@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        "\ufeff" + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip("\n"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "#!/usr/bin/env asyncbef\n" + CLEAN,
        f"```\n{CLEAN}```",
        f"\n\n```befunge\r\n{CLEAN.replace(chr(10), chr(13) + chr(10))}```\r\n\r\n",
        f"````bf\n#!/bin/bef\n{CLEAN.rstrip()}````",
        *(
            (mark + CLEAN).encode(encoding)
            for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
            for mark in ("\ufeff", "")
        ),
    ],
    ids=repr,
)
def test_a_file_loads_the_same_however_it_was_saved(saved, dialect):
    assert Program(saved, dialect) == Program(CLEAN, dialect)
    assert Program(saved, dialect).warnings == ()


def test_a_lone_cr_is_a_cell_in_a_file_with_lf():
    assert row(Program("a\rb\n"), count=3) == [97, 13, 98]


def test_a_stray_zero_byte_does_not_make_a_file_utf16():
    assert row(Program(b"1\0.@"), count=4) == [49, 0, 46, 64]


def test_bytes_that_are_not_utf8():
    assert row(Program(b"\xe9\xa0\x80"), count=3) == [-23, -96, -128]
    assert row(Program(b"\xe9\xa0\x80", "wide"), count=3) == [233, 160, 128]
    assert row(Program(b"\xa0\x80\x81\xe9", "unicode"), count=4) == [32, 0x20AC, 0x81, 233]


def test_broken_utf16_names_the_byte():
    with pytest.raises(SourceError, match=r"UTF-16.*byte 6.*UTF-8"):
        Program("12@".encode("utf-16")[:-1])


@pytest.mark.parametrize(
    ("source", "place", "words"),
    [
        ("@\n" + " " * 82 + "x\n" + "y" * 90, "line 2, column 83", "'wide'"),
        ("@" + "\n" * 26 + "  x", "line 27, column 3", "'wide'"),
        ("@\n 1\t2\t", "line 2, column 3", "spaces"),
        ('@ "é" "ü"', "line 1, column 4", "'unicode'"),
        ("@\n\u201chi\u201d", "line 2, column 1", 'plain "'),
        (b"@\x93hi\x94", "line 1, column 2", 'plain "'),
        ("  \n\n", "line 1, column 1", "never ends"),
        ("\n1.@", "line 1, column 1", "first line is blank"),
        ("```\n52-.@\n``` thanks", "line 1, column 1", "code fence"),
        ('"ih"&gt;:#,_@ &lt;', "line 1, column 5", "HTML escapes >"),
        ("v\n@.&lt;", "line 2, column 3", "HTML escapes <"),
        ("&amp;.@", "line 1, column 1", "HTML escapes &"),
        ("&quot;a&quot;,@", "line 1, column 1", 'HTML escapes "'),
        ("&#34;a&#34;,@", "line 1, column 1", 'HTML escapes "'),
        ("try this\n```\n1.@\n```", "line 2, column 1", "text before this code fence"),
        ("try this\n```\n1.@", "line 2, column 1", "text before this code fence"),
        ("try ```1.@```", "line 1, column 5", "text before this code fence"),
        ("life.bf", "line 1, column 1", "Program.from_file"),
        ("C:\\My programs\\caf\u00e9.B93\r\n", "line 1, column 1", "Program.from_file"),
        ("../" * 40 + "life.txt", "line 1, column 1", "Program.from_file"),
        ("1\u200b.@", "line 1, column 2", "invisible character U+200B"),
        ("52\u2013.@", "line 1, column 3", "plain -"),
        ("52\u00d7.@", "line 1, column 3", "plain *"),
        ("#!/usr/bin/env asyncbef\n@\n\t", "line 3, column 1", "a tab"),
        ("\n```\n@\t\n```", "line 3, column 2", "a tab"),
    ],
)
def test_one_warning_for_each_cause(source, place, words):
    [warning] = Program(source).warnings
    assert warning.startswith(place + ":")
    assert words in warning


@pytest.mark.parametrize("dialect", ["reference", "unicode"])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("snapshot-v3.bin", "a snapshot, not source; open it with Machine.restore"),
        ("host-v1.bin", "a saved host, not source; open it with Host.restore"),
        ("recording-v1.bin", "a recording, not source; open it with 'asyncbef debug'"),
    ],
)
def test_saved_data_is_named_for_what_it_is(name, words, dialect):
    program = Program.from_file(Path(__file__).parents[1] / "fixtures" / name, dialect)
    assert program.warnings == (f"line 1, column 1: this is {words}",)


@pytest.mark.parametrize(
    "source", ["&&g.@", "&gt.@", "123```.@", "1.@ life.bf", '"life.bf', "v life.bf\n>1.", "1.v", "asyncbef@"]
)
def test_what_only_resembles_a_mistake_has_no_warning(source):
    assert Program(source).warnings == ()


def test_columns_count_characters():
    assert Program("é" * 50 + "x").warnings[0].startswith("line 1, column 41: text outside")


def test_spaces_outside_the_playfield_are_no_loss():
    assert Program("@" + " " * 200 + "\n " * 40).warnings == ()


def test_growing_holds_the_source_and_never_shrinks():
    program = Program("x" * 100 + "\n" * 30, "wide")
    assert (program.width, program.height, program.warnings) == (100, 30, ())
    assert (Program("@", "wide").width, Program("@", "wide").height) == (80, 25)
    assert row(Program("ab", Dialect(width=1, grow=True, keep_newlines=True)), count=4) == [97, 98, 10, 0]


@pytest.mark.parametrize(
    ("source", "dialect"),
    [("x" * 3000 + "\n" * 3000, "wide"), ("\n" * 500_000, "wide"), ("@", Dialect(width=10**9, height=10**9))],
    ids=["area", "lines", "dialect"],
)
def test_a_huge_playfield_is_refused_before_it_is_allocated(source, dialect):
    tracemalloc.start()
    try:
        with pytest.raises(SourceError, match="max_cells"):
            Program(source, dialect)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_source_over_16_mib_is_refused(tmp_path):
    (path := tmp_path / "big.bf").write_bytes(b" " * (16 * 2**20 + 1))
    with pytest.raises(SourceError, match="16 MiB"):
        Program.from_file(path)


def test_a_path_is_never_taken_for_source():
    with pytest.raises(TypeError, match="from_file"):
        Program(Path("hello.bf"))
    with pytest.raises(TypeError, match="from_file"):
        Machine(Path("hello.bf"))


def test_a_program_is_an_immutable_value():
    program = Program("\t1.@", "wide")
    Machine(program, engine="compiled").run(10)
    copy = pickle.loads(pickle.dumps(program))
    assert (copy, hash(copy), copy.warnings) == (program, hash(program), program.warnings)
    assert copy != Program("\t2.@", "wide")
    with pytest.raises(AttributeError):
        program.width = 3


@pytest.mark.parametrize("source", ["1\u200e.@", "52\u2212.@"])
def test_unicode_does_not_hide_a_character_that_misleads(source):
    [warning] = Program(source, "unicode").warnings
    assert "unicode" not in warning


def test_a_dash_in_a_string_is_text():
    assert Program('"\u2013",@', "unicode").warnings == ()


@pytest.mark.parametrize("source", ["#!1.@", "```.@", "12``` .@"])
def test_what_only_resembles_a_shebang_or_a_fence_is_kept(source):
    assert bytes(row(Program(source), count=len(source))) == source.encode()


@pytest.mark.parametrize(("padding", "searches"), [(0, 0), (10_000, 1)])
def test_only_a_short_source_is_kept_until_its_warnings_are_read(padding, searches, monkeypatch):
    monkeypatch.setattr(loader, "find_warnings", find := Mock(wraps=loader.find_warnings))
    program = Program("\t@" + " " * padding)
    result = run_sync(program)
    assert find.call_count == searches
    assert ("a tab" in result.warnings[0], program.warnings, find.call_count) == (True, result.warnings, 1)


@pytest.mark.parametrize(
    "text", ["\tnotes", "caf\u00e9", "\u201cquoted\u201d", "a \u2013 b", "\u200b.", "&gt;", "```a```"]
)
@pytest.mark.parametrize("before", ["@" + "\n" * 25, "@".ljust(80)], ids=["below", "beside"])
def test_text_that_is_cut_off_causes_no_other_warning(before, text):
    [warning] = Program(before + text).warnings
    assert "cut off" in warning
