"""Measuring and printing, for every suite."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import anyio

BACKENDS = ("asyncio", "trio")


def print_table(title, header, rows):
    rows = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in rows:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    value = function(*args, **kwargs)
    return time.perf_counter() - start, value


def fresh_process():
    """So that one measure's garbage and compiled code do not colour the next."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_fresh_process(function, *args):
    with fresh_process() as process:
        return process.submit(function, *args).result()


def _run_on(backend, function, *args):
    return anyio.run(function, *args, backend=backend)


def on_each_backend(title, measures):
    """Print a table of what the async `measures` return, each a dict from row name to figure."""
    rows = []
    for measure in measures:
        columns = [in_fresh_process(_run_on, backend, measure) for backend in BACKENDS]
        rows += [[name, *(column[name] for column in columns)] for name in columns[0]]
    print_table(title, ["measure", *BACKENDS], rows)


def p99(samples):
    return sorted(samples)[int(len(samples) * 0.99)]


def milliseconds(seconds):
    return f"{seconds * 1000:.1f} ms"


def resident_bytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


async def timer_lateness(finished):
    """How late a 1 ms timer fires, each time, until `finished()`."""
    samples = []
    while not finished():
        start = time.perf_counter()
        await anyio.sleep(0.001)
        samples.append(time.perf_counter() - start - 0.001)
    return samples


def after(seconds):
    end = time.perf_counter() + seconds
    return lambda: time.perf_counter() > end


@contextmanager
def noting_steal():
    """On a virtual machine, time that the hypervisor takes away shows in every figure."""

    def ticks():
        with open("/proc/stat") as file:
            user, nice, system, _, _, irq, softirq, steal = map(int, file.readline().split()[1:9])
        return user + nice + system + irq + softirq, steal

    before = ticks() if os.path.exists("/proc/stat") else None
    yield
    if before:
        busy, stolen = (now - then for now, then in zip(ticks(), before, strict=True))
        print(f"\nCPU time stolen by the hypervisor meanwhile: {stolen / max(busy + stolen, 1):.0%}")
