"""`MamBOSampler`: the loop's search as an Optuna sampler."""

import secrets
import threading
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo._arguments import check_choice, check_count, read_device
from botorch_mambo._old_pickles import check_version
from botorch_mambo._random import derive_seed
from botorch_mambo._readers.objectives import MOST_OBJECTIVES
from botorch_mambo.loop._hosted import ExhaustedError, HostedLoop, Settings
from botorch_mambo.loop._results.front import ParetoResult
from botorch_mambo.loop._results.result import Result
from botorch_mambo.models._view import PRESETS
from botorch_mambo.optuna._attributes import (
    ConstraintsFunc,
    StudyAttributes,
    given_to,
    proposal_for,
)
from botorch_mambo.optuna._parameters import (
    held_values,
    input_of,
    narrowed,
    nearest_value,
    retired_among,
    search_space_of,
    value_at,
    widened,
)
from botorch_mambo.optuna._result import result_of
from botorch_mambo.optuna._trials import TrialReader

_PICKLE_VERSION = 1
_MOST_RACES = 64


def _check_directions(study: Study) -> None:
    if len(study.directions) > MOST_OBJECTIVES:
        raise ValueError(
            f"The study has {len(study.directions)} `directions`, and `MamBOSampler` takes at most "
            f"{MOST_OBJECTIVES}. Make the others constraints, or use `NSGAIIISampler`."
        )


