import re
import tracemalloc
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncbef import Machine, Program, Quota, run_sync
from asyncbef.core.input import Input, Short


def read_in_chunks(read, data, cuts):
    """Every value up to the end of input, with the data fed only as it is asked for."""
    source, values = Input(), []
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    chunks = [data[start:end] for start, end in pairwise(edges)]
    while True:
        value = read(source)
        if value is Short.WAIT:
            source.feed(chunks.pop(0) if chunks else b"")
            source.ended = not chunks
        elif value in (Short.END, Short.NO_NUMBER):
            return values
        elif value is not Short.AGAIN:
            values.append(value)


cuts = st.lists(st.integers(0, 200), max_size=8)


@given(st.text("0000123456789999 \n+-x", max_size=80).map(str.encode), cuts)
def test_numbers_do_not_depend_on_the_chunking(data, cuts):
    expected, at = [], 0
    while match := re.compile(rb"\s*([+-]?\d+)").match(data, at):
        expected.append(max(-(2**63), min(int(match[1]), 2**63 - 1)))
        at = match.end()
    assert read_in_chunks(lambda source: source.read_number("strict"), data, cuts) == expected


@given(st.text("0019 \n+--x,", max_size=80).map(str.encode), cuts)
def test_skipping_to_numbers_does_not_depend_on_the_chunking(data, cuts):
    expected = [max(-(2**63), min(int(text), 2**63 - 1)) for text in re.findall(rb"-?\d+", data)]
    assert read_in_chunks(lambda source: source.read_number("skip"), data, cuts) == expected


@given(
    st.lists(st.sampled_from(b"a\x80\x9f\xa0\xbf\xc0\xc3\xe0\xe2\xed\xf0\xf4\xff"), max_size=12).map(bytes),
    cuts,
)
def test_code_points_are_read_as_python_decodes_them(data, cuts):
    expected = list(map(ord, data.decode("utf-8", "replace")))
    assert read_in_chunks(Input.read_code_point, data, cuts) == expected


def test_a_number_waits_for_the_byte_after_it():
    machine = Machine("&.@")
    machine.feed("12")
    assert (machine.run(9), machine.steps) == ("needs_input", 0)
    machine.feed("3\n")
    assert (machine.run(9), machine.take_output()) == ("halted", b"123 ")


@pytest.mark.parametrize(("byte", "value"), [(b"7", 2**63 - 1), (b"0", 0), (b" ", -1)])
def test_ten_megabytes_in_one_number_take_constant_memory(byte, value):
    machine, chunk = Machine("&@"), byte * 65536
    tracemalloc.start()
    try:
        for _ in range(160):
            machine.feed(chunk)
            assert machine.run(1) == "needs_input"
        assert tracemalloc.get_traced_memory()[1] < 400_000
    finally:
        tracemalloc.stop()
    machine.feed_eof()
    assert (machine.run(2), machine.stack) == ("halted", (value,))


def test_a_long_number_is_scanned_in_bounded_pieces():
    source = Input()
    source.feed(b"1" * 1_000_000)
    assert source.read_number("strict") is Short.AGAIN
    assert source.consumed <= 16 * 1024


@pytest.mark.parametrize(
    ("source", "dialect", "data", "limit", "reason"),
    [
        ("~~~@", "reference", "ab", 2, None),  # the end of input is not a byte
        ("&@", "reference", "12", 2, None),
        ("&@", "reference", "12\n", 3, None),
        ("&@", "reference", "12\n", 2, "input"),  # it must see the byte after the number
        ("~@", "unicode", "€", 2, "input"),
        ("~@", "unicode", "€", 3, None),
    ],
)
def test_the_edge_of_the_input_quota(source, dialect, data, limit, reason):
    assert run_sync(Program(source, dialect), input=data, quota=Quota(input=limit)).reason == reason
