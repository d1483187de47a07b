"""The weighted sum beside each kind of embedding alone, in log density on the test bed.

A case is named `family-number`. Its rows are those of a simple search: 20 uniform points, and then
batches drawn around the best points so far. The model sees the first 40 or 100 rows, as the number
is even or odd, and predicts the next 40.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import run_cases
from benchmarks.swap import FAMILIES
from benchmarks.testbed.families import make
from botorch_mambo import AggregatedEmbeddedGP

KINDS = ("sparse", "mildly_sparse", "dense", "additive", "low_rank")
NUMBERS = range(4000, 4010)
_FIRST, _BATCH, _LEADERS, _TESTED = 20, 10, 5, 40


def searched(family: str, number: int) -> tuple[Tensor, Tensor]:
    case, rng = make(family, number), np.random.default_rng(number)
    X, y = rng.random((_FIRST, case.dim)), []
    while True:
        y += [case.draw(x, 10_000 + i) for i, x in enumerate(X[len(y) :], len(y))]
        if len(y) >= (100 if number % 2 else 40) + _TESTED:
            return torch.tensor(X), torch.tensor(y, dtype=torch.double)[:, None]
        centres = X[rng.choice(np.argsort(y)[:_LEADERS], _BATCH)]
        steps = 0.3 * 0.1 ** rng.random((_BATCH, 1)) * rng.normal(size=centres.shape)
        X = np.vstack([X, (centres + steps).clip(0, 1)])


@torch.no_grad()
def log_density(X: Tensor, Y: Tensor, **options: object) -> float:
    """The mean over the last rows, in units of the deviation of the others."""
    model = AggregatedEmbeddedGP(X[:-_TESTED], Y[:-_TESTED], seed=0, **options).fit(progress=False)
    posterior = model.posterior(X[-_TESTED:], observation_noise=True)
    normal = torch.distributions.Normal(posterior.mean, posterior.variance.sqrt())
    return float(normal.log_prob(Y[-_TESTED:]).mean() + Y[:-_TESTED].std().clamp_min(1e-300).log())


def compare(family: str, number: int, device: str) -> dict:
    data = [each.to(device) for each in searched(family, number)]
    return {"sum": log_density(*data)} | {k: log_density(*data, embedding=k) for k in KINDS}


CASES = {f"{f}-{number}": partial(compare, f, number) for number in NUMBERS for f in FAMILIES}

if __name__ == "__main__":
    run_cases(__doc__, "held_out", CASES)
