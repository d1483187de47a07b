"""Coverage of 95% intervals for a new value, where the noise's deviation varies thirtyfold.

A case is named `function-source-seed`. The noise is learned from 100 points with four rows each,
from 200 points with two, or from the known variances of 200 rows.
"""

from functools import partial

import torch
from torch import Tensor

from benchmarks.columns import FUNCTIONS
from benchmarks.harness import run_cases
from botorch_mambo import AggregatedEmbeddedGP

SOURCES = {"fours": (100, 4), "pairs": (200, 2), "known": (200, 1)}
_INPUTS, _TEST_ROWS, _QUIETEST, _RATIO = 10, 4000, 0.02, 30


def deviation(X: Tensor, seed: int) -> Tensor:
    """The seeds take turns: exponential in one input, linear in it, or a smooth step across two."""
    position = X[:, 0]
    if seed % 3 == 1:
        return _QUIETEST * (1 + (_RATIO - 1) * position)
    if seed % 3 == 2:
        position = (8 * (X[:, 0] + X[:, 7] - 1)).sigmoid()
    return _QUIETEST * _RATIO**position


@torch.no_grad()
def coverage(function: str, source: str, seed: int, device: str) -> dict:
    (count, repeats), generator = SOURCES[source], torch.Generator().manual_seed(seed)
    X = torch.rand(count + _TEST_ROWS, _INPUTS, generator=generator, dtype=torch.double)
    X = torch.cat([X[:count].repeat(repeats, 1), X[count:]])
    f, sd, n = FUNCTIONS[function](_INPUTS)(X), deviation(X, seed), count * repeats
    Y = f / f.std() + sd * torch.randn(len(X), generator=generator, dtype=torch.double)
    X, Y, sd = X.to(device), Y[:, None].to(device), sd[:, None].to(device)
    Yvar = sd[:n].square() if source == "known" else None
    model = AggregatedEmbeddedGP(X[:n], Y[:n], Yvar, seed=seed).fit(progress=False)
    posterior = model.posterior(X[n:], observation_noise=True)
    inside = (posterior.mean - Y[n:]).abs() < 1.96 * posterior.variance.sqrt()
    fifths = inside[sd[n:, 0].argsort()].double().view(5, -1).mean(1).tolist()
    return {"quietest": fifths[0], "noisiest": fifths[-1]}


CASES = {
    f"{function}-{source}-{seed}": partial(coverage, function, source, seed)
    for seed in range(3)
    for function in FUNCTIONS
    for source in SOURCES
}

if __name__ == "__main__":
    run_cases(__doc__, "noise", CASES)
