"""Python source for a host call inside a generated function. See `CallHandler` for the host's side."""

from __future__ import annotations

from ...core.arithmetic import HIGHEST, LOWEST
from ...core.state import State
from ...core.status import NEEDS_CALL, RUNNING
from ..calls import TURN_OVER, CallHandler, pass_call
from ..compiler import ir
from .values import SMALL, Calculator, Operand


def _complete(state: State, handler: CallHandler, answer: object) -> None:
    if handler.complete(answer):
        pass_call(state)


# The names that the source uses.
GLOBALS = {
    "BaseException": BaseException,
    "type": type,
    "tuple": tuple,
    "NEEDS_CALL": NEEDS_CALL,
    "RUNNING": RUNNING,
    "TURN_OVER": TURN_OVER,
    "complete": _complete,
}
# The first test is the quick one.
_FITS = f"-{SMALL} < {{0}} and {{0}} < {SMALL} or {LOWEST} <= {{0}} <= {HIGHEST}"
_UNUSUAL = "return complete(state, handler, answer)"


def write_call(call: ir.Call, code: Calculator, held: list[Operand], steps: int) -> list[Operand]:
    """Write the call that comes `steps` steps after the last change to `fuel`, and return its results.

    The function can look at the machine, so the values in `held` go onto the real stack first. The last of
    them are its arguments. If the call ends the turn, the source ends with a `return`.
    """
    texts = [code.exact(value).text for value in held]
    arguments = "".join(f", {text}" for text in texts[len(texts) - call.pops :])
    push(texts, code)
    code.line(f"state.pc = {call.pc}; state.steps = goal - (fuel - {steps})")
    code.line(f"state.status = NEEDS_CALL; state.call = {call.op}")
    code.line(f"try: answer = functions[{call.op}](process{arguments})")
    code.line("except BaseException as error: return handler.fail(error)")

    results = [code.variable() for _ in range(call.pushes)]
    names = [result.text for result in results]
    doubts = ["state.status is not NEEDS_CALL"]
    if not results:
        doubts.append("answer is not None")
    elif len(results) == 1:
        code.line(f"{names[0]} = answer")
    else:
        code.line(f"if type(answer) is not tuple or len(answer) != {len(results)}: {_UNUSUAL}")
        code.line(f"{', '.join(names)} = answer")
    doubts += [f"type({name}) is not int or not ({_FITS.format(name)})" for name in names]
    if not call.ends_turn:
        doubts += "state.rewritten is not None", "stopwatch() >= handler.deadline"
    else:
        doubts.append(
            "handler.deadline == TURN_OVER"
        )  # as after `renew`, which may have lowered the stack's limit
    code.line(f"if {' or '.join(doubts)}: {_UNUSUAL}")

    if call.pops:
        code.line("stack.pop()" if call.pops == 1 else f"del stack[-{call.pops}:]")
    if not call.ends_turn:
        code.line("state.status = RUNNING")
        return results
    push(names, code)
    code.line(f"state.pc = {call.next_pc}; state.steps += 1; state.status = RUNNING")
    code.line("handler.deadline = TURN_OVER; handler.yielded = True")
    code.line("return")
    return []


def push(texts: list[str], code: Calculator) -> None:
    if len(texts) > 2:
        code.line(f"stack += {', '.join(texts)}")
    else:
        for text in texts:
            code.line(f"stack.append({text})")
