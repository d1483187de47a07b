"""An experiment whose objectives change after some trials."""

import pytest

from tests.hosts.clients import advance, live_run, loss, make_client


def both(p):
    return {"loss": loss(p), "size": p["a"]}


@pytest.mark.parametrize("objective", ["-loss, size", "size, -loss"])
def test_an_added_objective_keeps_the_earlier_trials_and_starts_from_the_best(objective):
    client = make_client()
    best = min(advance(client, 14) + advance(client, 1), key=loss)
    client.configure_optimization(objective)
    assert advance(client, 1, both) == [best]
    advance(client, 1, both)
    ledger = live_run(client).ledger
    assert len(ledger.recorded) == 16 and not any(map(ledger.open_slots.get, range(16)))
    assert all("loss" in call.measured() for call in ledger.recorded)
    assert len(ledger.calls) == 1  # The others are not measured, which is not the same as failed.


def test_late_data_of_an_added_objective_are_used():
    client = make_client()
    earlier = advance(client, 14) + advance(client, 1)
    client.configure_optimization("-loss, size")
    advance(client, 1, both)
    for index, parameters in enumerate(earlier):
        client.attach_data(index, {"size": parameters["a"]})
    advance(client, 1, both)
    assert len(live_run(client).ledger.calls) == 16
