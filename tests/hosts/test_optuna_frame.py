"""`study.trials_dataframe()` as earlier data."""

import io
import math

import numpy as np
import optuna
import pandas as pd
import pytest
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo import Choice, MamBO

LINE = {"x": (0, 1)}
FORMS = {
    "frame": lambda study: study.trials_dataframe(),
    "two levels": lambda study: study.trials_dataframe(multi_index=True),
    "csv": lambda study: pd.read_csv(io.StringIO(study.trials_dataframe().to_csv())),
}
every_form = pytest.mark.parametrize("table_of", FORMS.values(), ids=list(FORMS))


def studied(objective, trials=12, **options):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), **options)
    study.optimize(objective, trials)
    return study


def history_of(bounds, table, **options):
    return MamBO(bounds, data=table, **options).result().history


SETTERS = {
    "signed": ("c", lambda trial, excess: trial.set_constraint("c", excess)),
    "only if broken": ("c", lambda trial, excess: excess > 0 and trial.set_constraint("c", excess)),
    "infinite": ("c", lambda trial, excess: trial.set_constraint("c", excess * math.inf)),
    "as a list": (
        "1",
        lambda trial, excess: trial.storage.set_trial_system_attr(
            trial._trial_id, "constraints", (-1.0, excess)
        ),
    ),
}


@every_form
@pytest.mark.parametrize(("key", "set_it"), SETTERS.values(), ids=list(SETTERS))
def test_constraints_are_kept_as_limits_or_else_warned_of(table_of, key, set_it):
    def objective(trial):
        set_it(trial, 0.5 - (x := trial.suggest_float("x", 0, 1)))
        return x

    table = table_of(study := studied(objective))
    with pytest.warns(BotorchWarning, match=f"3 trials.*constraint '{key}'.*limits="):
        MamBO(LINE, data=table)
    loop = MamBO(LINE, metric="value", limits={key: (None, 0)}, deterministic=True, data=table)
    assert loop.result().x == pytest.approx(study.best_params) and study.best_params["x"] > 0.5


@every_form
def test_conditional_parameters_and_failed_trials_with_none_are_read(table_of):
    def objective(trial):
        rule = trial.suggest_categorical("rule", [None, "sgd"])
        x = trial.suggest_float("x", 0, 1)
        rate = trial.suggest_float("rate", 1e-4, 1, log=True) if rule else 0
        return x + rate if x > 0.6 else math.nan

    study = studied(objective, 11)
    bounds = LINE | {"rule": Choice(None, "sgd"), "rate": (1e-4, 1)}
    history = history_of(bounds, table_of(study), log_scale=["rate"])
    failed = {trial.params["rule"] for trial in study.trials if trial.value is None}
    assert failed == {None, "sgd"}
    for call, trial in zip(history, study.trials, strict=True):
        assert call.x == pytest.approx({"rate": 0.01} | trial.params)
        assert call.value == pytest.approx(trial.value or np.nan, nan_ok=True)


def test_a_parameter_that_was_added_midway_is_warned_of():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        return x + (trial.suggest_float("y", 0, 4) if trial.number > 5 else 1)

    with pytest.warns(BotorchWarning, match="no 'y' in 6 complete trials.*2.0"):
        assert len(history_of(LINE | {"y": (0, 4)}, studied(objective).trials_dataframe())) == 12


@every_form
@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize(
    ("metric_names", "names"),
    [
        (None, ["values_1", "values_0"]),
        (None, ["1", "0"]),
        (["a", "b"], ["b", "a"]),
        (["a", "b"], ["values_b", "a"]),
    ],
)
def test_several_values_go_by_their_columns_or_their_names(table_of, metric_names, names):
    study = studied(lambda t: (x := t.suggest_float("x", 0, 1), 5 - x), directions=["minimize"] * 2)
    if metric_names:
        study.set_metric_names(metric_names)
    history = history_of(LINE, table_of(study), objectives=dict.fromkeys(names, "minimize"))
    for call, trial in zip(history, study.trials, strict=True):
        read = {name: pair[0] for name, pair in call.metrics.items()}
        assert read == pytest.approx(dict(zip(names, trial.values[::-1], strict=True)))
