"""Put a program on a TCP port, and talk to it with three clients at once."""

import anyio
from anyio.abc import SocketAttribute

import asyncbef

DOUBLE = ">&:1+!#@_2*.v\n^           <"


async def client(port: int, numbers: str) -> None:
    async with await anyio.connect_tcp("127.0.0.1", port) as stream:
        await stream.send(numbers.encode())
        await stream.send_eof()
        reply = b"".join([chunk async for chunk in stream])
    print(numbers, "doubled:", reply.decode())


async def main() -> None:
    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    port = listener.extra(SocketAttribute.local_port)
    # Closing the listener makes `serve` return, once its connections have ended.
    async with anyio.create_task_group() as server, listener:
        server.start_soon(asyncbef.serve, listener, DOUBLE)
        async with anyio.create_task_group() as clients:
            for numbers in "1 2 3", "21", "500 5000":
                clients.start_soon(client, port, numbers)


if __name__ == "__main__":
    anyio.run(main)
