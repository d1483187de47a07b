"""What a call may return: a number, `(mean, sem)`, or a dict of those."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats, is_missing
from botorch_mambo._readers.objectives import read_objectives, read_reference
from botorch_mambo._readers.tables import is_labelled_series, label_key

_NAMES_A_SEM = re.compile(r"sem|err|(^|_)se$", re.IGNORECASE)


UNNAMED = ""  # the name of an objective that returns a bare number

Outputs = Mapping[str, tuple[float, float]]  # (mean, sem) by name, in the user's sign


class Record(NamedTuple):
    """What is kept of a call beside its numbers. The search reads none of it.

    Attributes:
        started: In POSIX time.
        error: The type and message of the exception that made the call fail.
        texts: The strings and paths that the call returned, by key.
    """

    started: float = np.nan
    seconds: float = np.nan
    error: str | None = None
    texts: Mapping[str, str] = {}


class Outcome(NamedTuple):
    """A call as users give it, in their sign: the first objective, and the other outputs by name.

    NaN stands for a value or a sem that is missing. A call that lacks an objective has failed,
    unless it `is_partial`: an added row in which that objective was not measured.
    """

    value: float = np.nan
    sem: float = np.nan
    metrics: Outputs = {}
    record: Record = Record()
    is_partial: bool = False

    def outputs(self, first: str) -> Outputs:
        """All the outputs, given the name of the first objective."""
        return {first: (self.value, self.sem), **self.metrics}


class LackingObjective(ValueError):
    """`kept` is the call as a failed one, with the values that it did give."""

    kept: Outcome

    def __reduce__(self) -> tuple[Any, ...]:
        """Users know it as a `ValueError`, and a pickle may name no private class."""
        return ValueError, self.args, {k: each for k, each in vars(self).items() if k != "kept"}


@dataclass(frozen=True)
class Goal:
    """The `metric` to optimise, and limits `low` and `high` on the means of those `limited`.

    For a Pareto front, `objectives` has the direction of each, and `metric` is the first of them.
    """

    metric: str | None
    limited: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    objectives: Mapping[str, str] = field(default_factory=dict)
    reference: Mapping[str, float | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        metric: str | None = None,
        limits: Mapping[str, Any] | None = None,
        objectives: Mapping[str, str] | None = None,
        reference: Mapping[str, float | None] | None = None,
    ) -> "Goal":
        if metric is not None and not isinstance(metric, str):
            raise TypeError(
                f"`metric` is {metric!r}; pass the one key to optimise, as a string. For several, "
                "use `pareto`."
            )
        if metric is not None and objectives is not None:
            raise ValueError("`metric` and `objectives` both say what to optimise; drop one.")
        objectives = {} if objectives is None else read_objectives(objectives)
        metric, reference = next(iter(objectives), metric), read_reference(reference, objectives)
        limits = {} if limits is None else limits
        if not isinstance(limits, Mapping) or not all(isinstance(name, str) for name in limits):
            raise TypeError('`limits` must map names to (low, high), as in {"wait": (None, 5)}.')
        if limits and metric is None:
            raise ValueError(
                "`limits` needs `metric`, the key of the objective's dict to optimise."
            )
        for name in objectives.keys() & limits.keys():
            raise ValueError(
                f"`limits` has {name!r}, which is one of the `objectives`. Give its worst of "
                "interest in `reference`, or return it under a second name."
            )
        if metric in limits:
            raise ValueError(
                f"`limits` has {metric!r}, which is `metric`. To limit it too, return it under a "
                "second name."
            )
        ends = np.array([_read_limit(name, pair) for name, pair in limits.items()]).reshape(-1, 2)
        return cls(metric, tuple(limits), ends[:, 0], ends[:, 1], objectives, reference)

    @property
    def optimised(self) -> tuple[str, ...]:
        """The name of each objective."""
        return tuple(self.objectives) or (self.metric or UNNAMED,)

    @property
    def further_objectives(self) -> tuple[str, ...]:
        return tuple(self.objectives)[1:]

    @property
    def required(self) -> tuple[str, ...]:
        """The keys that every call must give, beside `metric`."""
        return (*self.further_objectives, *self.limited)

    @property
    def needed(self) -> tuple[str, ...]:
        """The outputs that the search reads."""
        return (*self.optimised, *self.limited)

    def description(self) -> dict[str, Any]:
        ends = np.stack([self.low, self.high], axis=1).tolist()
        pairs = [[end if np.isfinite(end) else None for end in pair] for pair in ends]
        return {
            "objectives": [list(pair) for pair in self.objectives.items()] or None,
            "metric": self.metric,
            "limits": dict(zip(self.limited, pairs, strict=True)),
        }

    def read(self, name: str, returned: Any, complete: bool = True) -> Outcome:
        """One call's outcome. If it must be `complete`, it has every limited metric or failed."""
        returned = self.by_key(name, returned)
        if isinstance(returned, Mapping):
            outcome = self._read_dict(name, returned, complete)
        elif self.objectives and not _is_failure(returned):
            raise self._lacking(name, returned, Outcome())
        else:
            outcome = Outcome(*read_estimate(name, returned))
        if complete:
            self.require_keys(name, outcome)
        return outcome

    def as_added(self, outcome: Outcome) -> Outcome:
        """An added row with a blank objective is partial, but with no output at all it failed."""
        outputs = outcome.outputs(self.optimised[0])
        blank = {name for name in self.needed if np.isnan(outputs.get(name, (np.nan,))[0])}
        lacks_objective = bool(blank & set(self.optimised))
        return outcome._replace(is_partial=lacks_objective and len(blank) < len(self.needed))

    def require_keys(self, name: str, outcome: Outcome) -> None:
        lacking = [key for key in self.required if key not in outcome.metrics]
        if lacking and not np.isnan(outcome.value):
            argument = "objectives" if lacking[0] in self.objectives else "limits"
            raise ValueError(
                f"`{name}` gave no {lacking[0]!r}, which `{argument}` names. Give a dict with the "
                f"keys {[self.metric, *self.required]}."
            )

    def _lacking(self, name: str, returned: Any, kept: Outcome) -> "LackingObjective":
        given = returned if isinstance(returned, Mapping) else {}
        key = next(key for key in self.objectives if key not in given)
        with np.printoptions(legacy="1.25"):
            error = LackingObjective(
                f"`{name}` gave {returned!r:.400} for a call, which lacks {key!r}. Name values "
                f"by a dict or a table with the keys {[self.metric, *self.required]}; for a failed "
                "call, give `None`."
            )
        error.kept = kept
        return error

    def by_key(self, name: str, returned: Any) -> Any:
        """A dict in place of a series or a named tuple whose names matter; else what came."""
        if is_labelled_series(returned) and (self.metric in returned.index or len(returned) > 1):
            labels = [label_key(label) for label in returned.index]
            if self.metric not in returned.index and sorted(labels) == ["mean", "sem"]:
                return tuple(returned.iloc[labels.index(word)] for word in ("mean", "sem"))
            return returned.to_dict()
        fields: tuple[str, ...] = (
            getattr(returned, "_fields", ()) if isinstance(returned, tuple) else ()
        )
        if self.metric in fields:
            return dict(zip(fields, returned, strict=True))
        if len(fields) == 2 and not _NAMES_A_SEM.search(fields[1]):
            warnings.warn(
                f"`{name}` gave a tuple with the fields {fields}, which was taken as (mean, sem). "
                "If they are two metrics, name the one to optimise as `metric`.",
                BotorchWarning,
                stacklevel=2,
            )
        return returned

    def _read_dict(self, name: str, returned: Mapping[Any, Any], complete: bool) -> Outcome:
        if not self.objectives and (self.metric is None or self.metric not in returned):
            raise ValueError(
                f"`{name}` gave a dict with the keys {list(returned)}, and `metric` is "
                f"{self.metric!r}. Set it to the key to optimise; for a failed call, give `None`."
            )
        metrics, texts = {}, {}
        for key, value in returned.items():
            is_needed = key == self.metric or key in self.required
            if isinstance(value, str | os.PathLike) and not is_needed:
                texts[str(key)] = os.fsdecode(value)
                continue
            try:
                metrics[str(key)] = read_estimate(f"{name}[{key!r}]", value)
            except ValueError:
                if is_needed:
                    raise
                warnings.warn(
                    f"`{name}[{key!r}]` is not a number, (mean, sem) or text, so it is not "
                    "recorded.",
                    BotorchWarning,
                    stacklevel=2,
                )
        record = Record(texts=texts)
        if complete and self.objectives.keys() - metrics.keys():
            raise self._lacking(name, returned, Outcome(metrics=metrics, record=record))
        return Outcome(*metrics.pop(str(self.metric), (np.nan, np.nan)), metrics, record)


