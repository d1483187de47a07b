"""MamBO, with the batches that `minimize` uses."""

from typing import Any

from benchmarks.trial import Trial
from botorch_mambo import MamBO
from botorch_mambo.loop._runner import batch_size


def mambo(trial: Trial, **options: Any) -> None:
    loop = MamBO(trial.bounds, seed=trial.seed, budget=trial.budget, **options)
    while requests := loop.ask(batch_size(loop)):
        for request in requests:
            for _ in range(request.replications):
                loop.tell(request, trial.observe(request.x))
                if trial.checkpoint_due:
                    trial.recommend(loop.result().x)
    result = loop.result()
    trial.reported = (result.mean, result.sem)
