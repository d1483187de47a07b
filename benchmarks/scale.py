"""Time, memory, error and coverage as n and d grow. Each case runs in a process of its own.

The `real-` cases need `MAMBO_DATA`, a folder with pol.npz, elevators.npz and kin40k.npz. Each file
holds `X`, `y` and `fold`, of which fold 0 is the test set.
"""

import os
import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.model import Model
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.test_functions import Griewank
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from torch import Tensor

from benchmarks.harness import RESULTS, clock, isolated, run_cases, timed
from benchmarks.problems.synthetic import levy40, scored_by_regret
from benchmarks.rivals.general import cma_es, random_search
from benchmarks.table import read_cases
from benchmarks.trial import Trial
from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo.test_functions import Branin, EmbeddedProblem, Hartmann6

FUNCTIONS = {
    "hartmann6": Hartmann6,
    "levy40": levy40,
    "rotated-branin": partial(Branin, rotate=True),
}
RUNNERS = ("ours", "cma", "cma-100", "random")
SIZES = (200, 500, 2000, 20_000, 100_000)
MILLION = 1_000_000
# Its ripples are too fine for a small basis, so that the subsets of neighbours make the mean.
EXTRAPOLATED = FUNCTIONS | {
    "griewank4": lambda: EmbeddedProblem(Griewank(4, bounds=[(-12.0, 18.0)] * 4), 4)
}
# Exact GPs in a published comparison; its splits may differ from these.
PUBLISHED = {"pol": 0.117, "elevators": 0.364, "kin40k": 0.099}


