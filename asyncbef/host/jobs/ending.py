"""How a job ended, and the `Result` that says so."""

from __future__ import annotations

from time import perf_counter

from ...core.lazy import Charge
from ...core.result import Result, result_of, with_output
from ...core.state import State
from ...core.status import Reason, Status


class Ending:
    """A job's outcome. The `Result` is made on demand, as that doubles the cost of an ending."""

    __slots__ = ("error", "made", "pc", "reason", "status")

    def __init__(self, status: Status, reason: Reason | None, error: BaseException | None, pc: int) -> None:
        self.pc = pc  # a borrowed machine may run on
        self.status, self.reason, self.error = status, reason, error
        self.made: Result | None = None

    def make_result(self, state: State, cpu_time: float, output: bytes, charge: Charge | None) -> Result:
        """`output` is added to what the result has already. `charge` is told the seconds that this takes."""
        if self.made is None:
            started = perf_counter()
            self.made = result_of(state, self.status, self.reason, output, cpu_time, self.error, charge)
            if charge is not None:
                charge(perf_counter() - started)
        elif output:
            self.made = with_output(self.made, self.made.output + output)
        return self.made
