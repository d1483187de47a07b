"""An Ax client, with its default strategy or ours."""

import logging

from ax import Client, RangeParameterConfig
from ax.utils.common.logger import set_ax_logger_levels

from benchmarks.methods.stock import INITIAL_POINTS, initial_design
from benchmarks.trial import Trial
from botorch_mambo.ax import mambo_generation_strategy


def new_client(trial: Trial) -> tuple[Client, list[str]]:
    set_ax_logger_levels(logging.ERROR)
    names = [f"x{i}" for i in range(trial.dim)]
    client = Client(random_seed=trial.seed)
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in names])
    client.configure_optimization("-loss")
    return client, names


def ax_client(trial: Trial, ours: bool) -> None:
    """Each trial is four replications and a sem."""
    client, names = new_client(trial)
    if ours:
        strategy = mambo_generation_strategy(initial_trials=INITIAL_POINTS, seed=trial.seed)
        client.set_generation_strategy(strategy)
    else:
        client.configure_generation_strategy(initialization_budget=INITIAL_POINTS)

    def evaluate(index: int, parameters: dict) -> None:
        values = trial.observe(trial.bounds.new_tensor([parameters[name] for name in names]), 4)
        client.complete_trial(index, {"loss": (float(values.mean()), float(values.std()) / 2)})

    for x in initial_design(trial.bounds, trial.seed):
        parameters = dict(zip(names, x.tolist(), strict=True))
        evaluate(client.attach_trial(parameters), parameters)
    while trial.remaining >= 4:
        evaluate(*client.get_next_trials(1).popitem())
    best = client.get_best_parameterization()[0]
    trial.recommend(trial.bounds.new_tensor([best[name] for name in names]), only_last=True)
