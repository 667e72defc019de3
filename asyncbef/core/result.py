"""How a run ended."""

from __future__ import annotations

import operator
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .errors import BefungeError
from .hints import Hint, defer_hints
from .lazy import Lazy, lazy_fields, stored_fields
from .pickling import field_values, restore
from .state import State
from .status import CUT_SHORT, Reason, Status

_FAULTS = {
    "underflow": "popped an empty stack",
    "div_zero": "divided by zero",
    "io": "lost its input or output stream",
    "call": "failed in a host call",
}


@lazy_fields("hints", "warnings")
@dataclass(frozen=True, kw_only=True, repr=False, slots=True)
class Result:
    """How a run ended. `str()` says it in a sentence. Equality ignores `cpu_time`, `error` and `hints`."""

    status: Status
    reason: Reason | None
    """The quota's field name; or `underflow`, `div_zero`, `io` or `call`; else `None`."""
    steps: int
    output: bytes
    """Empty when the output was streamed."""
    stack: tuple[int, ...]
    position: tuple[int, int]
    cpu_time: float = field(compare=False)
    seed: int
    warnings: tuple[str, ...]
    error: BaseException | None = field(default=None, compare=False)
    """The exception behind `io` or `call`."""
    hints: tuple[Hint, ...] = field(default=(), compare=False)
    """Worked out when first read."""

    @property
    def text(self) -> str:
        """The output as UTF-8, with U+FFFD for what is not."""
        return self.output.decode("utf-8", "replace")

    @property
    def ok(self) -> bool:
        """Whether the program reached its `@`."""
        return self.status is Status.HALTED

    def check(self) -> Result:
        """Return this result if the program halted; otherwise raise `ProgramError`."""
        if not self.ok:
            raise ProgramError(self)
        return self

    def __str__(self) -> str:
        if self.status is Status.QUOTA_EXCEEDED:
            what = f"exceeded its {self.reason} quota"
        elif self.status is Status.FAULTED:
            what = f"{_FAULTS.get(self.reason or '', 'failed')} ({self.reason} fault)"
        else:
            what = "halted" if self.ok else f"was {self.status}"
        steps = f"{self.steps:,} step{'' if self.steps == 1 else 's'}"
        cause = "" if self.error is None else f": {_one_line(self.error)}"
        return f"The program {what} at {self.position} after {steps}{cause}."

    def __repr__(self) -> str:
        reason = f", reason={self.reason!r}" if self.reason else ""
        output = reprlib.repr(self.output[:100])
        return f"Result(status={self.status.value!r}{reason}, steps={self.steps}, output={output})"

    def __reduce__(self) -> tuple[Any, ...]:
        """The application's exception need not survive pickling, but the result must."""
        import pickle

        values = field_values(self)
        if self.error is not None:
            try:
                pickle.loads(pickle.dumps(self.error))
            except Exception:
                values["error"] = BefungeError(_one_line(self.error))
        return restore, (Result, values)


def result_of(
    state: State,
    status: Status,
    reason: Reason | None,
    output: bytes,
    cpu_time: float,
    error: BaseException | None = None,
    do_work: Callable[[Callable[[], Any]], Any] = operator.call,
) -> Result:
    """The hints are computed through `do_work` when they are first read, so that a host can time that."""
    compute = defer_hints(state, status in CUT_SHORT and reason != "idle_time")
    hints: Any = () if compute is None else Lazy(partial(do_work, compute))
    warnings: Any = state.layout.lazy_warnings
    return Result(
        status=status,
        reason=reason,
        steps=state.steps,
        output=output,
        stack=tuple(state.stack),
        position=state.position,
        cpu_time=cpu_time,
        seed=state.seed,
        warnings=warnings,
        error=error,
        hints=hints,
    )


def with_output(result: Result, output: bytes) -> Result:
    """A copy with other output. Unlike `dataclasses.replace`, it computes no lazy field."""
    values = stored_fields(result)
    values["output"] = output
    return Result(**values)


class ProgramError(BefungeError):
    """Raised by `Result.check` for a program that did not halt."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
        self.__cause__ = result.error


def _one_line(error: BaseException) -> str:
    message = " ".join(str(error).split()).rstrip(".")
    return f"{type(error).__name__}: {message}" if message else type(error).__name__
