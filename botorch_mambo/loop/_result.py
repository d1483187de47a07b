"""What a run found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from botorch_mambo._extras import require
from botorch_mambo.models import AggregatedEmbeddedGP

_MAX_SHOWN = 6


class Evaluation(NamedTuple):
    """One call of the objective.

    Attributes:
        request: The id of its request.
        stage: "added", "initial", "search", "allocation" or "confirmation".
        point: A number that the replications of a point share.
        value: What it returned; NaN if it failed.
        best: The best point's estimated mean when the request was made; NaN before the first fit.
        best_sem: The standard error of that.
        x: The inputs, as a read-only array.
    """

    request: int
    stage: str
    point: int
    value: float
    best: float
    best_sem: float
    x: Any


class History(list[Evaluation]):
    """The evaluations, in the order in which their values arrived."""

    def to_frame(self) -> Any:
        """A pandas frame with a row for each call, and the inputs in columns `x0`, `x1`, ..."""
        pandas = require("pandas", "plot")
        frame = pandas.DataFrame(self, columns=Evaluation._fields)
        inputs = pandas.DataFrame(frame.pop("x").tolist()).add_prefix("x")
        return pandas.concat([frame, inputs], axis=1)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The best point of a run.

    Attributes:
        x: The point: a tensor if `bounds` was one, else an array.
        mean: The estimate of the objective's mean there.
        sem: The standard error of that estimate.
        n_evaluations: The calls recorded, with replications, failures and added values.
        history: Every call.
        direction: "minimize" or "maximize".
        stop_reason: "budget", "time_limit", "callback", "interrupt" or "error"; `None` from
            `MamBO.result()`.
    """

    x: Any
    mean: float
    sem: float
    n_evaluations: int
    history: History
    direction: str
    stop_reason: str | None
    _make_model: Callable[[], AggregatedEmbeddedGP] = field(kw_only=True)

    @cached_property
    def model(self) -> AggregatedEmbeddedGP:
        """A model of all the data, in the units of `x` and `mean`. It is fitted on first use."""
        return self._make_model()

    def __repr__(self) -> str:
        points = {call.point for call in self.history}
        failed = sum(call.value != call.value for call in self.history)
        shown = [f"{value:.4g}" for value in self.x[:_MAX_SHOWN].tolist()]
        if len(self.x) > _MAX_SHOWN:
            shown.append(f"... ({len(self.x):,} inputs)")
        word = "minimum" if self.direction == "minimize" else "maximum"
        return (
            f"Result: {word} {self.mean:.6g} ± {self.sem:.2g}\n"
            f"  at x = [{', '.join(shown)}]\n"
            f"  {self.n_evaluations:,} calls at {len(points):,} points, {failed:,} failed"
            + (f"; stopped by {self.stop_reason}" if self.stop_reason else "")
        )