def _is_failure(returned: Any) -> bool:
    return is_missing(returned) or (isinstance(returned, float) and not np.isfinite(returned))


def _read_limit(name: str, pair: Any) -> tuple[float, float]:
    ends = as_floats(f"limits[{name!r}]", pair)
    if ends.shape == (2,):
        pair = tuple(pair)
        low, high = (-np.inf if pair[0] is None else ends[0]), ends[1]
        high = np.inf if pair[1] is None else high
        if low < high and (np.isfinite(low) or np.isfinite(high)):
            return low, high
    raise ValueError(
        f"`limits[{name!r}]` is {pair!r}; pass (low, high) with low below high, and `None` for "
        "one open end."
    )


def _read_number(name: str, value: Any) -> float:
    if not isinstance(value, float):
        array = as_floats(name, value)
        if array.size != 1:
            raise ValueError(
                f"`{name}` gave {array.size} numbers for one call; give one number, a tuple "
                "(mean, sem), or a dict of those."
            )
        value = array.item()
    return float(value) if np.isfinite(value) else np.nan


def read_estimate(name: str, value: Any) -> tuple[float, float]:
    """A number or `(mean, sem)`, with NaN for what is missing."""
    if not (isinstance(value, tuple) and len(value) == 2):
        return _read_number(name, value), np.nan
    mean, sem = (_read_number(name, part) for part in value)
    if np.isnan(mean):
        return np.nan, np.nan
    if sem < 0:
        raise ValueError(f"`{name}` gave (mean, sem) = {value!r}; a sem cannot be below zero.")
    return mean, sem


def could_be_estimate(value: Any) -> bool:
    """Whether a tuple of values might have been meant as `(mean, sem)`."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    if any(isinstance(part, tuple | Mapping) for part in value):
        return False
    return is_missing(value[1]) or not _read_number("values", value[1]) < 0
