"""Seconds for a full step at n = 220: ours, the stock BoTorch step and Optuna's GPSampler."""

from collections.abc import Callable
from functools import partial

import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from torch import Tensor

from benchmarks.harness import run_cases, timed
from benchmarks.methods.general import optuna_study
from benchmarks.methods.stock import fit_model, maximize_log_ei, negated_means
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


def compare(d: int, device: str) -> dict:
    """The mean of ten steps after an untimed first one, with the methods taking turns."""
    problem = Hartmann6(d).to(device)
    X = torch.rand(220, d, dtype=torch.double).to(device)
    data = problem, X, torch.stack([replicate(problem, x) for x in X])
    steps = {
        "ours": our_step(*data, refit_every=1, replications=4),
        "ours, default refits": our_step(*data),
        "stock": stock_step(*data),
        "optuna": optuna_step(*data),
    }
    rounds = [{name: timed(step)[1] for name, step in steps.items()} for _ in range(STEPS + 1)]
    return {name: sum(each[name] for each in rounds[1:]) / STEPS for name in steps}


def thompson(device: str) -> dict:
    """The least of three timings of one `MaxPosteriorSampling` on 5,000 candidates."""
    problem = Hartmann6().to(device)
    X, candidates = torch.rand(5220, 100, dtype=torch.double).to(device).split([220, 5000])
    Y, seconds = problem(X)[:, None], {}
    for name, kind in {"ours": AggregatedEmbeddedGP, "stock": SingleTaskGP}.items():
        sample = MaxPosteriorSampling(fit_model(X, Y, None, kind), replacement=False)
        with torch.no_grad():
            seconds[name] = min(timed(partial(sample, candidates, 4))[1] for _ in range(3))
    return seconds


if __name__ == "__main__":
    run_cases(__doc__, "speed", {"d100": partial(compare, 100), "thompson": thompson})
