"""`MamBOSampler`: the loop's search as an Optuna sampler."""

import secrets
import threading
from typing import Any, NamedTuple

import torch
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from botorch_mambo._arguments import check_choice, check_count
from botorch_mambo._random import derive_seed
from botorch_mambo.loop._hosted import HostedLoop, Settings
from botorch_mambo.models._view import PRESETS
from botorch_mambo.optuna._attributes import StudyAttributes, proposal_for
from botorch_mambo.optuna._parameters import nearest_value, search_space_of, value_at
from botorch_mambo.optuna._trials import TrialReader, problem_of


class _Live(NamedTuple):
    study: tuple[Any, ...]
    reader: TrialReader
    loop: HostedLoop


class MamBOSampler(BaseSampler):
    """Samples with the search of `minimize`, for a study with one objective.

    The search's state is kept in the study's storage, so a new sampler goes on where the last
    one stopped. A trial may repeat an earlier one, to measure it better.

    Args:
        seed: Fixes every random choice. Give each process that shares a study its own, or none.
        n_startup_trials: The size of the starting design, counting the trials already there.
        preset: `"adaptive"` or `"paper"`.
        device: Where the search runs.
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        n_startup_trials: int | None = None,
        preset: str = "adaptive",
        device: str | torch.device | None = None,
    ) -> None:
        if seed is not None:
            check_count("seed", seed, 0)
        if n_startup_trials is not None:
            check_count("n_startup_trials", n_startup_trials, 2)
        check_choice("preset", preset, PRESETS)
        try:
            device = str(torch.empty(0, device=device or "cpu").device)
        except (AssertionError, RuntimeError, TypeError) as error:
            raise ValueError(f'`device` is {device!r}; pass one that exists, or "cpu".') from error
        seed = secrets.randbits(32) if seed is None else int(seed)
        self._settings = Settings(preset, seed, n_startup_trials, device)
        self._random = RandomSampler(derive_seed(seed))
        self._lock = threading.Lock()
        self._live: _Live | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None, "_live": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}

    def reseed_rng(self) -> None:
        # The threads of `n_jobs` share one search, which keeps their points apart.
        self._random.reseed_rng()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        self._raise_error_if_multi_objective(study)
        return search_space_of(StudyAttributes(study).other_trials(trial))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
        space = {name: each for name, each in search_space.items() if not each.single()}
        if not space:
            return {}
        attributes = StudyAttributes(study)
        with self._lock:
            loop = self._loop_for(study, space, attributes.other_trials(trial))
            (x,) = loop.propose()
            found = {n: value_at(c, space[n]) for n, c in zip(space, x.tolist(), strict=True)}
            attributes.set_proposal(trial, {n: space[n].to_internal_repr(found[n]) for n in space})
            attributes.set_snapshot(trial, loop.snapshot)
        return found

    def _loop_for(
        self, study: Study, space: dict[str, BaseDistribution], trials: list[FrozenTrial]
    ) -> HostedLoop:
        """The live loop if it is this study's and this problem's, brought up to date."""
        problem, live = problem_of(space, study.direction, trials), self._live
        # A name alone does not tell a study from one that replaced it.
        identity = (study.study_name, *(first.datetime_start for first in trials[:1]))
        if not live or (live.study, live.reader.space, live.loop.problem) != (
            identity,
            space,
            problem,
        ):
            loop = HostedLoop(problem, self._settings, StudyAttributes(study).snapshot())
            live = self._live = _Live(identity, TrialReader(space, study.direction), loop)
        live.loop.follow(live.reader.read(trials))
        return live.loop

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that is new, or whose range in this trial excludes the search's value."""
        self._raise_error_if_multi_objective(study)
        proposed = proposal_for(StudyAttributes(study).reloaded(trial)).get(param_name)
        if proposed is not None and isinstance(
            param_distribution, FloatDistribution | IntDistribution
        ):
            return nearest_value(proposed, param_distribution)
        return self._random.sample_independent(study, trial, param_name, param_distribution)