class Sample(NamedTuple):
    """Uniform points with noise of 0.1 sd(f). A smaller sample is the start of a larger one."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor
    test_X: Tensor
    test_f: Tensor

    @classmethod
    def of(cls, problem: EmbeddedProblem, n: int, device: str, seed: int = 0) -> "Sample":
        streams = [torch.Generator().manual_seed(3 * seed + i) for i in (11, 12, 13)]
        test_X = torch.rand(2000, problem.dim, generator=streams[0], dtype=torch.double)
        test_f = problem.evaluate_true(test_X)
        X = torch.rand(n, problem.dim, generator=streams[1], dtype=torch.double)
        noise = 0.1 * test_f.std() * torch.randn(max(n, *SIZES), generator=streams[2])[:n]
        Y = (torch.cat([problem.evaluate_true(part) for part in X.split(10_000)]) + noise)[:, None]
        Yvar = torch.full_like(Y, 0.01 * test_f.var())
        return cls(*(tensor.to(device) for tensor in (X, Y, Yvar, test_X, test_f)))

    def assess(self, model: Model, seconds: float) -> dict:
        with torch.no_grad():
            posterior = model.posterior(self.test_X)
            error, sd = posterior.mean[:, 0] - self.test_f, posterior.variance[:, 0].sqrt()
        return {
            "seconds": seconds,
            "rmse": float(error.square().mean().sqrt() / self.test_f.std()),
            "coverage": float((error.abs() < 1.96 * sd).double().mean()),
            "peak_gib": peak_gib(),
        }


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def fit_ours(sample: Sample, **options: int) -> AggregatedEmbeddedGP:
    """With a first prediction, so that no work is left out of the time."""
    model = AggregatedEmbeddedGP(*sample[:3], seed=0, **options).fit(progress=False)
    model.posterior(sample.test_X[:1])
    return model


def ours(function: str, n: int, seed: int, device: str, **options: int) -> dict:
    sample = Sample.of(FUNCTIONS[function](), n, device, seed)
    return sample.assess(*timed(partial(fit_ours, sample, **options)))


def errors_of(posterior: Any, truth: Tensor) -> dict[str, float]:
    error, sd = (posterior.mean - truth).detach(), posterior.variance.detach().sqrt()
    coverage = float((error.abs() < 1.96 * sd).double().mean())
    return {"rmse": float(error.square().mean().sqrt()), "coverage": coverage}


def extrapolation(function: str, seed: int, device: str) -> dict:
    """4,000 rows in the lowest 60% of each input's range, and a basis of 400.

    The points beyond lie anywhere in the box, with some active input in its highest 30%.
    """
    problem, generator = EXTRAPOLATED[function](), torch.Generator().manual_seed(seed)
    drawn = torch.rand(8000, problem.dim, generator=generator, dtype=torch.double)
    X, among, anywhere = drawn.split([4000, 2000, 2000])
    X, among, beyond = 0.6 * X, 0.6 * among, anywhere[anywhere[:, problem.active].amax(1) > 0.7]
    f = problem.evaluate_true(X)[:, None]
    Y = f + 0.02 * f.std() * torch.randn(f.shape, generator=generator)
    data = [each.to(device) for each in (X, Y, torch.full_like(Y, 0.02**2 * f.var()))]
    model = AggregatedEmbeddedGP(*data, seed=0, max_rows=400).fit(progress=False)
    return {
        name: errors_of(
            model.posterior(points.to(device)), problem.evaluate_true(points)[:, None].to(device)
        )["coverage"]
        for name, points in {"among": among, "beyond": beyond}.items()
    }


def real_set(name: str, device: str) -> dict:
    file = np.load(Path(os.environ["MAMBO_DATA"]) / f"{name}.npz")
    X, Y = (torch.tensor(file[key], dtype=torch.double, device=device) for key in ("X", "y"))
    test, Y = torch.tensor(file["fold"] == 0, device=device).flatten(), Y.view(-1, 1)
    Y = (Y - Y[~test].mean()) / Y[~test].std()
    model = AggregatedEmbeddedGP(X[~test], Y[~test], seed=0)
    seconds = timed(partial(model.fit, progress=False))[1]
    posterior = model.posterior(X[test], observation_noise=True)
    return {"seconds": seconds} | errors_of(posterior, Y[test])


def stock(function: str, device: str) -> dict:
    """Stopped after 300 iterations if it has not converged, so its time is a lower bound."""
    sample = Sample.of(FUNCTIONS[function](), 2000, device)
    model = SingleTaskGP(*sample[:3])
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    outcome, seconds = timed(partial(fit_gpytorch_mll_scipy, mll, options={"maxiter": 300}))
    return sample.assess(model, seconds) | {"iterations": outcome.step}


def variational(function: str, device: str) -> dict:
    """500 inducing points and Adam on minibatches, for as long as our stored fit took."""
    seconds = read_cases(RESULTS / "scale.jsonl")[f"ours-{function}-20000-0"]["seconds"]
    sample = Sample.of(FUNCTIONS[function](), 20_000, device)
    mean, sd = sample.Y.mean(), sample.Y.std()
    Y = (sample.Y - mean) / sd
    deadline = clock() + seconds
    model = SingleTaskVariationalGP(sample.X, Y, inducing_points=sample.X[:500].clone())
    elbo = VariationalELBO(model.likelihood, model.model, num_data=len(Y)).train()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    while clock() < deadline:
        rows = torch.randint(len(Y), (512,))
        optimizer.zero_grad()
        (-elbo(model.model(sample.X[rows]), Y[rows, 0])).backward()
        optimizer.step()
    return sample._replace(test_f=(sample.test_f - mean) / sd).assess(model, seconds)


def wide(d: int, device: str) -> dict:
    problem = Branin(d)
    sample = Sample.of(problem, 500, device)
    model, seconds = timed(partial(fit_ours, sample))
    top = model.feature_importance().importance.topk(2).indices
    return sample.assess(model, seconds) | {
        "found": set(top.tolist()) == set(problem.active.tolist())
    }


def whole_run(method: str, seed: int, device: str) -> dict:
    trial, memory = Trial(scored_by_regret(levy40(seed=seed)), 10_000, seed, device), {}
    if method == "ours":
        loop = MamBO(trial.bounds, seed=seed, budget=trial.budget)
        while requests := loop.ask(100):
            for request in requests:
                loop.tell(request, trial.observe(request.x, request.replications))
            memory[-(-trial.calls // 2500) * 2500] = peak_gib()
        trial.recommend(loop.result().x)
    elif method == "random":
        random_search(trial)
    else:
        cma_es(trial, population=100 if method == "cma-100" else None)
    summary = trial.summary()
    return {"regret": summary["score"][10_000], "seconds": summary["seconds"], "peak_gib": memory}


def after_adding(function: str, device: str) -> dict:
    """96 calls after 20,000 added rows, with the rough fit and with the full one."""
    found = {}
    for fit, options in {"rough": {}, "full": {"max_rows": 2000}}.items():
        problem = FUNCTIONS[function]().to(device)
        X = Sample.of(FUNCTIONS[function](), 20_000, device).X
        loop = MamBO(problem.bounds, seed=0, model_options=options)
        loop.add(X, problem(X)[:, None])
        started, calls = clock(), 0
        while calls < 96:
            for request in loop.ask(16):
                calls += request.replications
                loop.tell(request, problem(request.x.expand(request.replications, -1)))
        regret = float(problem.evaluate_true(loop.result().x)) - problem.optimal_value
        found[fit] = {"seconds": clock() - started, "regret": regret}
    return found


CASES: dict[str, Callable[[str], dict]] = {
    **{
        f"ours-{f}-{n}-{seed}": partial(ours, f, n, seed)
        for seed in range(3)
        for n in SIZES
        for f in FUNCTIONS
    },
    f"ours-rotated-branin-{MILLION}-0": partial(ours, "rotated-branin", MILLION, 0),
    **{f"far-{f}-{s}": partial(extrapolation, f, s) for s in range(3) for f in EXTRAPOLATED},
    **{f"real-{name}": partial(real_set, name) for name in PUBLISHED if "MAMBO_DATA" in os.environ},
    **{f"stock-{f}": partial(stock, f) for f in FUNCTIONS},
    **{f"variational-{f}": partial(variational, f) for f in FUNCTIONS},
    **{f"rows-{r}": partial(ours, "hartmann6", 20_000, 0, max_rows=r) for r in (500, 1000)},
    **{f"wide-{d}": partial(wide, d) for d in (100, 1000, 10_000)},
    **{f"added-{f}": partial(after_adding, f) for f in FUNCTIONS},
    **{f"run-{m}-{seed}": partial(whole_run, m, seed) for m in RUNNERS for seed in range(3)},
}

if __name__ == "__main__":
    run_cases(__doc__, "scale", {name: partial(isolated, case) for name, case in CASES.items()})
