"""`Host(threads=...)`."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import nullcontext

import anyio
import pytest

from asyncbef import GroupQuota, Host, HostCall, Quota, run_sync
from asyncbef.engines.driver import Driver
from asyncbef.host.scheduling import helpers
from tests.support import SPIN, needs_native, needs_unix, until

pytestmark = [pytest.mark.anyio, needs_native]
# It counts, and prints every 65,536th number.
COUNTER = ">1+:4:*:*:*%#v_:.v\n^            <   <"


def helper_count():
    return sum(thread.name == "asyncbef turns" for thread in threading.enumerate())


@pytest.fixture
def threads_used(monkeypatch):
    """For each machine, the threads that have run it."""
    used, advance = {}, Driver.advance

    def noting(self, *args):
        used.setdefault(self.state, set()).add(threading.get_ident())
        advance(self, *args)

    monkeypatch.setattr(Driver, "advance", noting)
    return used


async def test_results_and_bytes_are_the_same_and_only_turns_leave_the_loops_thread(threads_used):
    def sink(data):
        streamed.extend(data)
        seen.add(threading.get_ident())

    quota, streamed, seen = Quota(steps=200_000_000), bytearray(), set()
    async with Host(threads=3, engine="native", quota=quota) as host:
        calls = {"X": HostCall(lambda process: seen.add(threading.get_ident()))}
        caller = host.spawn("X><", calls=calls)
        piped, others = host.spawn(COUNTER), [host.spawn(COUNTER, stdout=sink), host.spawn(SPIN)]
        result = await piped.communicate()
    assert len(set().union(*threads_used.values())) > 1
    assert seen == threads_used[caller._job.state] == {threading.get_ident()}
    expected = run_sync(COUNTER, quota=quota, seed=result.seed, engine="native")
    assert (result, streamed, len(streamed) > 100) == (expected, expected.output, True)
    assert {process.steps for process in others} == {quota.steps}
    assert helper_count() == 0


async def test_time_on_every_thread_counts():
    async with Host(threads=2, engine="native", group_quota=GroupQuota(cpu_time=100, period=1e9)) as host:
        crowd = [host.spawn(SPIN, quota=Quota(cpu_time=0.05), group="a") for _ in range(4)]
        await until(helper_count)
        results = [await process.wait() for process in crowd]
        total = sum(result.cpu_time for result in results)
        assert {result.reason for result in results} == {"cpu_time"}
        assert host.stats().cpu_time == pytest.approx(total)
        assert 100 - host.stats("a").cpu_left >= total * 0.999


@pytest.mark.parametrize("weights", [(9, 1), (1, 1), (4, 1, 1, 2)])
async def test_shares_are_those_of_one_thread(monkeypatch, stopwatch, weights):
    """Every turn here lasts a millisecond on the test's clock."""

    def advance(self, steps, deadline):
        self.is_in_native_code = True
        self.state.steps += 1

    def run(self, own, others):
        sizes.add(1 + len(others))
        return [work() or 0.001 for work in (own, *others)]

    sizes = set()
    monkeypatch.setattr(Driver, "advance", advance)
    monkeypatch.setattr(helpers.Helpers, "run", run)
    async with Host(threads=2) as host:
        crowd = [host.spawn(SPIN, weight=weight) for weight in weights]
        await until(lambda: sum(process.steps for process in crowd) > 2000)
        host.cancel()
    total = sum(process.steps for process in crowd)
    assert [process.steps / total for process in crowd] == pytest.approx(
        [w / sum(weights) for w in weights], abs=0.01
    )
    assert 2 in sizes


async def test_cancelling_the_host_ends_its_threads():
    with anyio.CancelScope() as scope:
        async with Host(threads=2, engine="native") as host:
            crowd = [host.spawn(SPIN) for _ in range(3)]
            await until(helper_count)
            scope.cancel()
    assert (helper_count(), {process.status for process in crowd}) == (0, {"cancelled"})


async def test_with_no_thread_to_be_had_it_uses_one(monkeypatch):
    def refuse(self, stopwatch):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(helpers._Helper, "__init__", refuse)
    async with Host(threads=2, engine="native", quota=Quota(steps=10**8)) as host:
        crowd = [host.spawn(SPIN) for _ in range(2)]
    assert [process.steps for process in crowd] == [10**8] * 2


def test_an_error_on_a_helper_comes_out_on_the_callers_thread():
    pool = helpers.Helpers(1, time.perf_counter)
    assert (pool.has_room(1), pool.has_room(2)) == (True, False)
    with pytest.raises(ZeroDivisionError):
        pool.run(list, [lambda: 1 / 0])
    assert len(pool.run(list, [list])) == 2
    pool.close()


@pytest.mark.parametrize("options", [{"ticked": True}, {"yield_every": 10}])
def test_a_fixed_order_refuses_threads(options):
    with pytest.raises(ValueError, match="threads must be 1"):
        Host(threads=2, **options)


SCRIPT = """
import os, sys, threading, time, anyio
from asyncbef import Host
from asyncbef.host.scheduling.helpers import Helpers

async def main():
    async with Host(threads=2, engine="native") as host:
        for _ in range(4):
            host.spawn("><")
        while threading.active_count() < 2:
            await anyio.sleep(0.01)
        print("running", flush=True)

pool = Helpers(1, time.perf_counter)
pool.has_room(1)
if not (child := os.fork()):
    os._exit(pool.has_room(1) and len(pool.run(list, [list])))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
pool.close()
try:
    anyio.run(main, backend=sys.argv[1])
except KeyboardInterrupt:
    print(threading.active_count())
"""


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@needs_unix
def test_a_fork_gets_new_threads_and_ctrl_c_leaves_none(backend):
    with subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", SCRIPT, backend], stdout=subprocess.PIPE
    ) as child:
        try:
            assert (child.stdout.readline(), child.stdout.readline()) == (b"2\n", b"running\n")
            os.kill(child.pid, signal.SIGINT)
            assert child.communicate(timeout=30)[0] == b"1\n"
        finally:
            child.kill()


def test_ctrl_c_at_any_line_of_a_hand_off_leaves_the_helpers_idle_and_usable():
    def interrupt(frame, event, argument):
        if frame.f_code.co_filename == helpers.__file__:
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return interrupt
        return None

    def work():
        running.append(None)
        time.sleep(0)
        running.pop()

    pool, running, tracer = helpers.Helpers(2, time.perf_counter), [], sys.gettrace()
    assert pool.has_room(1) and pool.has_room(2)
    for line in itertools.count():  # noqa: B007 (`interrupt` reads it)
        lines = itertools.count()
        sys.settrace(interrupt)
        try:
            pool.run(list, [work, work])
            break
        except KeyboardInterrupt:
            assert (running, len(pool.run(list, [list, list]))) == ([], 3)
        finally:
            sys.settrace(tracer)
    pool.close()
    assert line > 15


@pytest.mark.parametrize("fails", [False, True])
def test_helpers_are_told_to_keep_going_only_while_the_loops_thread_works(fails):
    def own():
        seen.append(pool.keep_going[0])
        if fails:
            raise ZeroDivisionError

    def work():
        deadline = time.monotonic() + 20
        while pool.keep_going[0] and time.monotonic() < deadline:
            time.sleep(0)
        seen.append(pool.keep_going[0])

    pool, seen = helpers.Helpers(1, time.perf_counter), []
    assert pool.has_room(1)
    with pytest.raises(ZeroDivisionError) if fails else nullcontext():
        pool.run(own, [work])
    pool.close()
    assert seen == [1, 0]
