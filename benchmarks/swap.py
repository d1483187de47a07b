"""An ordinary BoTorch script on the test bed, with `SingleTaskGP` and with our model in its place.

The script takes 20 Sobol points, and then batches of five by qLogEI with a cold fit for each, up to
100 calls. Its answer is the evaluated point with the best posterior mean. Stored runs are skipped.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.harness import RESULTS, clock, seeded_and_quiet
from benchmarks.testbed.families import make
from benchmarks.testbed.regret import SCALE, Ratio, log_ratios
from benchmarks.testbed.runs import Key, Run, Table, read, run_all
from botorch_mambo import AggregatedEmbeddedGP

FAMILIES = ("small", "dense", "embedded", "cutest", "simulation", "learning")
STORED = RESULTS / "swap.csv"
_FIRST_POINTS, _BATCH, _MOST_CALLS = 20, 5, 100
_FIRST_STREAM = 10_000  # The streams below this one score the answer.
Observe = Callable[[Tensor], Tensor]  # from `q x d` points to `q x 1` values, to be maximised


def script(model_class: Callable, observe: Observe, d: int, calls: int, seed: int) -> Tensor:
    X = torch.quasirandom.SobolEngine(d, True, seed).draw(_FIRST_POINTS, dtype=torch.double)
    Y, bounds = observe(X), X.new_tensor([[0.0] * d, [1.0] * d])
    while True:
        model = model_class(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        means = model.posterior(X).mean.detach()
        if len(X) + _BATCH > calls:
            return X[means.argmax()]
        new, _ = optimize_acqf(
            qLogExpectedImprovement(model, means.max(), SobolQMCNormalSampler(torch.Size([64]))),
            bounds,
            q=_BATCH,
            num_restarts=2,
            raw_samples=128,
            options={"sample_around_best": True, "maxiter": 40},
            retry_on_optimization_warning=False,
        )
        X, Y = torch.cat([X, new]), torch.cat([Y, observe(new)])


def random_search(observe: Observe, d: int, calls: int, seed: int) -> Tensor:
    X = torch.rand(calls, d, dtype=torch.double)
    return X[observe(X).argmax()]


METHODS = {
    SCALE: random_search,  # It sets the scale of the regret where the optimum is unknown.
    "stock": partial(script, SingleTaskGP),
    "swapped": partial(script, AggregatedEmbeddedGP),
}


def run(key: Key, label: str) -> list[Run]:
    """The time leaves out the objective's own."""
    streams, in_objective = itertools.count(_FIRST_STREAM), []

    def observe(X: Tensor) -> Tensor:
        started = clock()
        values = [[-case.draw(x.numpy().clip(0, 1), next(streams))] for x in X]
        in_objective.append(clock() - started)
        return X.new_tensor(values)

    with seeded_and_quiet(key[1]):
        case, started = make(*key), clock()
        answer = METHODS[label](observe, case.dim, min(case.budget, _MOST_CALLS), key[1])
        seconds = clock() - started - sum(in_objective)
        score = float(case.truth(answer.numpy().clip(0, 1)))
    optimum = float("nan" if case.optimum is None else case.optimum)
    return [Run(*key, label, float(f"{score:.9g}"), float(f"{optimum:.9g}"), round(seconds, 1))]


def summary(table: Table) -> tuple[Ratio | None, float, float]:
    """The swapped script's regret over the stock one's, and the mean seconds of each."""
    logs = log_ratios(table, "swapped", "stock")
    ours, stock = (
        sum(table[key][label].seconds for key in logs) / max(len(logs), 1)
        for label in ("swapped", "stock")
    )
    return Ratio.of(logs, FAMILIES), ours, stock


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--numbers", nargs=2, type=int, default=[4000, 4010], help="FROM and BELOW")
    parser.add_argument("--out", type=Path, default=STORED)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    done = read(args.out)
    keys = [(family, number) for number in range(*args.numbers) for family in FAMILIES]
    missing = [(key, label) for key in keys for label in METHODS if label not in done[key]]
    run_all(args.out, [partial(run, *each) for each in missing], args.jobs)
    ratio, ours, stock = summary(read(args.out))
    print(f"Regret: {ratio} of the stock script's. Seconds a run: {ours:.1f} against {stock:.1f}.")


if __name__ == "__main__":
    main()
