"""The benchmark runner: `python -m tests.benchmarks --help`."""

import argparse
import platform
from pathlib import Path

from tests.benchmarks import compiling, engines, first_runs, games, hosting, memory, network, short_runs, web
from tests.benchmarks.cases import file_cases, listed_cases, own_cases
from tests.benchmarks.report import noting_steal

SUITES = {
    "engines": lambda args, cases: engines.compare_engines(cases, dict(args.peer), args.repeats),
    "first": lambda args, cases: first_runs.measure(
        list(listed_cases(args.cases, args.only, everything=True)) if args.cases else cases,
        dict(args.peer),
        args.repeats,
    ),
    "short": lambda args, cases: short_runs.measure(
        list(listed_cases(args.cases, args.only, everything=True)) if args.cases else cases,
        args.against,
        args.repeats,
    ),
    "tiering": lambda args, cases: engines.compare_tiering(cases),
    "overhead": lambda args, cases: engines.compare_hosted(cases),
    "hosting": lambda args, cases: hosting.measure(),
    "games": lambda args, cases: games.measure(),
    "network": lambda args, cases: network.measure(),
    "web": lambda args, cases: web.measure(),
    "memory": lambda args, cases: memory.measure(),
    "compiling": lambda args, cases: compiling.measure(),
}


def peer(text):
    name, _, command = text.partition("=")
    if not name or not command:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=COMMAND")
    return name, command


def main():
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks", description="Check every output, and print ratios from one run."
    )
    parser.add_argument(
        "programs",
        nargs="*",
        type=Path,
        help="programs that halt, or folders of them; default: the project's own",
    )
    parser.add_argument("--dialect", default="wide", help="of those programs; default: wide")
    parser.add_argument("--cases", type=Path, help="a JSON list of cases, of which those marked bench run")
    parser.add_argument(
        "--only", action="append", default=[], help="take instead the cases whose name starts so"
    )
    parser.add_argument(
        "--peer",
        action="append",
        default=[],
        type=peer,
        metavar="NAME=COMMAND",
        help="another interpreter; the program's path is added to the command",
    )
    parser.add_argument("--against", type=Path, help="another checkout, for the suite short to compare with")
    parser.add_argument("--suite", action="append", choices=[*SUITES, "all"], help="default: engines")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the best counts; default: 3")
    args = parser.parse_args()

    try:
        cases = [case for path in args.programs for case in file_cases(path, args.dialect)]
        cases += listed_cases(args.cases, args.only) if args.cases else []
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if (args.only or args.programs) and not cases:
        parser.error("there is no program to run; check the paths and --only")
    cases = cases or own_cases()
    print(f"{platform.python_implementation()} {platform.python_version()} on {platform.machine()}")
    for name in SUITES if "all" in (args.suite or ()) else args.suite or ["engines"]:
        with noting_steal():
            SUITES[name](args, cases)


if __name__ == "__main__":
    main()
