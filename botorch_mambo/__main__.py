"""Print the state of a stored run, live or ended, and write its report."""

import argparse
import os
import sys
from collections.abc import Sequence

from botorch_mambo._space.box import Box
from botorch_mambo.loop import load_result
from botorch_mambo.loop._results.history import History, tally
from botorch_mambo.loop._results.tallies import failure_causes, period_of
from botorch_mambo.loop._storage.run_file import read_tables, resolve
from botorch_mambo.loop._storage.store import Stored, decode

_MOST_CAUSES, _LONGEST_CAUSE = 5, 200


def _state_lines(stored: Stored, history: History, path: str) -> list[str]:
    ledger, budget = stored.ledger, stored.settings["options"].get("budget")
    pending = sum(map(len, ledger.open_slots.values()))
    made = f"{ledger.committed - pending:,}" + (f" of {budget:,}" if budget else "")
    lines = [f"{made} calls made, {pending:,} pending", period_of(history)]
    # Taking the lock, to see whether it is held, could keep out a run that is just starting.
    if os.path.exists(os.path.realpath(path) + ".lock"):
        lines.append("the run is live, or was killed")
    causes = failure_causes(history)
    lines += [f"{calls:,} failed: {text[:_LONGEST_CAUSE]}" for text, calls in causes[:_MOST_CAUSES]]
    if others := sum(calls for _, calls in causes[_MOST_CAUSES:]):
        lines.append(f"{others:,} failed for other causes")
    return [line for line in lines if line]


def _printable(line: str) -> str:
    """Names and error texts must not steer the terminal, nor fail in its encoding."""
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)
    encoding = sys.stdout.encoding or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)


def _show(path: str, html: str | None) -> None:
    if (stored := decode(read_tables(path), path)) is None:
        raise RuntimeError(f"{path} holds no run yet.")
    if html is not None and os.path.exists(html) and os.path.samefile(html, path):
        raise ValueError("`--html` is the run file itself; choose another path.")
    try:
        result = load_result(path)
        history, lines = result.history, repr(result).splitlines()
    except RuntimeError as error:  # Before the first value, the failures are still worth showing.
        if html is not None:
            raise
        history = History.of(stored.ledger, Box.described(stored.settings), None)
        lines = [str(error), f"  {tally(history, None)}"]
    lines += [f"  {line}" for line in _state_lines(stored, history, path)]
    print(*map(_printable, lines), sep="\n")
    if html is not None:
        result.to_html(html)
        print(_printable(f"Wrote {html}"))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m botorch_mambo", description=__doc__)
    parser.add_argument("run", help="the file that the run has as `storage`")
    parser.add_argument("--html", metavar="PATH", help="also write a report to this file")
    given = parser.parse_args(arguments)
    try:
        _show(resolve(given.run), given.html and os.path.expanduser(given.html))
    except (OSError, RuntimeError, ValueError, ImportError) as error:
        print(_printable(f"error: {str(error).removeprefix('`storage` ')}"), file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
