"""MamBO, with the batches that `minimize` uses."""

from collections import deque
from typing import Any

import numpy as np
import torch

from benchmarks.trial import Trial
from botorch_mambo import TrustRegion
from botorch_mambo.loop._mambo import OpenLoop


def trust_region(trial: Trial) -> None:
    """The loop of `tutorials/trust_region.py`."""
    region = TrustRegion(trial.bounds, seed=trial.seed)
    while trial.remaining:
        X = region.propose(min(5, trial.remaining))
        region.update(X, -torch.stack([trial.observe(x) for x in X]))
        trial.recommend(region.center)


def mambo(trial: Trial, slow: bool = False, in_flight: int = 1, **options: Any) -> None:
    """As `minimize` does, it asks when a worker is free and no call is waiting.

    With `slow`, it asks for no more points than are needed, as for calls that take long. The calls
    `in_flight` return in random order.
    """
    observe = trial.observe
    if trial.limits:
        observe, options = trial.measure, options | {"metric": "cost", "limits": trial.limits}
    loop = OpenLoop(**trial.declared_space(), seed=trial.seed, budget=trial.budget, **options)
    loop.run.planner.may_wait = True  # As on an executor.
    rng, waiting, running = np.random.default_rng([trial.seed, in_flight]), deque(), []
    while True:
        if (lacking := in_flight - len(running) - len(waiting)) > 0:
            for request in loop.ask(max(lacking, loop.run.planner.batch_size(slow))):
                waiting.extend([request] * request.replications)
        while waiting and len(running) < in_flight:
            running.append(waiting.popleft())
        if not running:
            return
        request = running.pop(rng.integers(len(running)))
        loop.tell(request, observe(trial.in_cube(request.x)))
        if trial.checkpoint_due:
            result = loop.result()
            trial.recommend(trial.in_cube(result.x))
            trial.reported = (result.mean, result.sem)
