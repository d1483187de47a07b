"""Rivals that run their authors' own code."""

import numpy as np

from benchmarks.rivals.start import Record
from benchmarks.trial import Trial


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
