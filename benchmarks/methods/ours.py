"""MamBO, with the batches that `minimize` uses."""

from typing import Any

from torch import Tensor

from benchmarks.trial import Trial
from botorch_mambo.loop._mambo import OpenLoop


def mambo(trial: Trial, slow: bool = False, **options: Any) -> None:
    """With `slow`, one point at a time, as for an objective whose calls take long."""
    bounds, levels = trial.bounds, trial.levels
    if levels:
        bounds, options = bounds * (levels - 1), options | {"integer": range(trial.dim)}

    def in_cube(x: Tensor) -> Tensor:
        return (x + 0.5) / levels if levels else x

    loop = OpenLoop(bounds, seed=trial.seed, budget=trial.budget, **options)
    while requests := loop.ask(loop.run.planner.batch_size(slow)):
        for request in requests:
            for _ in range(request.replications):
                loop.tell(request, trial.observe(in_cube(request.x)))
                if trial.checkpoint_due:
                    result = loop.result()
                    trial.recommend(in_cube(result.x))
                    trial.reported = (result.mean, result.sem)
