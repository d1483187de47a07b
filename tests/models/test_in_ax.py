"""The model under Ax's cross-validation."""

import pytest
from ax import Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate

from botorch_mambo.ax import mambo_generation_strategy
from botorch_mambo.ax._node import MamBONode
from tests.helpers import points


@pytest.mark.slow
@pytest.mark.parametrize("sem", [None, 0.02])
def test_repeated_arms_are_cross_validated_in_one_pass(sem, monkeypatch):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in "ab"])
    client.configure_optimization("-loss")
    client.set_generation_strategy(mambo_generation_strategy(initial_trials=4, seed=0))
    arms, values = points(8, 2).tolist(), {}
    for arm, noise in zip([0, 1, 0, 2, 3, 4, 1, 5, 6, 7, 0], points(11).tolist(), strict=True):
        a, b = arms[arm]
        values.setdefault(arm, []).append(value := (a - 0.3) ** 2 + b + 0.05 * noise)
        trial = client.attach_trial({"a": a, "b": b})
        client.complete_trial(trial, {"loss": (value, sem) if sem else value})
    while not isinstance(client._generation_strategy.current_node, MamBONode):
        client.get_next_trials(1)
    adapter = client._generation_strategy.adapter
    one_by_one = cross_validate(adapter, test_selector=lambda observation: True)
    monkeypatch.setattr(adapter, "cross_validate", lambda **_: pytest.fail("fold by fold"))
    at_once = {fold.observed.arm_name: fold for fold in cross_validate(adapter)}
    observed = [fold.observed.data.means[0] for fold in at_once.values()]
    assert observed == pytest.approx([sum(each) / len(each) for each in values.values()])
    for fold in one_by_one:
        found = at_once[fold.observed.arm_name].predicted
        assert found.means == pytest.approx(fold.predicted.means, rel=1e-3)
    assert len(adapter.get_training_data().arm_data) == 11
