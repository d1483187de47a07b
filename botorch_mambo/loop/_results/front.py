"""What a run with several objectives found."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from botorch_mambo._extras import require
from botorch_mambo._readers.tables import unused_label
from botorch_mambo._versioned import Versioned
from botorch_mambo.loop._results.evidence import closing_calls_at
from botorch_mambo.loop._results.history import History, input_columns, tally

_MAX_SHOWN = 8


@dataclass(frozen=True, eq=False)
class FrontPoint(Versioned):
    """One trade-off.

    Attributes:
        x: The point, as the objective gets it: a dict, a tensor or an array.
        metrics: The `(mean, sem)` there under each key that the objective returns.
        feasibility: The probability that `limits` hold there; 1 without limits.
    """

    x: Any
    metrics: dict[str, tuple[float, float]]
    feasibility: float


class Front(list[FrontPoint], Versioned):
    """Points of which none beats another in every mean, from the first objective's best on."""

    def __init__(
        self, points: Iterable[FrontPoint] = (), names: Sequence[str] | None = None
    ) -> None:
        super().__init__(points)
        self._names = names

    def to_frame(self) -> Any:
        """Lay the front out as a table.

        Returns:
            A pandas frame with a row for each point: the inputs, each metric with its `_sem`, and
            `feasibility`. A column whose name an input has gains a `_`.

        Raises:
            ImportError: Without the `plot` extra.
        """
        table, missing = input_columns([point.x for point in self], self._names), [float("nan")] * 2
        for name in dict.fromkeys(name for point in self for name in point.metrics):
            label = unused_label(name, table)
            table[label] = [point.metrics.get(name, missing)[0] for point in self]
            sems = [point.metrics.get(name, missing)[1] for point in self]
            table[unused_label(f"{label}_sem", table)] = sems
        table[unused_label("feasibility", table)] = [point.feasibility for point in self]
        return require("pandas", "plot").DataFrame(table)


@dataclass(frozen=True, repr=False, eq=False)
class ParetoResult(Versioned):
    """The best trade-offs of a run with several objectives.

    Attributes:
        front: At most 30 points, each with `x`, `metrics` and `feasibility`. `to_frame()` makes a
            table of them. If some beat a given `reference`, only those are here.
        hypervolume: That of the front's means, from `reference`. Points that are unlikely to meet
            `limits` add nothing.
        objectives: The direction of each, by name.
        reference: As it was given, or else a tenth of the front's extent beyond its worst means.
        n_evaluations: The calls recorded, with replications, failures and added values.
        history: Every call. Its `value` is the first objective, and `metrics` has them all.
        stop_reason: As in `Result`.

    Example:
        >>> from botorch_mambo import pareto
        >>> result = pareto(
        ...     lambda x: {"cost": x[0], "gain": x[0] ** 0.5}, [(0, 4)], 8,
        ...     {"cost": "minimize", "gain": "maximize"}, reference={"cost": 5, "gain": -1},
        ...     step=4, deterministic=True, progress=False,
        ... )
        >>> result.front.to_frame()[["cost", "gain"]].values.tolist(), result.hypervolume
        ([[0.0, 0.0], [4.0, 2.0]], 7.0)
    """

    front: Front
    hypervolume: float
    objectives: dict[str, str]
    reference: dict[str, float]
    n_evaluations: int
    history: History
    stop_reason: str | None
    _limits: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def measured(self) -> bool:
        """Whether the front's means rest on calls made after its points were chosen, or are exact.

        If not, they are estimates, which tend to be optimistic.
        """
        return bool(self.front) and all(
            closing_calls_at(self.history, point.x)
            or all(point.metrics[name][1] == 0 for name in self.objectives)
            for point in self.front
        )

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the front, the progress and the failures as one page, as `Result.to_html` does.

        Args:
            path: The file to write or replace.
        """
        require("botorch_mambo.plots._report", "plot").write_report(self, path)

    def __repr__(self) -> str:
        reference = ", ".join(f"{name} {value:.4g}" for name, value in self.reference.items())
        basis = "measured" if self.measured else "estimated"
        lines = [
            f"ParetoResult: {len(self.front)} points, hypervolume {self.hypervolume:.4g} from "
            f"{reference} ({basis})"
        ]
        count = min(len(self.front), _MAX_SHOWN)
        for i in (round(j * (len(self.front) - 1) / max(count - 1, 1)) for j in range(count)):
            means = (
                "{} {:.4g} ± {:.2g}".format(n, *self.front[i].metrics[n]) for n in self.objectives
            )
            lines.append(f"front[{i}]: {', '.join(means)}")
        if self.front and max(point.feasibility for point in self.front) < 0.5:
            lines.append("no point is likely to meet the limits")
        elif self.front and not self.hypervolume:
            lines.append("no point beats the reference")
        return "\n  ".join([*lines, tally(self.history, self.stop_reason)])


def limits_of(result: ParetoResult) -> dict[str, tuple[float, float]]:
    return result._limits  # noqa: SLF001