class MamBOSampler(BaseSampler):
    """Samples with the search of `minimize`, or with 2 to 4 directions that of `pareto`.

    The study's trials are all that it needs to go on, so any number of samplers may share a study,
    each for as little as one trial. A trial may repeat an earlier one, to measure it better.

    Args:
        seed: Fixes every random choice.
        n_startup_trials: The size of the starting design, counting the trials already there.
        preset: `"adaptive"` or `"paper"`.
        device: Where the search runs.
        constraints_func: Gives a finished trial's constraints, each met if it is zero or less, as
            for Optuna's samplers. `trial.set_constraint` works without it.

    Raises:
        ValueError: If an option is out of range, or `device` is absent.
        TypeError: If `constraints_func` cannot be called.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=MamBOSampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", 0, 1) - 0.3) ** 2, n_trials=16)
        >>> round(study.best_params["x"], 1)
        0.3
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        n_startup_trials: int | None = None,
        preset: str = "adaptive",
        device: str | torch.device | None = None,
        constraints_func: ConstraintsFunc | None = None,
    ) -> None:
        if seed is not None:
            check_count("seed", seed, 0)
        if n_startup_trials is not None:
            check_count("n_startup_trials", n_startup_trials, 2)
        check_choice("preset", preset, PRESETS)
        if constraints_func is not None and not callable(constraints_func):
            raise TypeError(
                f"`constraints_func` is {constraints_func!r}; pass a function from a trial to a "
                "list of numbers."
            )
        seed = secrets.randbits(32) if seed is None else int(seed)
        settings = Settings(preset, seed, n_startup_trials, str(read_device(device)))
        self._set_up(settings, constraints_func)

    def _set_up(self, settings: Settings, constraints_func: ConstraintsFunc | None) -> None:
        self._settings, self._constraints_func = settings, constraints_func
        self._lock = threading.Lock()  # The threads of `n_jobs` share one search.
        self._study: tuple[Any, ...] = ()
        self._reader: TrialReader | None = None
        self._loop: HostedLoop | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The search's own state is in the study."""
        state = {"version": _PICKLE_VERSION, "constraints_func": self._constraints_func}
        return state | self._settings._asdict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:  # Version 0.2 pickled its attributes.
            state = {"version": 1, "constraints_func": None} | state["_settings"]._asdict()
        check_version("sampler", state["version"], _PICKLE_VERSION)
        settings = Settings(*(state[name] for name in Settings._fields))
        self._set_up(settings, state["constraints_func"])

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        _check_directions(study)
        space = search_space_of(StudyAttributes(study).other_trials(trial))
        return {name: each for name, each in space.items() if not each.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        _check_directions(study)
        attributes = StudyAttributes(study)
        with self._lock:
            trials = attributes.other_trials(trial)
            # A parameter that `search_space` leaves out is fixed now, but varied in earlier trials.
            space = search_space_of(trials)
            space |= {name: each for name, each in search_space.items() if not each.single()}
            retired = retired_among(space, trials)
            # Both ends of a range beyond 2**53 can be one float, which leaves nothing to search.
            searched = search_space.keys() & space.keys() - retired
            if not any((each := input_of(name, space[name])).low < each.high for name in searched):
                return {}
            reader = self._reader_for(study, space, retired, trials)
            given = held_values(space, search_space, trials) | attributes.fixed_by_sampler()
            pins = reader.pins_of(given | given_to(trial))
            loop, x = self._propose(attributes, trial, reader, trials, pins)
            found = {
                name: value_at(at, space[name])
                for name, at in zip(space, x.tolist(), strict=True)
                if name not in retired
            }
            attributes.set_proposal(trial, {n: space[n].to_internal_repr(found[n]) for n in found})
            attributes.set_snapshot(trial, loop)
        return {name: value for name, value in found.items() if name in search_space}

    def _reader_for(
        self,
        study: Study,
        space: Mapping[str, BaseDistribution],
        retired: set[str],
        trials: Sequence[FrozenTrial],
    ) -> TrialReader:
        # A name alone does not tell a study from one that replaced it.
        identity = (study.study_name, *(first.datetime_start for first in trials[:1]))
        reader = self._reader
        if not reader or (self._study, reader.space, reader.retired) != (identity, space, retired):
            reader = self._reader = TrialReader(
                space, retired, study.directions, self._settings.device
            )
            self._study, self._loop = identity, None
        return reader

    def _propose(
        self,
        attributes: StudyAttributes,
        trial: FrozenTrial,
        reader: TrialReader,
        frozen: Sequence[FrozenTrial],
        pins: np.ndarray,
    ) -> tuple[HostedLoop, np.ndarray]:
        """Processes that plan at the same time find the same point, and all but one plan again."""
        trials = reader.read(frozen)
        for _ in range(_MOST_RACES):
            problem = reader.problem.with_persistent_pins(pins, trials.values())
            if self._loop is None or self._loop.problem != problem:
                self._loop = HostedLoop(problem, self._settings, attributes.snapshot())
                # The snapshot may know of trials that have ended since they were read.
                trials = reader.read(attributes.other_trials(trial))
            loop, known = self._loop, trials
            loop.follow(trials)
            try:
                (x,) = loop.propose(pins=pins)
            except ExhaustedError:  # The pruner would cut every point, but the trial needs one.
                loop.follow({key: each._replace(barred=False) for key, each in trials.items()})
                (x,) = loop.propose(pins=pins)
            trials = reader.read(attributes.other_trials(trial))
            if not any(np.array_equal(x, trials[key].x) for key in trials.keys() - known.keys()):
                break
        return loop, x

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that is new, or whose range in this trial excludes the search's value."""
        _check_directions(study)
        proposed = proposal_for(StudyAttributes(study).reloaded(trial)).get(param_name)
        if proposed is not None and isinstance(
            param_distribution, FloatDistribution | IntDistribution
        ):
            return nearest_value(proposed, param_distribution)
        # The trial's number is part of the seed, since all jobs of a study may share one seed.
        seed = derive_seed(self._settings.seed, trial.number, zlib.crc32(param_name.encode()))
        drawn = RandomSampler(seed).sample_independent(
            study, trial, param_name, narrowed(param_distribution)
        )
        return widened(drawn, param_distribution)

    def result(self, study: Study) -> Result | ParetoResult:
        """Report on a study as `minimize` or `pareto` would, in place of its luckiest trial.

        The answer is the complete trial with the best estimated mean. Pruned and running trials
        are left out. The study is not changed, and it may have had any sampler.

        Args:
            study: A study with at least one complete trial.

        Returns:
            A `Result` whose `x` has the parameters by name, or with several directions a
            `ParetoResult`. Objectives have the study's metric names, or else are `value`, or
            `values_0`, `values_1` and so on. Constraints are metrics under their keys.

        Raises:
            RuntimeError: If no trial has completed, or no parameter has a range.
            TypeError: If `study` is no study.
            ValueError: If it has more than four directions, or a range whose width overflows.

        Example:
            >>> import optuna
            >>> study = optuna.create_study(sampler=(sampler := MamBOSampler(seed=0)))
            >>> study.optimize(lambda trial: abs(trial.suggest_int("n", 1, 5) - 2), n_trials=8)
            >>> sampler.result(study).x
            {'n': 2}
        """
        if not isinstance(study, Study):
            raise TypeError(f"`study` is a {type(study).__name__}; pass an Optuna `Study`.")
        _check_directions(study)
        return result_of(study, self._settings)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func is not None:
            StudyAttributes(study).set_constraints(trial, state, self._constraints_func)
