"""Studies and clients whose search was stored in each format of the hosted snapshot."""

import re
import zipfile

import numpy as np
import pytest
from ax import Client
from optuna.trial import TrialState

from botorch_mambo.ax._snapshots import stored_snapshot
from botorch_mambo.loop._hosted import HostedLoop
from botorch_mambo.loop._hosted.snapshot import Snapshot
from botorch_mambo.optuna._attributes import StudyAttributes
from tests.helpers import SAMPLES
from tests.hosts.clients import live_run
from tests.hosts.studies import ledger, new_study

pytestmark = [
    pytest.mark.filterwarnings("error:The search's stored state"),
    pytest.mark.filterwarnings("ignore:Passing `metric` to OutcomeConstraint"),
    pytest.mark.parametrize("version", [1, 2]),
]


@pytest.fixture
def restored(monkeypatch):
    """The state of each search, just after it was restored."""
    states, restore = [], HostedLoop._restore

    def watched_restore(loop, *arguments):
        restore(loop, *arguments)
        states.append(loop._run.planner.state())

    monkeypatch.setattr(HostedLoop, "_restore", watched_restore)
    return states


def extracted(version, name, folder):
    with zipfile.ZipFile(SAMPLES / f"hosted_v{version}.zip") as archive:
        return archive.extract(name, folder)


def assert_resumed(text, version, state, known):
    snapshot = Snapshot.from_text(text)
    assert snapshot.journal["format"] == version
    stored_orders = [tuple(order[:3]) for order in snapshot.journal["orders"]]
    assert [order[:3] for order in known.orders[: len(stored_orders)]] == stored_orders
    centres = {key for key in snapshot.state if re.fullmatch(r"regions\.\d+\.centre", key)}
    assert centres and centres <= state.keys() and "calls" in state  # That is the aggregate's.
    for key in snapshot.state.keys() & state.keys():
        if key.startswith("regions.") or key == "calls":
            np.testing.assert_allclose(state[key], snapshot.state[key], err_msg=key)
    spent = snapshot.state["regions.spent" if version == 1 else "regions.global.spent"]
    assert state["regions.global.spent"] == spent


@pytest.mark.parametrize(("name", "objectives"), [("optuna.db", 1), ("optuna_front.db", 2)])
def test_a_study_resumes_with_its_values_and_its_search(
    version, name, objectives, restored, tmp_path
):
    storage = f"sqlite:///{extracted(version, name, tmp_path)}"
    study = new_study(storage=storage, directions=["minimize"] * objectives)
    text, trials = StudyAttributes(study).snapshot(), study.trials
    assert_resumed(text, version, known=(known := ledger(study)), state=restored[0])
    for trial, call in zip(trials, known.recorded, strict=True):
        if trial.state == TrialState.COMPLETE:
            outputs = [mean for mean, _ in call.outputs.values()]
            assert outputs == [*trial.values, *trial.constraints.values()]


@pytest.mark.parametrize("name", ["ax.json", "ax_front.json"])
def test_a_client_resumes_with_its_values_and_its_search(version, name, restored, tmp_path):
    client = Client.load_from_json_file(extracted(version, name, tmp_path))
    text = stored_snapshot(client._generation_strategy)
    client.get_next_trials(1)
    known, data = live_run(client).ledger, client._experiment.lookup_data().df
    assert_resumed(text, version, restored[0], known)
    assert sorted(known.table.value) == sorted(data["mean"][data.metric_name == "loss"])
