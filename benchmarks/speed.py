"""Seconds for a step, a joint sample and an acquisition call: ours, BoTorch's and Optuna's."""

from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from benchmarks.harness import run_cases, timed
from benchmarks.operations import counted
from benchmarks.rivals.general import optuna_study
from benchmarks.rivals.stock import fit_model, maximize_log_ei, negated_means
from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo.test_functions import EmbeddedProblem, Hartmann6

STEPS = 10
Step = Callable[[], None]


def replicate(problem: EmbeddedProblem, x: Tensor, count: int = 4) -> Tensor:
    return problem(x.expand(count, -1))


def our_step(problem: EmbeddedProblem, X: Tensor, Y: Tensor, **options: int) -> Step:
    loop = MamBO(problem.bounds, seed=0, **options)
    loop.add(X, Y)

    def step() -> None:
        for request in loop.ask():
            loop.tell(request, replicate(problem, request.x, request.replications))

    return step


def stock_step(problem: EmbeddedProblem, X: Tensor, Y: Tensor) -> Step:
    points, values = list(X), list(Y)

    def step() -> None:
        means, variances = negated_means(values)
        model = fit_model(torch.stack(points), means, variances)
        points.append(maximize_log_ei(model, means, problem.bounds))
        values.append(replicate(problem, points[-1]))

    return step


def optuna_step(problem: EmbeddedProblem, X: Tensor, Y: Tensor) -> Step:
    import greenlet  # noqa: F401  Without it Optuna falls back to a slower search.
    from optuna.trial import create_trial

    study, space = optuna_study(problem.dim, 0)
    for x, value in zip(X.tolist(), Y.mean(1).tolist(), strict=True):
        params = dict(zip(space, x, strict=True))
        study.add_trial(create_trial(params=params, distributions=space, value=value))

    def step() -> None:
        asked = study.ask(space)
        x = X.new_tensor([asked.params[name] for name in space])
        study.tell(asked, float(replicate(problem, x).mean()))

    return step


def replicated_rows(d: int, device: str) -> tuple[EmbeddedProblem, Tensor, Tensor]:
    problem, X = Hartmann6(d).to(device), torch.rand(220, d, dtype=torch.double).to(device)
    return problem, X, torch.stack([replicate(problem, x) for x in X])


def compare(d: int, device: str) -> dict:
    """The mean of ten steps after an untimed first one, with the methods taking turns."""
    data = replicated_rows(d, device)
    steps = {
        "ours": our_step(*data, refit_every=1, replications=4),
        "ours, default refits": our_step(*data),
        "stock": stock_step(*data),
        "optuna": optuna_step(*data),
    }
    rounds = [{name: timed(step)[1] for name, step in steps.items()} for _ in range(STEPS + 1)]
    return {name: sum(each[name] for each in rounds[1:]) / STEPS for name in steps}


def least_in_turns(work: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    timings = [{name: timed(each)[1] for name, each in work.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in timings) for name in work}


def thompson(device: str) -> dict:
    """One `MaxPosteriorSampling` on 5,000 candidates, with weight on four submodels."""
    problem = Hartmann6().to(device)
    X, candidates = torch.rand(5220, 100, dtype=torch.double).to(device).split([220, 5000])
    Y = problem(X)[:, None]
    ours = AggregatedEmbeddedGP(X, Y, num_submodels=4, weighting="uniform").fit(progress=False)
    models = {"ours": ours, "stock": fit_model(X, Y, None, SingleTaskGP)}
    work = {
        name: partial(MaxPosteriorSampling(model, replacement=False), candidates, 4)
        for name, model in models.items()
    }
    with torch.no_grad():
        return least_in_turns(work, 3)


def many_outputs(batch: int, q: int, device: str) -> dict:
    """qLogEI of the sum of 20 outputs and its gradient, at `batch x q` points, from 60 rows."""
    X = torch.rand(60, 10, dtype=torch.double).to(device)
    Y = torch.stack([Hartmann6(10, seed=i).to(device).evaluate_true(X) for i in range(20)], -1)
    points = torch.rand(batch, q, 10, dtype=torch.double).to(device).requires_grad_()
    objective = GenericMCObjective(lambda samples, X: samples.sum(-1))

    def call_on(kind: type) -> Callable[[], object]:
        model, sampler = fit_model(X, Y, None, kind), SobolQMCNormalSampler(torch.Size([128]))
        function = qLogExpectedImprovement(model, Y.sum(-1).max(), sampler, objective)
        return lambda: torch.autograd.grad(function(points).sum(), points)

    return least_in_turns(
        {"ours": call_on(AggregatedEmbeddedGP), "stock": call_on(SingleTaskGP)}, 9
    )


def fit_operations(device: str) -> dict:
    """Counts for a cold fit to 100 rows, and for a warm one after 5 more."""
    X = torch.rand(105, 10, dtype=torch.double).to(device)
    Y = Hartmann6(10, seed=0).to(device)(X)[:, None]
    cold, warm = (AggregatedEmbeddedGP(X[:n], Y[:n], seed=0) for n in (100, 105))
    return {"cold": counted(cold.fit), "warm": counted(partial(warm.fit, warm_start=cold))}


def step_operations(device: str) -> dict:
    """Counts for the step of `compare` with `refit_every=1`."""
    step = our_step(*replicated_rows(100, device), refit_every=1, replications=4)
    step()
    return counted(step, 20)


def first_ask(device: str) -> dict:
    """The first step after adding 20,000 rows, and the mean of the next 20."""
    problem = Hartmann6(seed=0).to(device)
    X = torch.rand(20_000, 100, dtype=torch.double).to(device)
    Y = problem(X)[:, None]
    our_step(problem, X[:40], Y[:40])()  # Torch imports some of its modules on first use.
    step = our_step(problem, X, Y)
    first, *later = (timed(step)[1] for _ in range(21))
    return {"first": first, "later": sum(later) / len(later)}


CASES = {
    "d100": partial(compare, 100),
    "thompson": thompson,
    "outputs-10x1": partial(many_outputs, 10, 1),
    "outputs-10x4": partial(many_outputs, 10, 4),
    "outputs-256x1": partial(many_outputs, 256, 1),
    "operations-fit": fit_operations,
    "operations-step": step_operations,
    "first-ask": first_ask,
}


if __name__ == "__main__":
    run_cases(__doc__, "speed", CASES)
