"""What a report says, as plain text, tables and pictures."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions import BotorchWarning, InputDataError

from botorch_mambo.loop import ParetoResult, Result
from botorch_mambo.loop._data.ledger import ADDED, INITIAL
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES
from botorch_mambo.loop._results.history import History, is_stale, tally
from botorch_mambo.loop._results.result import baseline_of, mean_at_baseline
from botorch_mambo.loop._results.tallies import failure_causes, period_of, starts_and_ends
from botorch_mambo.plots._calls import draw_progress, plot_progress
from botorch_mambo.plots._front import plot_front
from botorch_mambo.plots._model import plot_cross_validation, plot_importance, plot_slice
from botorch_mambo.plots._report.pictures import Picture, picture

_INCHES = 5.6, 3.7
_TOLERANCE_SHARE = 0.05
_TIME_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
_LONGEST_ERROR = 2000
_ESTIMATED = (
    "No calls were made to measure this answer after it was chosen. Its values are estimates, "
    "which tend to be optimistic."
)


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()


def contents_of(result: Result | ParetoResult) -> dict[str, Any]:
    """The template's variables. `figures` are the headline's pairs of a label and a value."""
    contents = _of_front(result) if isinstance(result, ParetoResult) else _of_optimum(result)
    contents["sections"].insert(1, _progress(result))
    contents["sections"].append(_failures(result.history))
    if stale := sum(map(is_stale, result.history)):
        caution = f"Fresh calls contradicted {stale:,} older ones, which the answer leaves out."
        contents["cautions"].append(caution)
    lines = [tally(result.history, result.stop_reason), period_of(result.history)]
    return contents | {"summary": ". ".join(filter(None, lines)) + "."}


def _with_error(mean: float, sem: float) -> str:
    """The error has two digits, and the mean as many decimals. An exact value has no error."""
    if sem == 0:
        return f"{mean:.6g}"
    if not (1e-7 < sem < 1e9 and abs(mean) < 1e12):
        return f"{mean:.6g} ± {sem:.2g}"
    decimals = max(0, 1 - int(np.floor(np.log10(sem))))
    return f"{mean:.{decimals}f} ± {sem:.{decimals}f}"


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _values(x: Any) -> list[str]:
    return list(map(_shown, x.values() if isinstance(x, dict) else x.tolist()))


def _of_optimum(result: Result) -> dict[str, Any]:
    word = "Minimum" if result.direction == "minimize" else "Maximum"
    basis = "measured" if result.measured else "estimated"
    figures = [(f"{word}, {basis}", _with_error(result.mean, result.sem))]
    if (start := mean_at_baseline(result)) is not None:
        figures.append(("At the start (x0)", _with_error(*start)))
        figures.append(("Gain over the start", _with_error(*result.improvement_over())))
    if result.feasibility < 1:
        figures.append(("Chance that the limits hold", f"{result.feasibility:.1%}"))
    cautions = [] if result.measured else [_ESTIMATED]
    if result.feasibility < 0.5:
        cautions.append("No point is likely to meet the limits. This one is the nearest miss.")
    if result.failure_rate > 0:
        cautions.append(f"{result.failure_rate:.0%} of the calls at this point failed.")
    try:
        sections = [_answer(result, has_models=True), *_model_sections(result)]
    except (*NUMERICAL_FAILURES, InputDataError) as error:
        cautions.append(f"No model could be fitted, so its parts are left out: {error}")
        warnings.warn(cautions[-1], BotorchWarning, stacklevel=5)
        sections = [_answer(result, has_models=False)]
    title = "The best point found"
    return {"title": title, "figures": figures, "cautions": cautions, "sections": sections}


def _tolerance(result: Result) -> float:
    """A round share of the answer's lead over the first points, and no less than its error."""
    values = np.array([call.value for call in result.history])
    first = values[[call.stage in (ADDED, INITIAL) for call in result.history]]
    first = values if np.isnan(first).all() else first
    lead = float(np.nanquantile(np.abs(first - result.mean), 0.25, method="higher"))
    return float(f"{np.fmax(_TOLERANCE_SHARE * lead, 2 * result.sem):.1g}") or 1e-9


