"""What the sampler keeps in a study's storage. Optuna's samplers use the same private API."""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from optuna.samplers._base import _process_constraints_after_trial
from optuna.storages import JournalStorage
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo.loop._hosted.loop import SNAPSHOT_EVERY, HostedLoop

ConstraintsFunc = Callable[[FrozenTrial], Sequence[float]]

_PROPOSAL, _SNAPSHOT = "mambo:proposal", "mambo:search"
_PIECE_LENGTH = 50_000  # MySQL's columns hold 65,535 bytes.


def _split(text: str) -> list[str]:
    return [text[start : start + _PIECE_LENGTH] for start in range(0, len(text), _PIECE_LENGTH)]


def _write(set_attribute: Callable[[str, Any], None], key: str, pieces: list[str]) -> None:
    for number, piece in enumerate(pieces):
        set_attribute(f"{key}:{number}", piece)
    set_attribute(key, len(pieces))


def _read(attributes: Mapping[str, Any], key: str) -> list[str]:
    return [attributes.get(f"{key}:{i}", "") for i in range(attributes.get(key, 0))]


class StudyAttributes:
    def __init__(self, study: Study) -> None:
        self._study, self._storage, self._id = study, study._storage, study._study_id  # noqa: SLF001

    def trials(self) -> list[FrozenTrial]:
        """Every trial. `study.get_trials` would show only Hyperband's current bracket."""
        return self._storage.get_all_trials(self._id, deepcopy=False)

    def other_trials(self, trial: FrozenTrial) -> list[FrozenTrial]:
        return [each for each in self.trials() if each.number != trial.number]

    def snapshot(self) -> str | None:
        """The search's state, or `None` if another process has not finished writing it.

        Each piece begins with its snapshot's checksum and length. Those of version 0.2 do not.
        """
        pieces = _read(self._storage.get_study_system_attrs(self._id), _SNAPSHOT)
        parts = [piece.rpartition(":") for piece in pieces]
        text = "".join(part[2] for part in parts)
        labels = {part[0] for part in parts}
        is_whole = len(labels) == 1 and labels.pop().partition("/")[2] in ("", str(len(pieces)))
        return text if is_whole else None

    def set_snapshot(self, trial: FrozenTrial, loop: HostedLoop) -> None:
        # A journal keeps everything that was ever written to it.
        is_sparing = isinstance(self._storage, JournalStorage) and loop.is_stored
        if not is_sparing or trial.number % SNAPSHOT_EVERY == 0:
            pieces = _split(text := loop.snapshot())
            label = f"{zlib.crc32(text.encode())}/{len(pieces)}:"
            set_attribute = partial(self._storage.set_study_system_attr, self._id)
            _write(set_attribute, _SNAPSHOT, [label + piece for piece in pieces])

    def set_proposal(self, trial: FrozenTrial, parameters: Mapping[str, Any]) -> None:
        set_attribute = partial(self._storage.set_trial_system_attr, trial._trial_id)  # noqa: SLF001
        _write(set_attribute, _PROPOSAL, _split(json.dumps(parameters)))

    def set_constraints(self, trial: FrozenTrial, state: TrialState, func: ConstraintsFunc) -> None:
        _process_constraints_after_trial(func, self._study, trial, state)

    def reloaded(self, trial: FrozenTrial) -> FrozenTrial:
        return self._storage.get_trial(trial._trial_id)  # noqa: SLF001

    def fixed_by_sampler(self) -> dict[str, Any]:
        """The values that a `PartialFixedSampler` fixes. It does not pass them to its sampler."""
        return dict(getattr(self._study.sampler, "_fixed_params", {}))


def proposal_for(trial: FrozenTrial) -> dict[str, float]:
    """The search's value of every parameter for a trial, in Optuna's internal representation."""
    return json.loads("".join(_read(trial.system_attrs, _PROPOSAL)) or "{}")


def given_to(trial: FrozenTrial) -> dict[str, Any]:
    """The values that a trial was enqueued with, and those that it has already."""
    return trial.system_attrs.get("fixed_params", {}) | trial.params
