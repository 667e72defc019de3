"""`asyncbef web` in a process of its own on loopback, under bounded loads."""

import json
import re
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

import anyio

from asyncbef import Host
from asyncbef.asgi import create_app
from tests.benchmarks.hosting import BUSY
from tests.benchmarks.report import after, milliseconds, on_each_backend, print_table, timer_lateness
from tests.net.web.support import post
from tests.support import COMMAND, address_of


def hoarder(deep):
    """It writes to its playfield, may fill its stack with large values, and prints control characters."""
    fill = "9:*:*:*:*99*9**" + ('"~~"*4*' if deep else "1") + "09p>:1+09g1-:09p#v_"
    return f"{fill}>1,v\n{' ' * (len(fill) - 16)}^{' ' * 13}< ^  <"


@contextmanager
def server(*options):
    with subprocess.Popen(
        [*COMMAND, "web", "--port", "0", *map(str, options)], stderr=subprocess.PIPE
    ) as process:
        try:
            address = address_of(process)
            threading.Thread(target=process.stderr.read, daemon=True).start()
            yield process.pid, address
        finally:
            process.terminate()
            process.wait()


def requests_a_second(address, request, seconds, clients=24):
    def client(_):
        connection, count = HTTPConnection(*address, timeout=60), 0
        while not finished():
            connection.request("POST", "/run", json.dumps(request))
            if json.load(connection.getresponse()).get("steps") != request["quota"]["steps"]:
                raise SystemExit("an answer is wrong")
            count += 1
        connection.close()
        return count

    start, finished = time.perf_counter(), after(seconds)
    with ThreadPoolExecutor(clients) as pool:
        return sum(pool.map(client, range(clients))) / (time.perf_counter() - start)


def workers(rounds=5):
    heavy, light = {"source": BUSY, "quota": {"steps": 150_000}}, {"source": BUSY, "quota": {"steps": 100}}
    with (
        server("--engine", "interpreter") as (_, one),
        server("--engine", "interpreter", "--workers", 2) as (_, two),
    ):
        rate = requests_a_second(one, light, 3)
        ratios = [requests_a_second(two, heavy, 2) / requests_a_second(one, heavy, 2) for _ in range(rounds)]
    return [
        ["short requests a second, with one worker", f"{rate:,.0f}"],
        ["CPU-bound requests a second with two workers, over one's", f"{median(ratios):.2f}"],
    ]


def peak_memory(clients=100, seconds=25):
    """Each client fills every quota that takes memory, and never reads its answer."""
    rows = []
    for name, deep in ("1 MiB of output", False), ("that and a full stack", True):
        request = {
            "source": hoarder(deep),
            "dialect": {"cell": "int64", "width": 400, "height": 250},
            "input": "x" * 250_000,
        }
        body = json.dumps(request).encode()
        with server() as (pid, address), ExitStack() as stack:
            for _ in range(clients):
                client = stack.enter_context(socket.create_connection(address))
                with suppress(OSError):
                    client.sendall(
                        b"POST /run HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
                    )
            time.sleep(seconds)
            peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        rows.append(
            [
                f"peak memory with {clients} clients that do not read, each with {name}",
                f"{peak * 1.024e-3:.0f} MB",
            ]
        )
    return rows


async def beside_large_sources(seconds=3):
    async def keep_posting():
        while not finished():
            if (await post(app, body)).status_code != 200:
                raise SystemExit("a request was refused")

    body = json.dumps(
        {"source": "@" + "é" * 125_000, "dialect": {"unicode": True}}, ensure_ascii=False
    ).encode()
    figures = {}
    for count in 1, 100:
        async with Host() as host, anyio.create_task_group() as tasks:
            app, neighbour = create_app(host=host), host.spawn(BUSY)
            await anyio.sleep(1)  # for its code to be compiled
            start, before, finished = time.perf_counter(), neighbour.cpu_time, after(seconds)
            for _ in range(count):
                tasks.start_soon(keep_posting)
                await (
                    anyio.lowlevel.checkpoint()
                )  # the clients share this loop, and must not be what holds it
            lateness = await timer_lateness(finished)
            share = (neighbour.cpu_time - before) / (time.perf_counter() - start)
            neighbour.cancel()
        figures[f"a program's share of the time beside {count} posts at once of 250 KB of source"] = (
            f"{share:.0%}"
        )
        figures[f"a 1 ms timer's worst lateness beside those {count}"] = milliseconds(max(lateness))
    return figures


def measure():
    print_table("The web command", ["measure", "figure"], workers() + peak_memory())
    on_each_backend("The web application", [beside_large_sources])
