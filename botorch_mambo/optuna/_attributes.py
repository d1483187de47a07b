"""What the sampler keeps in a study's storage. Optuna's own samplers use the same private ways."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from optuna.storages import JournalStorage
from optuna.study import Study
from optuna.trial import FrozenTrial

_PROPOSAL, _SNAPSHOT = "mambo:proposal", "mambo:search"
_PIECE_LENGTH = 50_000  # MySQL's columns hold 65,535 bytes.
_JOURNAL_EVERY = 20


def _write(set_attribute: Callable[[str, Any], None], key: str, text: str) -> None:
    starts = range(0, len(text), _PIECE_LENGTH)
    for number, start in enumerate(starts):
        set_attribute(f"{key}:{number}", text[start : start + _PIECE_LENGTH])
    set_attribute(key, len(starts))


def _read(attributes: Mapping[str, Any], key: str) -> str:
    return "".join(attributes.get(f"{key}:{i}", "") for i in range(attributes.get(key, 0)))


class StudyAttributes:
    def __init__(self, study: Study) -> None:
        self._storage, self._id = study._storage, study._study_id  # noqa: SLF001

    def other_trials(self, trial: FrozenTrial) -> list[FrozenTrial]:
        """All but this one. `study.get_trials` would show Hyperband's current bracket alone."""
        trials = self._storage.get_all_trials(self._id, deepcopy=False)
        return [each for each in trials if each.number != trial.number]

    def snapshot(self) -> str | None:
        return _read(self._storage.get_study_system_attrs(self._id), _SNAPSHOT) or None

    def set_snapshot(self, trial: FrozenTrial, take: Callable[[], str]) -> None:
        # A journal keeps everything that was ever written to it.
        if not isinstance(self._storage, JournalStorage) or trial.number % _JOURNAL_EVERY == 0:
            _write(partial(self._storage.set_study_system_attr, self._id), _SNAPSHOT, take())

    def set_proposal(self, trial: FrozenTrial, parameters: Mapping[str, Any]) -> None:
        set_attribute = partial(self._storage.set_trial_system_attr, trial._trial_id)  # noqa: SLF001
        _write(set_attribute, _PROPOSAL, json.dumps(parameters))

    def reloaded(self, trial: FrozenTrial) -> FrozenTrial:
        return self._storage.get_trial(trial._trial_id)  # noqa: SLF001


def proposal_for(trial: FrozenTrial) -> dict[str, float]:
    """What the search gave a trial, asked for or not, in Optuna's internal representation."""
    return json.loads(_read(trial.system_attrs, _PROPOSAL) or "{}")
