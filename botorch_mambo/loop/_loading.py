"""The result of a stored run, from its file alone."""

import os
import warnings
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_mambo._space.box import Box
from botorch_mambo._space.space import Space
from botorch_mambo.loop._results.result import Result
from botorch_mambo.loop._run import Run
from botorch_mambo.loop._storage.run_file import read_tables, resolve
from botorch_mambo.loop._storage.settings import config_of, is_own
from botorch_mambo.loop._storage.store import Stored, decode


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a stored run, live or finished, without changing it or holding it up.

    Args:
        path: The file that the run has as `storage`.

    Returns:
        Its best point so far, the estimate of that point's mean, and its history. A run with
        several objectives gives a `ParetoResult`.

    Raises:
        StorageError: If the file is absent, damaged or of a newer format.
        RuntimeError: If the run has no value yet.

    Example:
        >>> from botorch_mambo import minimize
        >>> _ = minimize(sum, [(0, 1)] * 2, 8, storage="run.db", progress=False)
        >>> load_result("run.db").n_evaluations
        8
    """
    path = resolve(path)
    stored = decode(read_tables(path), path)
    if stored is None:
        raise RuntimeError(f"There is no result yet: {path} holds no run.")
    settings = stored.settings
    config = config_of(settings, _space_of(stored), _options_of(settings))
    if not settings["options"]:  # Format 1 does not say which model its state belongs to.
        try:
            return Run(config, None, stored).result()
        except (RuntimeError, ValueError):
            stored = stored._replace(state=None)
    return Run(config, None, stored).result()


def _options_of(settings: dict[str, Any]) -> dict[str, Any]:
    described = dict(settings["options"])
    model = described.pop("model_options", {})
    if own := [name for name, value in model.items() if is_own(value)]:
        warnings.warn(
            f"The run has its own {own} in `model_options`, which its file cannot hold. This "
            "result uses the preset's instead.",
            BotorchWarning,
            stacklevel=3,
        )
    described.pop("preset", None)  # Format 2 has it twice.
    options = {name: value for name, value in described.items() if not is_own(value)}
    kept = {
        name: tuple(value) if isinstance(value, list) and name != "embedding" else value
        for name, value in model.items()
        if name not in own
    }
    return options | {"model_options": kept}


def _space_of(stored: Stored) -> Space:
    box, described = Box.described(stored.settings), stored.settings["constraints"]
    if described is None:
        return Space(box)
    matrix, low, high = described["linear"]
    low, high = (
        [far if e is None else e for e in ends] for ends, far in ((low, -np.inf), (high, np.inf))
    )
    constraints = [LinearConstraint(matrix, low, high)] if matrix else []
    feasible = np.delete(stored.ledger.matrix, stored.settings["infeasible"], axis=0)
    feasible = feasible[box.contains(feasible)]
    if described["nonlinear"]:
        # The functions are not in the file, so only the points that met them can be vouched for.
        known = {x.tobytes() for x in feasible}
        constraints.append(NonlinearConstraint(lambda x: x.tobytes() in known, 1, np.inf))
    space = Space(box, constraints)
    if space.feasible_set is not None and len(feasible):
        space.feasible_set.require_a_point(hints=feasible)
    return space
