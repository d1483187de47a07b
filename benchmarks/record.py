"""The time that keeping a call's record takes, as a share of a step of a stored run.

The objective is instant, so a step is as short as it can be. Its calls are then stored again, in
turn with and without their records.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import run_cases
from botorch_mambo import minimize
from botorch_mambo._readers.outcomes import Outcome, Record
from botorch_mambo.loop._data.ledger import SEARCH, Order
from botorch_mambo.loop._mambo import OpenLoop

BOUNDS, CALLS, REPEATS = [(0, 1)] * 6, 200, 5


def objective(x: np.ndarray, seed: int) -> dict:
    cost = np.square(x - 0.3).sum() + np.random.default_rng(seed).normal(0, 0.01)
    return {"cost": cost, "folder": f"/scratch/study/runs/{seed}", "solver": "converged"}


def measure(device: str) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder, started = Path(name), time.process_time()
        options = {"metric": "cost", "storage": folder / "run.db", "progress": False}
        history = minimize(objective, BOUNDS, CALLS, 0, **options).history
        step = (time.process_time() - started) / CALLS
        runs = [OpenLoop(BOUNDS, metric="cost", storage=folder / f"{i}.db").run for i in range(2)]
        seconds = [0.0, 0.0]
        for number, call in enumerate(REPEATS * history):
            for keeps in (number % 2, 1 - number % 2):  # The first of two writes is the slower.
                run, started = runs[keeps], time.process_time()
                record = Record(time.time(), call.seconds, None, call.texts) if keeps else Record()
                order = run.ledger.place(Order(run.ledger.number(call.x), 1, SEARCH))
                run.ledger.enter(order, 0, Outcome(call.value, record=record))
                run.save()
                seconds[keeps] += (time.process_time() - started) / (REPEATS * CALLS)
        for run in runs:
            run.close()
    share = (seconds[1] - seconds[0]) / step
    return {"step": step, "store": seconds[0], "store with record": seconds[1], "share": share}


if __name__ == "__main__":
    run_cases(__doc__, "record", {"stored bowl": measure})
