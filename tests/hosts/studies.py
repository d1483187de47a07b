import numpy as np
import optuna
from optuna.distributions import FloatDistribution

from botorch_mambo.optuna import MamBOSampler

PLANE = {"a": FloatDistribution(0, 1), "b": FloatDistribution(0, 1)}


def bowl(trial):
    return (trial.suggest_float("a", 0, 1) - 0.3) ** 2 + (trial.suggest_float("b", 0, 1) - 0.8) ** 2


def new_study(seed=0, preset="adaptive", **options):
    sampler = MamBOSampler(seed, n_startup_trials=6, preset=preset)
    return optuna.create_study(sampler=sampler, study_name="s", load_if_exists=True, **options)


def ledger(study):
    """What the search knows, once it has caught up with the study."""
    study.ask().suggest_float("a", 0, 1)
    return study.sampler._loop._run.ledger


def points(study):
    return np.array([[trial.params["a"], trial.params["b"]] for trial in study.trials])
