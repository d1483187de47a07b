"""This tree beside the first release, which is taken from git: time, operations and error.

The `real-` cases need `MAMBO_DATA`, a folder with pol.npz, elevators.npz and kin40k.npz. Each file
holds `X`, `y` and `fold`, of which fold 0 is the test set.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import isolated, run_cases, timed
from benchmarks.operations import counted
from benchmarks.problems.synthetic import levy40
from botorch_mambo import AggregatedEmbeddedGP, MamBO, minimize
from botorch_mambo.test_functions import Hartmann6

FIRST_RELEASE = "4bfdd67"
# Exact GPs in a published comparison; its splits may differ from these.
PUBLISHED = {"pol": 0.117, "elevators": 0.364, "kin40k": 0.099}


def _hartmann_rows(n: int, device: str, replications: int = 1) -> tuple:
    problem, X = Hartmann6(seed=0).to(device), torch.rand(n, 100, dtype=torch.double).to(device)
    return problem, X, torch.stack([problem(X) for _ in range(replications)], 1)


def _stepper(n: int, device: str, repeats: int, **options: int) -> Callable[[], None]:
    problem, X, Y = _hartmann_rows(n, device, repeats)
    loop = MamBO(problem.bounds, seed=0, **options)
    loop.add(X, Y)

    def step() -> None:
        for request in loop.ask():
            loop.tell(request, problem(request.x.expand(request.replications, -1)))

    return step


def step_operations(device: str) -> dict:
    step = _stepper(220, device, 4, refit_every=1, replications=4)
    step()
    return counted(step, 20)


def fit_operations(device: str) -> dict:
    _, X, Y = _hartmann_rows(220, device)
    return counted(AggregatedEmbeddedGP(X, Y, seed=0).fit)


def whole_run(make_problem: Callable, budget: int, device: str) -> dict:
    problem = make_problem(seed=0).to(device)
    return {
        "seconds": timed(lambda: minimize(problem, problem.bounds, budget, 0, progress=False))[1]
    }


def asks(device: str) -> dict:
    step = _stepper(20_000, device, 1)
    first, *others = (timed(step)[1] for _ in range(21))
    return {"first": first, "warm": sum(others) / len(others)}


def real_set(name: str, device: str) -> dict:
    file = np.load(Path(os.environ["MAMBO_DATA"]) / f"{name}.npz")
    X, Y = (torch.tensor(file[key], dtype=torch.double, device=device) for key in ("X", "y"))
    test, Y = torch.tensor(file["fold"] == 0, device=device).flatten(), Y.view(-1, 1)
    Y = (Y - Y[~test].mean()) / Y[~test].std()
    model, seconds = timed(lambda: AggregatedEmbeddedGP(X[~test], Y[~test], seed=0).fit())
    with torch.no_grad():
        posterior = model.posterior(X[test], observation_noise=True)
        error, sd = posterior.mean - Y[test], posterior.variance.sqrt()
    coverage = float((error.abs() < 1.96 * sd).double().mean())
    return {"seconds": seconds, "rmse": float(error.square().mean().sqrt()), "coverage": coverage}


def on_first_release(case: Callable[[str], dict], device: str) -> dict:
    command = ["git", "archive", FIRST_RELEASE, "botorch_mambo"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        sys.path.insert(0, folder)  # The new process inherits this.
        try:
            return isolated(case, device)
        finally:
            sys.path.remove(folder)


MEASURES: dict[str, Callable[[str], dict]] = {
    "step": step_operations,
    "fit": fit_operations,
    "run-hartmann6-500": partial(whole_run, Hartmann6, 500),
    "run-levy40-500": partial(whole_run, levy40, 500),
    "run-levy40-2000": partial(whole_run, levy40, 2000),
    "asks": asks,
    **{f"real-{name}": partial(real_set, name) for name in PUBLISHED},
}

if __name__ == "__main__":
    trees = {"first": on_first_release, "now": isolated}
    cases = {
        f"{name}/{tree}": partial(run, measure)
        for name, measure in MEASURES.items()
        for tree, run in trees.items()
        if "MAMBO_DATA" in os.environ or not name.startswith("real-")
    }
    run_cases(__doc__, "release", cases)
