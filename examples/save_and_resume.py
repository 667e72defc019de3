"""Stop a program in the middle of its work, save it to a file, and finish it in another host."""

import tempfile
from pathlib import Path

import anyio

from asyncbef import Host, Machine

RUNNING_TOTAL = ">&:1+!#@_+:.v\n^           <"


async def main() -> None:
    async with Host() as host:
        process = host.spawn(RUNNING_TOTAL)
        await process.stdin.send(b"100 2")  # the second number is not complete yet
        print("Before:", (await process.stdout.receive()).decode())
        process.cancel()
        await process.wait()  # now no byte is on its way

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "total.snapshot")
        path.write_bytes(process.snapshot())
        machine = Machine.restore(path.read_bytes())

    async with Host() as host:
        result = await host.spawn(machine).communicate(b"3 1000")
    print("After: ", result.text)


if __name__ == "__main__":
    anyio.run(main)
