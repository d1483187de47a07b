"""What a call may return: a number, `(mean, sem)`, or a dict of those."""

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


class Outcome(NamedTuple):
    """In the user's sign. `value` is NaN if the call failed, and a sem if none was given."""

    value: float = np.nan
    sem: float = np.nan
    metrics: Mapping[str, tuple[float, float]] = {}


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
    def further_objectives(self) -> tuple[str, ...]:
        return tuple(self.objectives)[1:]

    @property
    def required(self) -> tuple[str, ...]:
        """The keys that every call must give, beside `metric`."""
        return (*self.further_objectives, *self.limited)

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
        return self.failed_if_partial(outcome)

    def failed_if_partial(self, outcome: Outcome) -> Outcome:
        """A call without a value for every objective has failed, but keeps those that it has."""
        values = [outcome.metrics.get(key, (np.nan,))[0] for key in self.further_objectives]
        if np.isnan(outcome.value) or not np.isnan(values).any():
            return outcome
        return Outcome(metrics={str(self.metric): outcome[:2], **outcome.metrics})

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
        metrics = {}
        for key, value in returned.items():
            try:
                metrics[str(key)] = read_estimate(f"{name}[{key!r}]", value)
            except ValueError:
                if key == self.metric or key in self.required:
                    raise
                warnings.warn(
                    f"`{name}[{key!r}]` is not a number or (mean, sem), so it is not recorded.",
                    BotorchWarning,
                    stacklevel=2,
                )
        if complete and self.objectives.keys() - metrics.keys():
            raise self._lacking(name, returned, Outcome(metrics=metrics))
        return Outcome(*metrics.pop(str(self.metric), (np.nan, np.nan)), metrics)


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
