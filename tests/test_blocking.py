import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import count

import pytest

from asyncbef import Program, Quota, run_sync
from asyncbef.core import state
from tests.support import FLOOD, SPIN


def test_a_result_has_everything():
    result = run_sync("7&2*.\t@", input="21\n", seed=5)
    assert (result.ok, result.text, result.steps, result.stack) == (True, "42 ", 7, (7,))
    assert (result.position, result.seed, result.error, len(result.warnings)) == ((6, 0), 5, None, 1)


@pytest.mark.parametrize("field", ["cpu_time", "wall_time"])
def test_time_quotas_end_an_endless_loop(field, engine):
    assert run_sync(SPIN, quota=Quota(**{field: 0.01}), engine=engine).reason == field


def test_a_jump_of_a_coarse_cpu_clock_does_not_end_a_short_run(monkeypatch):
    monkeypatch.setattr(time, "thread_time", count(step=1000).__next__)
    result = run_sync("1.@", quota=Quota(cpu_time=500))
    assert (result.ok, result.cpu_time < 500) == (True, True)


def test_rate_holds_a_program_back():
    result = run_sync(SPIN, quota=Quota(rate=0.001, wall_time=0.05))
    assert result.reason == "wall_time"
    assert result.steps <= 1


def test_collected_output_is_limited_unless_the_quota_says_otherwise(monkeypatch):
    assert state.COLLECTED_OUTPUT == 64 * 2**20
    monkeypatch.setattr(state, "COLLECTED_OUTPUT", 100_000)
    assert len(run_sync(FLOOD).output) == 100_000
    assert len(run_sync(FLOOD, quota=Quota(output=150_000)).output) == 150_000


def test_it_runs_in_another_process():
    program = Program("&:*.@", "wide")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = pool.submit(run_sync, program, input="9", seed=1).result()
    assert remote == run_sync(program, input="9", seed=1)
