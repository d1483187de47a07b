"""A study as a `Result` or a `ParetoResult`, with the study's own names and values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.study import Study
from optuna.trial import TrialState

from botorch_mambo._readers.outcomes import Outcome, Record
from botorch_mambo._readers.tables import unused_label
from botorch_mambo._space.box import Box
from botorch_mambo.loop._hosted import HostedLoop, Input, Problem, Settings, Trial
from botorch_mambo.optuna._attributes import StudyAttributes
from botorch_mambo.optuna._outcomes import constraint_name, objective_name
from botorch_mambo.optuna._parameters import number_at, retired_among, search_space_of
from botorch_mambo.optuna._trials import TrialReader

_FINEST_STEP = 1e-15  # A step below this share of a range's values is lost in rounding.


def result_of(study: Study, settings: Settings) -> Any:
    """Replay the complete and the failed trials in a loop of their own, and report on that."""
    everything = StudyAttributes(study).trials()
    frozen = [each for each in everything if each.state in (TrialState.COMPLETE, TrialState.FAIL)]
    if not any(each.state == TrialState.COMPLETE for each in frozen):
        raise RuntimeError("There is no result yet: no trial of `study` has completed.")
    searched = search_space_of(everything)
    retired = retired_among(searched, frozen)
    # Trials that asked for a retired parameter may have values that can no longer be reached.
    frozen = [each for each in frozen if not retired & each.params.keys()]
    constant = {name: each for trial in frozen for name, each in trial.distributions.items()}
    space = {n: each for n, each in sorted((constant | searched).items()) if n not in retired}
    reader = TrialReader(space, set(), study.directions, settings.device)
    trials = reader.read(frozen)
    names = _output_names(study, reader.constraint_keys)
    problem = _renamed(reader.problem, names, study)._replace(
        inputs=tuple(_shown_input(name, each) for name, each in space.items())
    )
    if not problem.has_free_input:
        raise RuntimeError("There is no result: no parameter of `study` has a range to search.")
    box, loop = problem.space(settings.device).box, HostedLoop(problem, settings)
    shown = {}
    for trial in frozen:
        if (read := trials.get(key := str(trial.number))) is not None:
            outcome = _shown_outcome(read.outcome, trial, names)
            shown[key] = Trial(_shown_point(read.x, space, box), outcome, read.searched)
    loop.follow(shown)
    return loop.result()


def _output_names(study: Study, constraint_keys: Sequence[str]) -> dict[str, str]:
    """The user's name for each of the sampler's outputs, as in `study.trials_dataframe()`."""
    count = len(study.directions)
    given = study.metric_names or (
        ["value"] if count == 1 else [f"values_{i}" for i in range(count)]
    )
    own = [*map(objective_name, range(count)), *map(constraint_name, constraint_keys)]
    names: dict[str, str] = {}
    for key, name in zip(own, [*given, *constraint_keys], strict=True):
        names[key] = unused_label(name, names.values())
    return names


def _renamed(problem: Problem, names: Mapping[str, str], study: Study) -> Problem:
    is_named = bool(problem.limits or study.metric_names)
    return problem._replace(
        limits=tuple((names[name], low, high) for name, low, high in problem.limits),
        objectives=tuple((names[name], way, end) for name, way, end in problem.objectives),
        metric=names[objective_name(0)] if is_named else None,
    )


def _shown_input(name: str, distribution: Any) -> Input:
    """An input that takes the parameter's own values."""
    if isinstance(distribution, CategoricalDistribution):
        options = _distinct_choices(distribution)
        return Input(name, 0, len(options) - 1, unordered=True, listed=True, options=options)
    low, high = distribution.low, distribution.high
    is_whole, step = isinstance(distribution, IntDistribution), distribution.step or 0
    if (is_whole and step == 1) or low == high or step < _FINEST_STEP * max(-low, high):
        step = 0
    return Input(name, float(low), float(high), is_whole, distribution.log, step=step)


def _distinct_choices(distribution: Any) -> tuple[Any, ...]:
    """Optuna allows equal choices, such as 1 and `True`, and takes the first of them for all."""
    choices = enumerate(distribution.choices)
    return tuple(each for i, each in choices if distribution.to_internal_repr(each) == i)


def _shown_point(x: np.ndarray, space: Mapping[str, BaseDistribution], box: Box) -> np.ndarray:
    """A point of the sampler's search, in the coordinates of `_shown_input`."""
    shown: list[float] = []
    for at, distribution in zip(x.tolist(), space.values(), strict=True):
        if isinstance(distribution, CategoricalDistribution):
            first = distribution.to_internal_repr(distribution.to_external_repr(at))
            positions = map(distribution.to_internal_repr, _distinct_choices(distribution))
            shown.append(list(positions).index(first))
        else:
            shown.append(number_at(at, distribution))
    point = np.array(shown, dtype=float)
    # Optuna's third step of 0.1 is 0.30000000000000004, and the box's is 0.3.
    nearest = box.on_grid(point)
    return np.where(np.abs(point - nearest) < 1e-6 * box.step, nearest, point)


def _shown_outcome(outcome: Any, trial: Any, names: Mapping[str, str]) -> Outcome:
    metrics = {names[key]: each for key, each in outcome.metrics.items()}
    record = Record(trial.datetime_start.timestamp(), trial.duration.total_seconds())
    return outcome._replace(metrics=metrics, record=record)
