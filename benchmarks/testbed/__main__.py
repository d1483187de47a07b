"""Run methods on the test bed, compare them, or screen changes. Stored runs are skipped.

    run METHOD [--label LABEL] [--set NAME=VALUE ...]
    compare LABEL OTHER ...
    screen FILE.toml

Tune on numbers below 1000. Confirm on those from 1000 to 4999, and use each range once.
"""

import argparse
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.harness import RESULTS
from benchmarks.testbed.families import FAMILIES, GROUPS, make
from benchmarks.testbed.methods import METHODS, suits, with_settings
from benchmarks.testbed.regret import SCALE, Ratio, log_ratios
from benchmarks.testbed.runs import Key, Run, Table, read, run_all, run_one
from benchmarks.testbed.screen import Screen

STORED = RESULTS / "testbed.csv"


def _task(key: Key, label: str, name: str, settings: dict) -> list[Run]:
    method = METHODS[name]
    if settings:
        method = partial(with_settings, settings, **getattr(method, "keywords", {}))
    return [run_one(key, label, method)] if name == SCALE or suits(name, make(*key)) else []


def _run_missing(args: argparse.Namespace, label: str, task: Callable[[Key], list[Run]]) -> None:
    """Random search runs too, since it sets the scale of the regret."""
    done, tasks = read(args.out), []
    for key in ((family, number) for number in args.numbers for family in args.families):
        if SCALE not in done[key] and label != SCALE:
            tasks.append(partial(_task, key, SCALE, SCALE, {}))
        if label not in done[key]:
            tasks.append(partial(task, key))
    run_all(args.out, tasks, args.jobs)


def _chosen(args: argparse.Namespace) -> Table:
    runs = read(args.out).items()
    return {key: each for key, each in runs if key[0] in args.families and key[1] in args.numbers}


def _print(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)))


def run(args: argparse.Namespace) -> None:
    (name,), settings = args.names, tomllib.loads("\n".join(args.set))
    label = args.label or name
    _run_missing(args, label, partial(_task, label=label, name=name, settings=settings))


def compare(args: argparse.Namespace) -> None:
    table, (label, *others) = _chosen(args), args.names
    logs = [log_ratios(table, label, other) for other in others]
    rows = [[f"Regret of {label} over", *others]]
    for name, families in ({family: [family] for family in args.families} | GROUPS).items():
        ratios = [Ratio.of(each, families) for each in logs]
        rows.append([name, *(f"{each} of {each.count}" if each else "" for each in ratios)])
    times = [
        [sum(table[key][name].seconds for key in each) for name in (label, other)]
        for each, other in zip(logs, others, strict=True)
    ]
    _print([*rows, ["seconds", *(f"{ours:.0f} against {theirs:.0f}" for ours, theirs in times)]])


def screen(args: argparse.Namespace) -> None:
    design = Screen(Path(*args.names))
    if args.jobs:
        _run_missing(args, design.labels[0], design.run_pair)
    _print(design.rows(_chosen(args), GROUPS))


def main(argv: list[str] | None = None) -> None:
    actions = {action.__name__: action for action in (run, compare, screen)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=actions)
    parser.add_argument("names", nargs="+", help=f"the methods are {', '.join(METHODS)}")
    parser.add_argument("--label", help="of the stored runs; by default the method's name")
    parser.add_argument("--set", nargs="+", default=[], help="fields of `SearchSettings`")
    parser.add_argument("--numbers", nargs=2, type=int, default=[0, 24], metavar=("FROM", "BELOW"))
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    parser.add_argument("--out", type=Path, default=STORED)
    parser.add_argument("--jobs", type=int, default=2, help="with 0, a screen is only reported")
    args = parser.parse_args(argv)
    args.numbers = range(*args.numbers)
    actions[args.action](args)


if __name__ == "__main__":
    main()