def _answer(result: Result, has_models: bool) -> Section:
    names = list(dict.fromkeys(column[0] for column in result.columns))
    columns, order, text = {"Input": names, "Value": _values(result.x)}, range(len(names)), ""
    if (x0 := baseline_of(result)) is not None:
        columns["Start (x0)"] = _values(x0)
    if has_models:
        tolerance, shares = _tolerance(result), list(result.importance.values())
        columns[f"Range within {tolerance:g}"] = [
            ", ".join(map(str, ends)) if isinstance(ends, list) else " to ".join(map(_shown, ends))
            for ends in result.ranges(tolerance).values()
        ]
        columns["Importance"] = [f"{share:.1%}" for share in shares]
        order = np.argsort(np.negative(shares), kind="stable").tolist()
        text = (
            f"While one input moves within its range, the objective's mean is at most "
            f"{tolerance:g} worse than here. A range is narrow where the data say little, and the "
            "losses of inputs that move together add up."
        )
    tables = [Table(list(columns), [[cells[i] for cells in columns.values()] for i in order])]
    if result.metrics:
        rows = [[name, _with_error(*pair)] for name, pair in result.metrics.items()]
        tables.append(Table(["Metric", "Mean at the answer"], rows))
    return Section("The answer", text, tables=tables)


def _model_sections(result: Result) -> list[Section]:
    shares = "Each input's share of the objective's variation within the bounds."
    along = "The model along the most important input. The star is the answer."
    check = (
        "Each point is predicted from the others. The dots should follow the diagonal, with about "
        "one in twenty in red. A flat cloud means that the model has learned little."
    )
    return [
        Section(
            "What matters",
            "A small share does not show that an input can be set freely. Its range does.",
            [
                picture(partial(plot_importance, result), shares, _INCHES),
                picture(partial(plot_slice, result), along, _INCHES),
            ],
        ),
        Section(
            "The model's check",
            pictures=[picture(partial(plot_cross_validation, result), check, _INCHES)],
        ),
    ]


def _of_front(result: ParetoResult) -> dict[str, Any]:
    front, basis = result.front, "measured" if result.measured else "estimated"
    figures = [
        (f"Trade-offs, {basis}", str(len(front))),
        ("Hypervolume", f"{result.hypervolume:.4g}"),
    ]
    cautions = [_ESTIMATED] if front and not result.measured else []
    if front and max(point.feasibility for point in front) < 0.5:
        cautions.append("No point is likely to meet the limits. The front holds the nearest miss.")
    goals = [
        f"{name} ({direction}, reference {result.reference[name]:.4g})"
        for name, direction in result.objectives.items()
    ]
    side = 2.6 * (len(goals) - 1) + 1
    caption = "The front with its 95% error bars, among the other points' observed means."
    drawn = picture(partial(plot_front, result), caption, (max(side, 5.6), max(side, 4.2)))
    text = f"The objectives are {', '.join(goals)}."
    section = Section("The front", text, [drawn], _front_tables(result) if front else [])
    title = "The best trade-offs found"
    return {"title": title, "figures": figures, "cautions": cautions, "sections": [section]}


def _front_tables(result: ParetoResult) -> list[Table]:
    front = result.front
    metrics = list(dict.fromkeys(name for point in front for name in point.metrics))
    header, rows = ["Point", *metrics], []
    for i, point in enumerate(front):
        pairs = map(point.metrics.get, metrics)
        rows.append([str(i), *("" if pair is None else _with_error(*pair) for pair in pairs)])
    if any(point.feasibility < 1 for point in front):
        header.append("Chance that the limits hold")
        rows = [[*row, f"{point.feasibility:.1%}"] for row, point in zip(rows, front, strict=True)]
    inputs = [[str(i), *_values(point.x)] for i, point in enumerate(front)]
    names = list(front.to_frame().columns[: len(inputs[0]) - 1])
    return [Table(header, rows), Table(["Point", *names], inputs)]


def _progress(result: Result | ParetoResult) -> Section:
    caption = "If the line still improves at the end, more calls will help."
    pictures = [picture(partial(plot_progress, result), caption, _INCHES)]
    starts, ends = starts_and_ends(result.history)
    if not np.isnan(starts).all():
        elapsed = np.maximum.accumulate(np.nan_to_num(ends - np.nanmin(starts)))
        long_enough = (pair for pair in _TIME_UNITS if elapsed[-1] >= 3 * pair[1])
        unit, seconds = next(long_enough, _TIME_UNITS[-1])
        draw = partial(draw_progress, result, places=elapsed / seconds, label=unit)
        pictures.append(picture(draw, "The same, against the time since the first call.", _INCHES))
    return Section("Progress", pictures=pictures)


def _failures(history: History) -> Section:
    if not (causes := failure_causes(history)):
        return Section("Failures", "No call failed.")
    rows = [[text[:_LONGEST_ERROR], f"{calls:,}"] for text, calls in causes]
    text = "Errors that differ only in their numbers are counted together, under the first."
    return Section("Failures", text, tables=[Table(["Cause", "Calls"], rows)])
