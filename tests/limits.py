"""A pytest plugin that bounds each test in memory, and makes pytest-timeout's limit hold in event loops."""

import asyncio
import inspect
import signal
import sys
from functools import wraps

import anyio
import pytest

MEMORY_LIMIT = 3 * 2**30
_TIME_LIMIT = pytest.StashKey()


def pytest_configure():
    """A test that allocates without end gets a `MemoryError`, and so does each process that it starts.

    The limit is on data, since a browser reserves far more address space than it uses.
    """
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or soft > MEMORY_LIMIT:
            resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, hard))


@pytest.hookimpl(wrapper=True)
def pytest_timeout_set_timer(item, settings):
    """The alarm repeats, since an event loop can swallow one failure, and cleaning up can hang too."""
    is_set = yield
    if settings.method == "signal":
        item.stash[_TIME_LIMIT] = settings
        signal.setitimer(signal.ITIMER_REAL, settings.timeout, max(1, settings.timeout / 20))
    return is_set


@pytest.hookimpl(wrapper=True)
def pytest_exception_interact(node):
    """pytest-timeout stops its timer at a failure, which would leave the teardown without a limit."""
    result = yield
    if limit := node.stash.get(_TIME_LIMIT, None):
        node.ihook.pytest_timeout_set_timer(item=node, settings=limit)
    return result


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    with pytest.MonkeyPatch.context() as patch:
        if _TIME_LIMIT in pyfuncitem.stash and inspect.iscoroutinefunction(pyfuncitem.obj):
            patch.setattr(pyfuncitem, "obj", _cancelled_by_alarm(pyfuncitem.obj))
        return (yield)


def _cancelled_by_alarm(test):
    """The first alarm cancels the test. Raising in the midst of Trio's loop would fail all its later tests.

    A deadline would not do, since a test may move its loop's clock.
    """

    @wraps(test)
    async def limited(**arguments):
        def cancel(number, frame):
            signal.signal(signal.SIGALRM, fail)
            call_soon(scope.cancel)

        token = anyio.lowlevel.current_token()
        loop = getattr(token, "native_token", token)  # anyio 4.10 gives the native token itself
        is_asyncio = isinstance(loop, asyncio.AbstractEventLoop)
        call_soon = loop.call_soon_threadsafe if is_asyncio else loop.run_sync_soon
        with anyio.CancelScope() as scope:
            fail = signal.signal(signal.SIGALRM, cancel)
            try:
                await test(**arguments)
            except anyio.get_cancelled_exc_class() as error:
                if scope.cancel_called:  # its traceback shows where the test was waiting
                    raise TimeoutError("the test reached its time limit") from error
                raise
            finally:
                signal.signal(signal.SIGALRM, fail)
        assert not scope.cancel_called, "the test reached its time limit"

    return limited
