"""Judge a batch of programs on several processes, then with the same code on a Dask cluster.

    python examples/judge_batch.py                        # both, on this machine
    python examples/judge_batch.py --scheduler ADDRESS    # a cluster whose workers have asyncbef

A quota of steps, unlike one of time, gives the same verdict on every machine.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager

from distributed import Client, LocalCluster
from tqdm import tqdm

from asyncbef import Program, Quota, Result, run_sync

# The task: read n, and print the sum of 1 to n.
SUBMISSIONS = {
    "formula": Program("&:1+*2/.@"),
    "loop": Program('&>:00g+00p1-:v\n ^           _00g"&"-.@', "wide"),
    "byte cell": Program('&>:00g+00p1-:v\n ^           _00g"&"-.@'),
    "off by one": Program("&:1-*2/.@"),
    "endless": Program("&><"),
}
NUMBERS = [1, 2, 10, 100, 1_000, 5_000]
QUOTA = Quota(steps=500_000, output=100)


def judge(executor: Executor, title: str) -> dict[tuple[str, int], Result]:
    futures = {
        executor.submit(run_sync, program, input=str(number), quota=QUOTA, seed=0): (name, number)
        for name, program in SUBMISSIONS.items()
        for number in NUMBERS
    }
    return {futures[done]: done.result() for done in tqdm(as_completed(futures), title, len(futures))}


def print_verdicts(results: dict[tuple[str, int], Result]) -> None:
    verdicts: dict[str, Counter[str]] = {name: Counter() for name in SUBMISSIONS}
    for (name, number), result in sorted(results.items()):
        right = result.text.split() == [str(number * (number + 1) // 2)]
        verdicts[name][
            f"over its {result.reason} quota" if result.reason else "right" if right else "wrong"
        ] += 1
    for name, counts in verdicts.items():
        print(f"  {name}:", ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))


@contextmanager
def dask_executor(scheduler: str | None = None) -> Iterator[Executor]:
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            )
        )
        yield stack.enter_context(Client(cluster)).get_executor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a Dask cluster; default: start a local one"
    )
    scheduler = parser.parse_args().scheduler
    with ProcessPoolExecutor(2) as pool:
        print_verdicts(judge(pool, "process pool"))
    with dask_executor(scheduler) as cluster:
        print_verdicts(judge(cluster, "Dask"))


if __name__ == "__main__":
    main()
