"""Rivals that run their authors' own code."""

import random
from types import SimpleNamespace
from typing import Any

import numpy as np
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from torch import Tensor

from benchmarks.rivals.general import optuna_study
from benchmarks.rivals.start import Record, starting_points
from benchmarks.rivals.stock import fit_model, gp_loop
from benchmarks.trial import Trial

_REFIT_EVERY = 10


def cma_es(trial: Trial) -> None:
    """From the lowest starting value. It answers with its mean, as `cma` advises under noise."""
    import cma

    record, rng = Record(trial), np.random.default_rng(trial.seed)
    options = {"bounds": [0, 1], "verbose": -9, "seed": np.nan}
    options |= {"randn": lambda *shape: rng.standard_normal(shape)}
    strategy = cma.CMAEvolutionStrategy(record.lowest.tolist(), 0.2, options)
    while trial.remaining:
        points = strategy.ask()
        values = record.evaluate(record.X.new_tensor(np.array(points)))
        if len(values) == len(points):
            strategy.tell(points, values.tolist())
        if trial.checkpoint_due:
            trial.recommend(record.X.new_tensor(np.array(strategy.result.xfavorite)).clamp(0, 1))


def botorch_loop(trial: Trial) -> None:
    """The stock script. Between cold fits the model takes new points with its old lengthscales."""
    fitted: list[SingleTaskGP] = []

    def fit(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Model:
        if not fitted or len(X) % _REFIT_EVERY == 0:
            fitted[:] = [fit_model(X, Y, Yvar)]
            return fitted[0]
        model = SingleTaskGP(X, Y, Yvar)
        for name in ("covar_module", "mean_module", "likelihood"):
            setattr(model, name, getattr(fitted[0], name))
        return model.eval()

    gp_loop(trial, 1, fit, X=starting_points(trial))


def optuna_tpe(trial: Trial) -> None:
    """It is told which inputs are whole numbers and which are unordered."""
    import optuna
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    space = {str(i): FloatDistribution(0, 1) for i in range(trial.dim)}
    for i, count in trial.levels.items():
        space[str(i)] = IntDistribution(0, count - 1)
        if i in trial.categorical:
            space[str(i)] = CategoricalDistribution(range(count))
    record = Record(trial)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=trial.seed))
    for x, value in zip(record.X.tolist(), record.y.tolist(), strict=True):
        levels = {str(i): min(int(x[i] * n), n - 1) for i, n in trial.levels.items()}
        params = dict(zip(space, x, strict=True)) | levels
        study.add_trial(optuna.trial.create_trial(params=params, distributions=space, value=value))
    while trial.remaining:
        asked = study.ask(space)
        x = trial.in_cube({name: asked.params[name] for name in space})
        study.tell(asked, float(record.evaluate(x[None])))
    trial.recommend(record.lowest)


def optuna_gp(trial: Trial) -> None:
    from optuna.trial import create_trial

    record, (study, space) = Record(trial), optuna_study(trial.dim, trial.seed)
    for x, value in zip(record.X.tolist(), record.y.tolist(), strict=True):
        params = dict(zip(space, x, strict=True))
        study.add_trial(create_trial(params=params, distributions=space, value=value))
    while trial.remaining:
        asked = study.ask(space)
        x = record.X.new_tensor([[asked.params[name] for name in space]])
        study.tell(asked, float(record.evaluate(x)))
        trial.recommend(record.lowest)


def astro_df(trial: Trial) -> None:
    """SimOpt's solver, from the lowest starting value, on independent streams like the rest."""
    from simopt.problem import Objective, RepResult
    from simopt.solvers.astrodf import ASTRODF

    record, d, top = Record(trial), trial.dim, trial.levels.get(0, 10)
    start, spent = record.lowest, trial.calls

    def simulate(solution: Any, count: int = 1) -> None:
        for value in trial.observe(start.new_tensor(solution.x) / top, count).tolist():
            solution.add_replicate_result(RepResult([Objective(value)]))
        if trial.checkpoint_due:
            trial.recommend(start.new_tensor(solver.incumbent_x) / top)

    problem = SimpleNamespace(
        dim=d,
        lower_bounds=(0,) * d,
        upper_bounds=(top,) * d,
        minmax=(-1,),
        n_objectives=1,
        n_stochastic_constraints=0,
        gradient_available=False,
        factors={"budget": trial.remaining, "initial_solution": (top * start).tolist()},
        model=SimpleNamespace(n_rngs=0),
        vector_to_factor_dict=lambda x: {},
        get_random_solution=lambda rng: [top * rng.random() for _ in range(d)],
        simulate=simulate,
    )
    solver = ASTRODF(fixed_factors={"crn_across_solns": False})
    solver.attach_rngs([random.Random(trial.seed + i) for i in range(3)])
    answers = solver.run(problem).solution
    trial.calls = max(trial.calls, spent + solver.budget.total)  # It may leave a few unused.
    trial.recommend(start.new_tensor(answers.iloc[-1]) / top)
