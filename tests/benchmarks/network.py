"""`serve` on loopback, under a bounded load from another process."""

import gc
import os
import random
import resource
import selectors
import socket
import ssl
import struct
import time
from contextlib import asynccontextmanager, suppress
from functools import cache, partial
from operator import truediv
from statistics import median

import anyio
import trustme
from anyio.abc import SocketAttribute
from anyio.streams.tls import TLSListener

import asyncbef
from tests.benchmarks.report import (
    fresh_process,
    milliseconds,
    on_each_backend,
    p99,
    resident_bytes,
    timer_lateness,
)
from tests.support import ECHO, task_count

CLIENTS = 1000
MESSAGE_SIZE = 16


def allow_many_descriptors():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4 * CLIENTS)), hard))


@cache
def trusting(authority):
    return ssl.create_default_context(cadata=authority)


def greeted_client(port, authority):
    client = socket.create_connection(("127.0.0.1", port), timeout=30)
    if authority is not None:
        client = trusting(authority).wrap_socket(client, server_hostname="127.0.0.1")
    client.sendall(b"x")
    if client.recv(9) != b"x":
        raise SystemExit("the echo is wrong")
    return client


@cache
def clients_of(port, authority):
    """They stay connected until the process that makes the load ends."""
    return [greeted_client(port, authority) for _ in range(CLIENTS)]


def echo_load(port, authority, seconds):
    """Round trips a second, from many clients that each check every byte."""
    rng, trips, waiting = random.Random(1), 0, {}

    def send(client):
        # Not 255, which the program would take for the end of input.
        waiting[client] = rng.randbytes(MESSAGE_SIZE).replace(b"\xff", b"\0")
        client.sendall(waiting[client])

    clients, start = clients_of(port, authority), time.perf_counter()
    with selectors.DefaultSelector() as selector:
        for client in clients:
            selector.register(client, selectors.EVENT_READ)
            send(client)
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
                    trips += 1
                    if time.perf_counter() < start + seconds:
                        send(client)
        return trips / (time.perf_counter() - start)


def churn(port, authority, count):
    for number in range(count):
        with greeted_client(port, authority) as client:
            if number % 10 == 0:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


async def bare_echo(listener):
    async def echo(stream):
        async with stream:
            with suppress(anyio.BrokenResourceError):
                async for chunk in stream:
                    await stream.send(chunk)

    await listener.serve(echo)


async def program_echo(listener):
    await asyncbef.serve(listener, ECHO)


def with_tls(listener):
    """The certificate for clients to trust, and the wrapped listener."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    return authority.cert_pem.bytes().decode(), TLSListener(listener, context, standard_compatible=False)


@asynccontextmanager
async def loaded(server, secure=False):
    """Gives an async function that runs a load against `server`, always from the same process."""
    allow_many_descriptors()
    async with (
        await anyio.create_tcp_listener(local_host="127.0.0.1") as listener,
        anyio.create_task_group() as tasks,
    ):
        authority, outer = with_tls(listener) if secure else (None, listener)
        tasks.start_soon(server, outer)
        port = listener.extra(SocketAttribute.local_port)
        with fresh_process() as process:
            yield lambda load, *args: anyio.to_thread.run_sync(
                process.submit(load, port, authority, *args).result
            )
        tasks.cancel_scope.cancel()


async def lateness_under(apply, seconds):
    async def load():
        rates.append(await apply(echo_load, seconds))

    rates = []
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(load)
        return milliseconds(p99(await timer_lateness(lambda: rates)))


async def echo_rate(rounds=15, secure=False):
    """The two servers take turns at being loaded, so that drift in the machine's speed cancels out."""
    async with loaded(program_echo, secure) as ours, loaded(bare_echo, secure) as bare:
        rates = [await apply(echo_load, 1) for _ in range(1 + rounds) for apply in (ours, bare)]
        our_lateness, bare_lateness = await lateness_under(ours, 3), await lateness_under(bare, 3)
    our_rates, bare_rates = rates[2::2], rates[3::2]  # the first round connects and warms up
    ratios = sorted(map(truediv, our_rates, bare_rates))
    return {
        f"round trips a second, {CLIENTS:,} clients, {MESSAGE_SIZE} bytes each": f"{median(our_rates):,.0f}",
        "the same, of a bare anyio echo server": f"{median(bare_rates):,.0f}",
        f"ratio, the median of {rounds} rounds": f"{median(ratios):.2f}",
        "its range": f"{ratios[0]:.2f} to {ratios[-1]:.2f}",
        "1 ms timer's lateness under that load, p99": our_lateness,
        "the same, in the bare server": bare_lateness,
    }


async def leaks():
    async def usage():
        await anyio.sleep(0.5)
        gc.collect()
        return len(os.listdir("/proc/self/fd")), task_count(), resident_bytes()

    async with loaded(program_echo) as apply:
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
    on_each_backend("TCP", [echo_rate, leaks])
    on_each_backend("TLS", [partial(echo_rate, secure=True)])
