"""Host calls that generated code makes for itself: their signatures, and their answers."""

from itertools import permutations

import pytest

from asyncbef import Host, HostCall, Machine, Quota

pytestmark = pytest.mark.anyio

LOOP, LAP = ">12Xv\n^   <", 10


async def run_loop(call, engine):
    machine = Machine(LOOP, quota=Quota(steps=20 * LAP), seed=1)
    async with Host(ticked=True, engine=engine) as host:
        process, steps = host.spawn(machine, calls={"X": call}), []
        while not process.status.done:
            await host.tick(5 * LAP)
            steps.append(process.steps)
    assert machine.steps_by_engine[engine] > machine.steps / 2
    return process.result, steps


def constant(pops, pushes, ends_turn=False):
    return HostCall(lambda process, *args: (7,) * pushes or None, pops, pushes, ends_turn=ends_turn)


async def test_equal_source_with_another_signature_has_its_own_code():
    calls = [constant(2, 2), constant(1, 2), constant(2, 1), constant(2, 2, ends_turn=True)]
    for call in calls * 2:
        assert await run_loop(call, "compiled") == await run_loop(call, "interpreter")


def bad_answers():
    """For each, the values that the call pushes, the answer, and the error."""
    values = [(None, TypeError), (1.0, TypeError), ("a", TypeError), ((1, 2), TypeError)]
    values += [(2**63, ValueError), (-(2**63) - 1, ValueError)]
    for pushes in 1, 2, 3, 8:
        for index in range(pushes):
            for value, error in values:
                yield pushes, (*[7] * index, value, *[7] * (pushes - index - 1)), error
        yield pushes, [7] * pushes, TypeError
    yield from [(1, 1.0, TypeError), (1, 2**63, ValueError), (1, -(2**63) - 1, ValueError)]
    for pushes, given in permutations(range(4), 2):
        yield pushes, (7,) * given, ValueError
    yield from [(0, 0, ValueError), (1, None, ValueError), (2, None, ValueError), (2, 7, ValueError)]


@pytest.mark.parametrize("ends_turn", [False, True])
async def test_every_part_of_an_answer_is_checked(ends_turn):
    for pushes, answer, error in bad_answers():
        good = (7,) * pushes if pushes > 1 else 7 if pushes else None
        answers = iter([good] * 12 + [answer])  # a tick's first and last laps may be interpreted
        call = HostCall(lambda *_, answers=answers: next(answers), 2, pushes, ends_turn=ends_turn)
        result, _ = await run_loop(call, "compiled")
        assert (result.reason, type(result.error), result.steps) == ("call", error, 12 * LAP + 3), answer
        assert result.stack == (7,) * 12 * pushes + (1, 2), answer
