"""Check a GPU's results against the CPU's, and time both. It exits with 1 if any disagree.

Without a GPU the CPU stands in for it, which checks only this script.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from benchmarks.harness import seeded_and_quiet
from benchmarks.report.markdown import table
from botorch_mambo import AggregatedEmbeddedGP, minimize
from botorch_mambo.test_functions import Branin

# Given a device, a check does what need not be timed, and returns the work that is.
Work = Callable[[], Tensor]
Check = Callable[[str], Work]
SAME_MODEL = 1e-6
# Rounding can lead two fits or searches apart, so these must only be about as good.
OWN_FIT = 0.1
PROBLEM = Branin(20, noise_std=1.0)
COLUMNS = {"cat_dims": [-3], "task_feature": -2, "data_fidelities": [-1]}


def rows(n: int, outputs: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """Inputs, noisy targets and other points, on the CPU."""
    generator = torch.Generator().manual_seed(n)
    X, points = torch.rand(n + 400, 20, generator=generator, dtype=torch.double).split([n, 400])
    f = torch.stack([PROBLEM.evaluate_true(X.roll(i, 1)) for i in range(outputs)], 1)
    return X, f + torch.randn(f.shape, generator=generator), points


def fit(n: int, max_rows: int, device: str) -> Work:
    X, Y, points = (each.to(device) for each in rows(n))
    model = AggregatedEmbeddedGP(X, Y, seed=0, max_rows=max_rows)
    return lambda: model.fit(progress=False).posterior(points).mean


def structured_rows(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each point twice, with a category, a task and a fidelity last, and noise that varies."""
    X, Y, points = rows(n // 2)
    for each in (X, points):
        each[:, -3:-1] = (3 * each[:, -3:-1]).floor()
    X, Y = X.repeat(2, 1), Y.repeat(2, 1)
    noise = torch.randn(Y.shape, generator=torch.Generator().manual_seed(n)) * 0.03 ** X[:, -1:]
    return X, Y * (1 + X[:, -2:-1]) + Y.std() * (X[:, -3:-2] + noise / 3), points


def structured_fit(n: int, device: str) -> Work:
    X, Y, points = (each.to(device) for each in structured_rows(n))
    model = AggregatedEmbeddedGP(X, Y, seed=0, **COLUMNS)
    return lambda: model.fit(progress=False).posterior(points).mean


def noisy_variance(n: int, device: str) -> Work:
    X, Y, points = structured_rows(n)
    model = AggregatedEmbeddedGP(X, Y, seed=0, **COLUMNS).fit(progress=False).to(device)
    return lambda: model.posterior(points.to(device), observation_noise=True).variance


def moved(n: int, outputs: int, device: str) -> tuple[AggregatedEmbeddedGP, Tensor]:
    """A model that was fitted on the CPU, so that both devices hold the same one."""
    X, Y, points = rows(n, outputs)
    return AggregatedEmbeddedGP(X, Y, seed=0).fit(progress=False).to(device), points.to(device)


def covariance(n: int, device: str) -> Work:
    model, points = moved(n, 1, device)
    return lambda: model.posterior(points).distribution.covariance_matrix


def acquisition(n: int, outputs: int, device: str) -> Work:
    model, points = moved(n, outputs, device)
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
    objective = GenericMCObjective(lambda samples, X: -samples.sum(-1))
    function = qLogExpectedImprovement(model, -50.0 * outputs, sampler, objective)
    batches = points.view(-1, 4, 20).requires_grad_()
    return lambda: torch.autograd.grad(function(batches).sum(), batches)[0]


def search(budget: int, device: str) -> Work:
    """Gives the regret beside the function's deviation, which is then the scale of a gap."""
    problem = Branin(20, noise_std=1.0)

    def work() -> Tensor:
        bounds = problem.bounds.to(device)
        result = minimize(lambda x: float(problem(x.cpu())), bounds, budget, 0, progress=False)
        regret = problem.evaluate_true(result.x.cpu()) - problem.optimal_value
        return torch.stack([regret, rows(400)[1].std()])

    return work


def checks(quick: bool) -> dict[str, tuple[Check, float]]:
    small, large, basis, calls = (30, 200, 50, 20) if quick else (200, 10_000, 2000, 150)
    return {
        f"Fit, {small} rows": (partial(fit, small, 2000), OWN_FIT),
        f"Fit, {large:,} rows": (partial(fit, large, basis), OWN_FIT),
        "Covariance of 400 points": (partial(covariance, small), SAME_MODEL),
        "Fit, structured columns": (partial(structured_fit, 2 * small), OWN_FIT),
        "Variance with varying noise": (partial(noisy_variance, 2 * small), SAME_MODEL),
        "Gradient of qLogEI, 2 outputs": (partial(acquisition, small, 2), SAME_MODEL),
        f"`minimize`, {calls} calls": (partial(search, calls), OWN_FIT),
    }


def measured(check: Check, device: str) -> tuple[Tensor, float]:
    """The result and its wall time. Bringing it to the host waits for the device."""
    with seeded_and_quiet(0):
        work, started = check(device), time.perf_counter()
        return work().detach().cpu(), time.perf_counter() - started


def compare(cases: dict[str, tuple[Check, float]], device: str) -> bool:
    lines = []
    for name, (check, tolerance) in cases.items():
        (expected, on_cpu), (found, on_device) = (measured(check, each) for each in ("cpu", device))
        gap = float((found - expected).norm() / expected.norm())
        lines.append([name, on_cpu, on_device, f"{gap:.1e}", "yes" if gap <= tolerance else "NO"])
    print(table(["Work", "Seconds on cpu", f"On {device}", "Relative gap", "Agrees"], lines))
    return all(line[-1] == "yes" for line in lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--quick", action="store_true", help="small sizes, whose times say little")
    args = parser.parse_args()
    if args.device == "cpu":
        print("No GPU is in use, so this compares the CPU with itself.\n")
    measured(partial(fit, 20, 2000), args.device)  # The first use loads much.
    sys.exit(0 if compare(checks(args.quick), args.device) else 1)
