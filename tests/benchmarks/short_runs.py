"""What a run costs beside its steps: in `run_sync`, in the command, and in the web server."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from asyncbef.cli.shared.options import QUOTA_OPTIONS, flag_for
from asyncbef.core.dialect import Dialect, to_dialect
from tests.benchmarks.report import milliseconds, print_table, timed
from tests.support import COMMAND, address_of

HERE = Path(__file__).parents[2]
# In Python alone, a longer program takes many times as long as under `auto`.
MOST_STEPS = {"interpreter": 500_000, "compiled": 40_000_000}

# For each line of input, it runs a batch of new programs and prints the seconds for one.
RUN_SYNC = """
import itertools, sys, time
from asyncbef import Quota, run_sync
numbers, quota = itertools.count(), Quota(steps=9)
for _ in sys.stdin:
    sources = [f"{next(numbers):06}+.{end}" for end in "@<" * 250]
    start = time.thread_time()
    results = [(result.steps, result.ok) for result in (run_sync(text, quota=quota) for text in sources)]
    print((time.thread_time() - start) / len(sources), flush=True)
    assert results == [(9, True), (9, False)] * 250
"""
# The web command, with one route that echoes JSON in place of its application.
BARE_SERVER = """
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route
from asyncbef.cli import main
from asyncbef.net.web import app
async def echo(request):
    return JSONResponse(await request.json())
app.create_app = lambda **options: Starlette(routes=[Route("/run", echo, methods=["POST"])])
main()
"""


def inside(checkout):
    """Options for a process that imports this checkout, and caches its bytecode."""
    return {
        "cwd": checkout,
        "env": {**os.environ, "PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""},
    }


def run_sync_seconds(checkouts, rounds=30):
    def batch(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        processes = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", RUN_SYNC], **pipes, **inside(path)))
            for path in checkouts
        ]
        return best([list(map(batch, processes)) for _ in range(rounds)])


def best(rounds):
    return [min(column) for column in zip(*rounds, strict=True)]


def command_seconds(command, checkout=HERE, case=None):
    data = case.input if case else b""
    seconds, done = timed(subprocess.run, command, input=data, capture_output=True, **inside(checkout))
    if not (case.accepts(done.stdout) if case else done.returncode == 0):
        raise SystemExit(f"{' '.join(command)} went wrong: {done.stderr.decode()}")
    return seconds


def start_ratios(checkouts, rounds=15):
    commands = [([sys.executable, "-c", "import asyncio, anyio, click"], HERE)]
    commands += [([*COMMAND, "run", "-e", "@"], path) for path in checkouts]
    imports, *runs = best([[command_seconds(*command) for command in commands] for _ in range(rounds)])
    return [seconds / imports for seconds in runs]


def command_for(case, engine):
    command = [*COMMAND, "run", str(case.path.resolve()), f"--engine={engine}", f"--seed={case.seed}"]
    for field, value in asdict(to_dialect(case.dialect)).items() - asdict(Dialect()).items():
        command.append(
            flag_for(field if value else f"no_{field}") + f"={value}" * (not isinstance(value, bool))
        )
    limits = asdict(case.quota).items()
    return command + [f"{QUOTA_OPTIONS[field][0]}={limit}" for field, limit in limits if limit is not None]


def auto_row(case, checkouts, repeats):
    steps = case.steps or case.quota.steps or MOST_STEPS["compiled"]
    runs = [("auto", path) for path in checkouts]
    runs += [(engine, HERE) for engine, most in MOST_STEPS.items() if steps <= most]
    auto, *others = best(
        [
            [command_seconds(command_for(case, name), path, case) for name, path in runs]
            for _ in range(repeats)
        ]
    )
    against, named = others[: len(checkouts) - 1], others[len(checkouts) - 1 :]
    ratios = [f"{auto / min(named):.2f}" if named else "", *(f"{auto / other:.2f}" for other in against)]
    return [case.name, milliseconds(auto), *ratios]


@contextmanager
def server(command, checkout):
    with subprocess.Popen(
        [*command, "web", "--port", "0"], stderr=subprocess.PIPE, **inside(checkout)
    ) as process:
        try:
            connection = HTTPConnection(*address_of(process), timeout=60)
            threading.Thread(target=process.stderr.read, daemon=True).start()
            yield process.pid, connection
            connection.close()
        finally:
            process.terminate()
            process.wait()


def cpu_seconds(pid):
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def server_ratios(checkouts, rounds=20, requests=50):
    def batch(pid, connection):
        before = cpu_seconds(pid)
        for number in range(requests):
            source = f"67*.@{number}"
            connection.request("POST", "/run", json.dumps({"source": source}).encode())
            answer = json.load(connection.getresponse())
            if answer.get("output") != "42 " and answer != {"source": source}:
                raise SystemExit(f"an answer is wrong: {answer}")
        time.sleep(0.03)  # the server finishes, and forgets this client's parsing time
        return cpu_seconds(pid) - before

    with ExitStack() as stack:
        servers = [stack.enter_context(server([sys.executable, "-c", BARE_SERVER], HERE))]
        servers += [stack.enter_context(server(COMMAND, path)) for path in checkouts]
        bare, *others = zip(*([batch(*one) for one in servers] for _ in range(rounds)), strict=True)
    return [median(ours / theirs for ours, theirs in zip(other, bare, strict=True)) for other in others]


def fixed_costs(checkouts):
    ours, *others = run_sync_seconds(checkouts)
    speeds = [
        f"{ours * 1e6:.1f} µs",
        *(f"{one * 1e6:.1f} µs, {one / ours:.2f} times as long" for one in others),
    ]
    ratios = {
        "`run -e @`, over importing asyncio, anyio and click": start_ratios(checkouts),
        "server CPU for a short /run, over a bare route's": server_ratios(checkouts),
    }
    rows = [["`run_sync` of a new 9-step program, half ended by a quota", *speeds]]
    rows += [[name, *(f"{ratio:.2f}" for ratio in row)] for name, row in ratios.items()]
    print_table("Short runs", ["measure", "this checkout", *checkouts[1:]], rows)


def measure(cases, against, repeats):
    checkouts = [HERE, *([against.resolve()] if against else [])]
    fixed_costs(checkouts)
    header = ["program", "time", "over the better Python engine", *(f"over {path}" for path in checkouts[1:])]
    print_table("The command under `auto`", header, [auto_row(case, checkouts, repeats) for case in cases])
