"""When a run's calls were made, and why some failed."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from botorch_mambo.loop._data.ledger import ADDED
from botorch_mambo.loop._results.history import Evaluation, has_failed

_NO_VALUE = "returned no finite value"


class Cause(NamedTuple):
    """`text` is that of the first call that failed in this way."""

    text: str
    calls: int


def failure_causes(history: Iterable[Evaluation]) -> list[Cause]:
    """The commonest first. Errors that differ only in their numbers count as one cause."""
    causes: dict[str, Cause] = {}
    for call in filter(has_failed, history):
        text = call.error or _NO_VALUE
        kind = re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", "#", text)
        first, count = causes.get(kind, (text, 0))
        causes[kind] = Cause(first, count + 1)
    return sorted(causes.values(), key=lambda cause: -cause.calls)


def starts_and_ends(history: Iterable[Evaluation]) -> tuple[np.ndarray, np.ndarray]:
    """In POSIX time. They are NaN where unknown, and for added data, which another run made."""
    times = [(np.nan, np.nan) if e.stage == ADDED else (e.started, e.seconds) for e in history]
    starts, seconds = np.reshape(times, (-1, 2)).T
    return starts, starts + np.nan_to_num(seconds)


def period_of(history: Iterable[Evaluation]) -> str | None:
    """From the first call's start to the last one's end, in words; `None` if that is unknown."""
    starts, ends = starts_and_ends(history)
    if np.isnan(starts).all():
        return None
    first, last = np.nanmin(starts), np.nanmax(ends)
    moment = datetime.fromtimestamp(last, UTC).strftime("%Y-%m-%d %H:%M:%S")
    return f"{timedelta(seconds=round(last - first))} elapsed; last call at {moment} UTC"
