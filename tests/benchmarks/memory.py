"""What each part of a program takes at its largest. It is resident memory, with the allocator's overhead."""

import gc

import anyio

from asyncbef import Dialect, Host, Machine, Program, Quota
from tests.benchmarks.report import in_fresh_process, print_table, resident_bytes
from tests.support import HELLO

COUNT = 1_000_000


def growth(make):
    gc.collect()
    before, kept = resident_bytes(), make()
    gc.collect()
    return resident_bytes() - before, kept


def stack_value():
    machine = Machine(
        "9:*:*:*:*99*9**>:1+v\n" + " " * 15 + "^   <", quota=Quota(stack=COUNT), engine="interpreter"
    )
    size, _ = growth(lambda: machine.run(20 * COUNT))
    return f"{size / len(machine.stack):.0f} bytes"


def written_cell():
    machine = Machine(Program("199p", Dialect(width=1000, height=1000, cell="int64")), engine="compiled")
    size, _ = growth(lambda: machine.run(100_000))
    return f"{size / COUNT:.1f} bytes"


def ended_program(count=20_000):
    async def run():
        async with Host() as host:
            processes = [host.spawn(HELLO) for _ in range(count)]
            return processes, [await process.wait() for process in processes]

    return f"{growth(lambda: anyio.run(run))[0] / count / 1024:.1f} KiB"


def llvm():
    return f"{growth(lambda: Machine('@', engine='native').run(1))[0] / 1e6:.0f} MB"


def measure():
    parts = {
        "a large value on the stack": stack_value,
        "a cell of a playfield that has been written to": written_cell,
        "an ended hello-world whose Process is kept": ended_program,
        "LLVM, with the native interpreter": llvm,
    }
    print_table("Memory", ["part", "size"], [[name, in_fresh_process(part)] for name, part in parts.items()])
