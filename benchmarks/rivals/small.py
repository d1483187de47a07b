"""Derivative-free solvers for few inputs, from their authors' packages.

Each starts from the lowest starting value, with tolerances well below the floor of the regret.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.rivals.start import Record
from benchmarks.trial import Trial

Objective = Callable[[np.ndarray], float]
_FIRST_RADIUS, _LAST_RADIUS = 0.1, 1e-12


class _OutOfCalls(Exception):
    pass


def _objective(record: Record) -> Objective:
    def objective(x: np.ndarray) -> float:
        if not record.trial.remaining:
            raise _OutOfCalls
        return float(record.evaluate(record.X.new_tensor(x).clamp(0, 1).view(1, -1)))

    return objective


def _until_out_of_calls(trial: Trial, solve: Callable[[Objective, np.ndarray], object]) -> None:
    """For solvers that answer with their lowest value. One that stops starts again from there."""
    record = Record(trial)
    try:
        while True:
            solve(_objective(record), record.lowest.numpy().copy())
    except _OutOfCalls:
        trial.recommend(record.lowest, only_last=True)


def cobyqa(trial: Trial) -> None:
    """It has no settings for noise."""
    options = {"initial_tr_radius": _FIRST_RADIUS, "final_tr_radius": _LAST_RADIUS}
    _until_out_of_calls(
        trial, lambda f, x0: minimize(f, x0, method="COBYQA", bounds=Bounds(0, 1), options=options)
    )


def bads(trial: Trial) -> None:
    """It is given the starting values, and told whether there is noise."""
    from pybads import BADS

    record = Record(trial)
    options = {"display": "off", "random_seed": trial.seed, "max_fun_evals": trial.remaining}
    options |= {"tol_mesh": _LAST_RADIUS, "tol_stall_iters": np.inf}
    options |= {"uncertainty_handling": trial.is_noisy}
    options |= {} if trial.is_noisy else {"tol_fun": 1e-8}
    solver = BADS(
        _objective(record),
        record.lowest.numpy().copy(),
        *trial.bounds.numpy().copy(),
        *trial.bounds.numpy().copy(),  # The plausible box is the whole box.
        options=options,
        precomputed_evaluations=(record.X.numpy(), record.y.numpy()),
    )
    answer = solver.optimize()["x"]
    trial.calls = trial.budget  # It leaves some unused once its mesh is at the tolerance.
    trial.recommend(record.X.new_tensor(answer).flatten(), only_last=True)
