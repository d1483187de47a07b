"""Rivals for several objectives. Each returns the points that it would hand to its user."""

import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import is_non_dominated
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.harness import timed
from benchmarks.problems.fronts import FrontProblem
from botorch_mambo import MamBO, minimize

_WEIGHTED_RUNS = 5


class Calls:
    """A problem's calls within a budget: the points, the values, and the time that they took."""

    def __init__(self, problem: FrontProblem, budget: int, seed: int) -> None:
        self.problem, self.budget, self.seed, self.seconds = problem, budget, seed, 0.0
        self.bounds = torch.tensor([[0.0], [1.0]]).double().repeat(1, problem.dim)
        self.X, self.Y = self.bounds[:0], problem.reference[None][:0]

    @property
    def remaining(self) -> int:
        return self.budget - len(self.X)

    def evaluate(self, X: Tensor) -> Tensor:
        if len(X) > self.remaining:
            raise RuntimeError(f"{len(X)} calls were asked for, and {self.remaining} remain.")
        Y, seconds = timed(lambda: torch.stack([self.problem.observe(x) for x in X]))
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])
        self.seconds += seconds
        return Y

    def starting_points(self) -> Tensor:
        requests = MamBO(self.bounds, seed=self.seed).ask(min(4 + 2 * self.problem.dim, 30))
        return torch.stack([request.x for request in requests])

    def observed_front(self) -> Tensor:
        return self.X[is_non_dominated(-self.Y)]


def nsga2(calls: Calls, population: int) -> Tensor:
    """pymoo's, with the starting points as its first generation."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem

    algorithm = NSGA2(population, sampling=calls.starting_points().numpy())
    space = Problem(calls.problem.dim, len(calls.problem.reference), xl=0.0, xu=1.0)
    algorithm.setup(space, termination=("n_eval", calls.budget), seed=calls.seed)
    while calls.remaining:
        offspring = algorithm.ask()[: calls.remaining]
        offspring.set("F", calls.evaluate(torch.tensor(offspring.get("X"))).numpy())
        algorithm.tell(offspring)
    return calls.observed_front()


def optuna_default(calls: Calls) -> Tensor:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    directions = ["minimize"] * len(calls.problem.reference)
    default = type(optuna.create_study(directions=directions).sampler)
    study = optuna.create_study(directions=directions, sampler=default(seed=calls.seed))
    space = {
        f"x{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(calls.problem.dim)
    }
    for x in calls.starting_points():
        study.enqueue_trial(dict(zip(space, x.tolist(), strict=True)))
    while calls.remaining:
        trial = study.ask(space)
        params = trial.params
        x = calls.X.new_tensor([[params[name] for name in space]])
        study.tell(trial, calls.evaluate(x)[0].tolist())
    return calls.observed_front()


def qlognehvi(calls: Calls, batch: int) -> Tensor:
    """BoTorch's, on a `SingleTaskGP` refitted for each batch. It answers by the posterior mean."""
    calls.evaluate(calls.starting_points())
    hyperparameters: dict[str, Tensor] = {}
    while True:
        model = SingleTaskGP(calls.X, -calls.Y)
        model.load_state_dict(model.state_dict() | hyperparameters)
        # A cold fit to convergence takes several times as long as choosing the batch.
        steps = {"options": {"maxiter": 50}} if hyperparameters and calls.remaining else {}
        likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(likelihood, optimizer_kwargs=steps)
        hyperparameters = dict(model.named_parameters())
        if not calls.remaining:
            with torch.no_grad():
                return calls.X[is_non_dominated(model.posterior(calls.X).mean)]
        sampler = SobolQMCNormalSampler(torch.Size([64]))
        acquisition = qLogNoisyExpectedHypervolumeImprovement(
            model, -calls.problem.reference, calls.X, sampler, prune_baseline=True
        )
        candidates, _ = optimize_acqf(
            acquisition,
            calls.bounds,
            q=min(batch, calls.remaining),
            num_restarts=4,
            raw_samples=128,
            options={"sample_around_best": True, "maxiter": 50},
            sequential=True,
        )
        calls.evaluate(candidates)


def spread_weights(objectives: int) -> Tensor:
    """Five sets of weights, each near the one before."""
    if objectives == 2:
        first = torch.linspace(0.1, 0.9, _WEIGHTED_RUNS).double()
        return torch.stack([first, 1 - first], 1)
    even = torch.full((1, objectives), 1 / objectives).double()
    leaning = (even + torch.eye(objectives)) / 2
    return torch.cat([even, leaning, leaning[[0, -1]].mean(0, keepdim=True)])[:_WEIGHTED_RUNS]


def minimize_sum(
    calls: Calls, weights: Tensor, budget: int, seed: int, x0: Tensor | None
) -> Tensor:
    """Each objective is scaled from its true least value to the reference, which favours this."""
    best, seconds = timed(calls.problem.best_values)
    calls.seconds += seconds
    scaled = weights / (calls.problem.reference - best.amin(0))

    def weighted_sum(x: Tensor) -> float:
        return float(calls.evaluate(x[None])[0] @ scaled)

    return minimize(weighted_sum, calls.bounds, budget, seed, progress=False, x0=x0).x


def weighted(calls: Calls) -> Tensor:
    """Five runs of `minimize` on weighted sums, each from the answer of the one before."""
    answers: list[Tensor] = []
    for run, weights in enumerate(spread_weights(len(calls.problem.reference))):
        budget, seed = calls.remaining // (_WEIGHTED_RUNS - run), calls.seed + 10_000 * run
        answers.append(minimize_sum(calls, weights, budget, seed, answers[-1] if run else None))
    return torch.stack(answers)


def single(calls: Calls) -> Tensor:
    """One run of `minimize` on the plain sum, for its time."""
    weights = torch.ones_like(calls.problem.reference)
    return minimize_sum(calls, weights, calls.budget, calls.seed, None)[None]
