"""`serve` on loopback, under a bounded load from another process."""

import gc
import os
import random
import resource
import selectors
import socket
import struct
import time
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from operator import truediv
from statistics import median

import anyio
from anyio.abc import SocketAttribute

import asyncbef
from tests.benchmarks.report import in_fresh_process, on_each_backend, resident_bytes
from tests.support import ECHO, task_count

CLIENTS = 1000
MESSAGE_SIZE = 16


def allow_many_descriptors():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4 * CLIENTS)), hard))


def greeted_client(port):
    client = socket.create_connection(("127.0.0.1", port), timeout=30)
    client.sendall(b"x")
    if client.recv(9) != b"x":
        raise SystemExit("the echo is wrong")
    return client


def echo_load(port, warm_up=1.0, seconds=2.0):
    """Round trips a second, from many clients that each check every byte."""
    rng, trips, waiting = random.Random(1), 0, {}

    def send(client):
        # Not 255, which the program would take for the end of input.
        waiting[client] = rng.randbytes(MESSAGE_SIZE).replace(b"\xff", b"\0")
        client.sendall(waiting[client])

    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        # A busy server accepts slowly, so the load starts only when each client has had an answer.
        clients = [stack.enter_context(greeted_client(port)) for _ in range(CLIENTS)]
        for client in clients:
            selector.register(client, selectors.EVENT_READ)
            send(client)
        start = time.perf_counter() + warm_up
        while waiting:
            if not (ready := selector.select(30)):
                raise SystemExit("bytes were lost")
            for key, _ in ready:
                client = key.fileobj
                if not (data := client.recv(100)) or not waiting[client].startswith(data):
                    raise SystemExit("the echo is wrong")
                waiting[client] = waiting[client][len(data) :]
                if not waiting[client]:
                    del waiting[client]
                    if (now := time.perf_counter()) < start + seconds:
                        trips += now > start
                        send(client)
    return trips / seconds


def churn(port, count):
    for number in range(count):
        with greeted_client(port) as client:
            if number % 10 == 0:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


async def bare_echo(listener, new_filter=lambda: bytes):
    async def echo(stream):
        answer = new_filter()
        async with stream:
            with suppress(anyio.BrokenResourceError):
                async for chunk in stream:
                    await stream.send(answer(chunk))

    await listener.serve(echo)


async def machine_echo(listener):
    """The bare server, running the program as it reads. No scheduler can be faster than this."""
    program = asyncbef.Program(ECHO)

    def new_filter():
        machine = asyncbef.Machine(program)

        def answer(chunk):
            machine.feed(chunk)
            machine.run(2**62)
            return machine.take_output()

        return answer

    await bare_echo(listener, new_filter)


@asynccontextmanager
async def loaded(server):
    """Gives an async function that runs a load against `server`."""
    allow_many_descriptors()
    async with (
        await anyio.create_tcp_listener(local_host="127.0.0.1") as listener,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(server, listener)
        port = listener.extra(SocketAttribute.local_port)
        yield lambda load, *args: anyio.to_thread.run_sync(in_fresh_process, load, port, *args)
        tasks.cancel_scope.cancel()


async def echo_rate(rounds=3):
    servers, rates = [bare_echo, partial(asyncbef.serve, program=ECHO), machine_echo], []
    for server in servers * rounds:
        async with loaded(server) as apply:
            rates.append(await apply(echo_load))
    bare, served, unscheduled = (rates[first :: len(servers)] for first in range(len(servers)))

    def over_bare(ours):
        return f"{median(map(truediv, ours, bare)):.2f}"

    return {
        f"round trips a second, {CLIENTS:,} clients, {MESSAGE_SIZE} bytes each": f"{median(served):,.0f}",
        "the same, of a bare anyio echo server": f"{median(bare):,.0f}",
        "ratio": over_bare(served),
        "ratio of a bare server that calls Machine.run, with no turns": over_bare(unscheduled),
    }


async def leaks():
    async def usage():
        await anyio.sleep(0.5)
        gc.collect()
        return len(os.listdir("/proc/self/fd")), task_count(), resident_bytes()

    async with loaded(partial(asyncbef.serve, program=ECHO)) as apply:
        await apply(churn, 1_000)
        before = await usage()
        await apply(churn, 20_000)
        descriptors, tasks, memory = (now - then for now, then in zip(await usage(), before, strict=True))
    return {
        "after 20,000 connections, a tenth of them reset: change in descriptors": f"{descriptors:+}",
        "change in tasks": f"{tasks:+}",
        "change in resident memory": f"{memory / 1e6:+.1f} MB",
    }


def measure():
    on_each_backend("Network", [echo_rate, leaks])
