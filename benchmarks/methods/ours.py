"""MamBO, with the batches that `minimize` uses."""

from typing import Any

from benchmarks.trial import Trial
from botorch_mambo.loop._mambo import OpenLoop


def mambo(trial: Trial, **options: Any) -> None:
    loop = OpenLoop(trial.bounds, seed=trial.seed, budget=trial.budget, **options)
    while requests := loop.ask(loop.run.planner.batch_size(slow=False)):
        for request in requests:
            for _ in range(request.replications):
                loop.tell(request, trial.observe(request.x))
                if trial.checkpoint_due:
                    trial.recommend(loop.result().x)
    result = loop.result()
    trial.reported = (result.mean, result.sem)
