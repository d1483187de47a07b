"""Test error with categories, tasks and a fidelity, beside BoTorch's model for each kind of column.

A case is named `kind-function-size-seed`. The small size has 10 ordinary inputs and 100 rows, and
the large one 100 and 2,000. There BoTorch's fit is stopped at ten times the time that ours took.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskMultiFidelityGP
from botorch.models.model import Model
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Generator, Tensor

from benchmarks.harness import clock, run_cases, seeded_and_quiet, timed
from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.test_functions import Branin, Hartmann6

SIZES = {"small": (10, 100), "large": (100, 2000)}
_TEST_ROWS, _NOISE, _PATIENCE = 1000, 0.05, 10
Function = Callable[[Tensor], Tensor]


def _friedman(X: Tensor) -> Tensor:
    a, b, c, d, e = X[:, :5].T
    return 10 * (torch.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


FUNCTIONS: dict[str, Callable[[int], Function]] = {
    "branin": lambda d: Branin(d).evaluate_true,
    "hartmann6": lambda d: Hartmann6(d).evaluate_true,
    "friedman": lambda d: _friedman,
}


def with_categories(f: Function, X: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Three columns of eight codes. Each adds an offset, and the first also scales `f`."""
    codes = torch.randint(8, (len(X), 3), generator=generator)
    effects = torch.randn(4, 8, generator=generator, dtype=X.dtype)
    offsets = effects[:3].gather(1, codes.T).sum(0)
    return codes.to(X), (1 + 0.2 * effects[3, codes[:, 0]]) * f(X) + 0.6 * offsets


def with_tasks(f: Function, X: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Four tasks. Each has its own multiple of `f`, a shift of the inputs and an offset."""
    tasks = torch.randint(4, (len(X),), generator=generator)
    scales, offsets = torch.randn(2, 4, generator=generator, dtype=X.dtype)[:, tasks]
    shifts = 0.1 * torch.rand(4, X.shape[1], generator=generator, dtype=X.dtype)[tasks]
    return tasks[:, None].to(X), (1 + 0.4 * scales) * f(0.9 * X + shifts) + offsets


def with_fidelity(f: Function, X: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Below full fidelity, `f` is damped and has a bias. The test rows have full fidelity."""
    fidelity = torch.rand(len(X), generator=generator, dtype=X.dtype)
    fidelity[-_TEST_ROWS:] = 1
    bias = 1 + (4 * X[:, 0] + 2 * X[:, 1]).sin()
    return fidelity[:, None], (0.7 + 0.3 * fidelity) * f(X) + (1 - fidelity) ** 2 * bias


class Kind(NamedTuple):
    extend: Callable[[Function, Tensor, Generator], tuple[Tensor, Tensor]]
    stock: Callable[..., Model]
    keywords: Callable[[int], dict[str, Any]]  # from the number of ordinary inputs


KINDS = {
    "categories": Kind(
        with_categories, MixedSingleTaskGP, lambda d: {"cat_dims": [d, d + 1, d + 2]}
    ),
    "tasks": Kind(with_tasks, MultiTaskGP, lambda d: {"task_feature": d}),
    "fidelity": Kind(with_fidelity, SingleTaskMultiFidelityGP, lambda d: {"data_fidelities": [d]}),
}


def sample(kind: str, function: str, size: str, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Training inputs and noisy targets, then test inputs and their true values."""
    (d, n), generator = SIZES[size], torch.Generator().manual_seed(seed)
    X = torch.rand(n + _TEST_ROWS, d, generator=generator, dtype=torch.double)
    raw = FUNCTIONS[function](d)
    mean, sd = raw(X).mean(), raw(X).std()
    columns, f = KINDS[kind].extend(lambda X: (raw(X) - mean) / sd, X, generator)
    X, f = torch.cat([X, columns], 1), f[:, None]
    noise = _NOISE * torch.randn(n, 1, generator=generator, dtype=torch.double)
    return X[:n], f[:n] + noise, X[n:], f[n:]


class _OutOfTimeError(Exception):
    pass


def _fit(model: Any, seconds: float | None = None) -> bool:
    """Whether the fit ended by itself."""
    mll, started = ExactMarginalLogLikelihood(model.likelihood, model), clock()
    if seconds is None:
        fit_gpytorch_mll(mll)
        return True

    def check_time(*_: Any) -> None:
        if clock() - started > seconds:
            raise _OutOfTimeError

    try:
        fit_gpytorch_mll_scipy(mll.train(), callback=check_time)
    except _OutOfTimeError:
        return False
    return True


@torch.no_grad()
def _error(model: Model, X: Tensor, f: Tensor) -> float:
    return float((model.posterior(X).mean - f).square().mean().sqrt() / f.std())


def compare(kind: str, function: str, size: str, seed: int, device: str) -> dict:
    X, Y, *test = (each.to(device) for each in sample(kind, function, size, seed))
    keywords = KINDS[kind].keywords(SIZES[size][0])
    with seeded_and_quiet(seed):
        ours, stock = AggregatedEmbeddedGP(X, Y, **keywords), KINDS[kind].stock(X, Y, **keywords)
        seconds = timed(partial(_fit, ours))[1]
        limit = _PATIENCE * seconds if size == "large" else None
        converged, stock_seconds = timed(partial(_fit, stock, limit))
    return {
        "rmse": _error(ours, *test),
        "seconds": seconds,
        "stock_rmse": _error(stock, *test),
        "stock_seconds": stock_seconds,
        "stock_converged": converged,
    }


CASES = {
    f"{kind}-{function}-{size}-{seed}": partial(compare, kind, function, size, seed)
    for size in SIZES
    for seed in range(3)
    for function in FUNCTIONS
    for kind in KINDS
}

if __name__ == "__main__":
    run_cases(__doc__, "columns", CASES)
