"""From the arguments of `spawn` to a driver. A bad one raises before anything has changed."""

from __future__ import annotations

from typing import NamedTuple

from ..core.calls import HostCall, HostCalls, to_signatures
from ..core.checks import Data, check_int, check_type, to_bytes
from ..core.program import Program
from ..core.quota import Quota, stricter, to_quota
from ..core.state import State
from ..engines.driver import Driver
from ..machine import Calls, Machine, lend, new_driver, new_state, unwrap


class Defaults(NamedTuple):
    """A host's settings for every program."""

    quota: Quota
    engine: str
    yield_every: int | None
    ceiling: Quota | None = None
    calls: HostCalls | None = None

    def limit(self, quota: Quota | None) -> Quota:
        """The quota of a program that is spawned with this one."""
        quota = to_quota(quota, self.quota)
        return quota if self.ceiling is None else stricter(quota, self.ceiling)


def check_yield_every(yield_every: int | None) -> int | None:
    return None if yield_every is None else check_int("yield_every", yield_every, least=1)


def prepare(
    program: Program | Machine | Data,
    defaults: Defaults,
    quota: Quota | None,
    seed: int | None,
    calls: HostCalls | None,
    stdin: object,
) -> tuple[Driver, HostCalls | None]:
    """Return the driver, and the calls that it is to make. `stdin` is fed to it if that is data."""
    data = to_bytes("stdin", stdin) if stdin is not None and isinstance(stdin, Data) else None
    if isinstance(program, Machine):
        driver, calls = _carry_on(program, defaults, quota, seed, calls, stdin is not None and data != b"")
    else:
        quota, calls = defaults.limit(quota), check_calls(defaults.calls if calls is None else calls)
        driver = new_driver(new_state(program, seed), quota, defaults.engine, calls)
    if data is not None:
        driver.state.input.feed(data)
        driver.state.input.close()
    return driver, calls


def _carry_on(
    machine: Machine,
    defaults: Defaults,
    quota: Quota | None,
    seed: int | None,
    calls: Calls | None,
    has_input: bool,
) -> tuple[Driver, HostCalls | None]:
    """Make a `Machine` ready to run on in a host."""
    driver, own_quota, own_calls, is_new = unwrap(machine)
    state = driver.state
    if seed is not None:
        raise ValueError("seed cannot be given with a Machine, which has its own")
    if has_input and state.input.ended:
        raise ValueError("stdin cannot be given: this machine's input has already ended")
    quota = defaults.limit(own_quota if quota is None else quota)
    has_functions = own_calls is not None and all(isinstance(call, HostCall) for call in own_calls.values())
    if calls is None and not has_functions and defaults.calls is not None:
        same = select_calls(defaults.calls, state, "the machine")
        calls = defaults.calls if is_new else same
    calls = own_calls if calls is None else calls
    if calls is None and state.calls:
        names = ", ".join(repr(chr(op)) for op in state.calls)
        raise ValueError(f"calls is needed: the machine was saved with host calls bound to {names}")
    bound = check_calls(calls)
    return lend(machine, quota, defaults.engine, bound), bound


def select_calls(calls: HostCalls, state: State, subject: str) -> HostCalls:
    """Those of `calls` that a program was saved with. Any others would change what it does."""
    names = [call.name for call in state.calls.values()]
    if missing := [name for name in names if name not in calls]:
        raise ValueError(f"calls must bind {', '.join(map(repr, missing))}, which {subject} was saved with")
    return {name: calls[name] for name in names}


def check_calls(calls: Calls | None) -> HostCalls | None:
    """A copy of `calls`, each of which must have a function."""
    if calls is None:
        return None
    to_signatures(calls)
    return {name: check_type(f"calls[{name!r}]", call, HostCall) for name, call in calls.items()}
