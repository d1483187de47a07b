import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from botorch_mambo import AggregatedEmbeddedGP, minimize

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
BOX = [(0.0, 1.0)] * 3
# One learned GP, in place of the paper's random embeddings, which need many points.
ONE_GP = {"embedding": "dense", "num_submodels": 1}


def hill(X):
    """Highest, at zero, where the first two inputs are 0.3 and 0.7."""
    return -4 * ((X[..., :1] - 0.3) ** 2 + (X[..., 1:2] - 0.7) ** 2)


def points(*shape, seed=1):
    return torch.rand(*shape, dtype=torch.double, generator=torch.Generator().manual_seed(seed))


def hill_data(n=40, d=4, noise=0.02, seed=0):
    generator = torch.Generator().manual_seed(seed + 100)
    X = points(n, d, seed=seed)
    Y = hill(X) + noise * torch.randn(n, 1, dtype=torch.double, generator=generator)
    return X, Y, torch.full_like(Y, noise**2)


def fitted(n=40, d=4, **options):
    return AggregatedEmbeddedGP(*hill_data(n, d), **({"seed": 0} | options)).fit()


def moments(model, X, **options):
    posterior = model.posterior(X, **options)
    return posterior.mean, posterior.distribution.covariance_matrix


def bowl(x):
    return float((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2)


def noisy_bowl(x, seed):
    return bowl(x) + 0.02 * np.random.default_rng(seed).normal()


def run(objective=noisy_bowl, bounds=BOX, budget=30, **options):
    return minimize(objective, bounds, budget, **({"seed": 0, "progress": False} | options))


def trace(result):
    return [(e.request, e.stage, e.x.tolist(), repr(e.value)) for e in result.history]


def drive(loop, objective=noisy_bowl, asks=15, q=1):
    for _ in range(asks):
        for request in loop.ask(q):
            loop.tell(request, [objective(request.x, seed) for seed in request.seeds])
    return loop


def python(*arguments, cwd=ROOT, **environment):
    """Run Python in a new process, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
