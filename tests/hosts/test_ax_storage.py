import pickle
import shutil
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from ax import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.ax import _snapshots
from tests.helpers import SAMPLES, python
from tests.hosts.clients import (
    advance,
    live_run,
    loss,
    make_client,
    reloaded,
    surrogate,
)

RELOAD = """
import sys, warnings
import botorch_mambo.ax
warnings.filterwarnings("error", "The search's stored state")
from ax import Client
from ax.api.configs import StorageConfig
for client in (
    Client.load_from_json_file(sys.argv[1]),
    Client.load_from_database("trial", StorageConfig(url=sys.argv[2])),
):
    ((index, found),) = client.get_next_trials(1).items()
    model = client._generation_strategy.adapter.generator.surrogate.model
    print(index, type(model).__name__, found["a"], found["b"])
"""


@pytest.mark.slow
def test_saved_clients_go_on_in_a_new_process(tmp_path):
    url = f"sqlite:///{tmp_path / 'ax.db'}"
    init_engine_and_session_factory(url=url, force_init=True)
    create_all_tables(get_engine())
    client = make_client(storage=StorageConfig(url=url))
    advance(client, 14)
    for _ in range(3):
        advance(client, 1)
    client.get_next_trials(1)
    client.save_to_json_file(tmp_path / "ax.json")
    with get_engine().connect() as database:
        kept = database.exec_driver_sql("SELECT gen_metadata FROM generator_run_v2").scalars()
        assert sum("mambo_search" in str(each) for each in kept) == 1
    copy = f"sqlite:///{shutil.copy(tmp_path / 'ax.db', tmp_path / 'copy.db')}"
    printed = python("-c", RELOAD, tmp_path / "ax.json", copy).splitlines()
    (expected,) = advance(client, 1)
    for line in printed[-2], printed[-1]:
        index, model, *found = line.split()
        assert (index, model) == ("18", "AggregatedEmbeddedGP")
        assert list(map(float, found)) == pytest.approx(list(expected.values()), abs=1e-2)


@pytest.mark.slow
def test_format_1_sample_opens_and_goes_on(tmp_path):
    client = Client.load_from_json_file(shutil.copy(SAMPLES / "ax_v1.json", tmp_path))
    ((index, found),) = client.get_next_trials(1).items()
    assert index == 15 and loss(found) < 5.5
    assert isinstance(surrogate(client), AggregatedEmbeddedGP)


@pytest.mark.filterwarnings("error:The search's stored state")
def test_format_2_sample_opens_and_its_search_goes_on(tmp_path):
    client = Client.load_from_json_file(shutil.copy(SAMPLES / "ax_v2.json", tmp_path))
    ((index, found),) = client.get_next_trials(1).items()
    assert index == 20 and loss(found) < 5.1
    ledger, values = live_run(client).ledger, client._experiment.lookup_data().df["mean"]
    assert sorted(ledger.table.value) == sorted(values)
    assert not np.isnan(ledger.orders[-2].best)  # Only the stored state holds that.


@pytest.mark.slow
def test_a_damaged_state_warns_and_loses_no_trial(tmp_path):
    client = make_client()
    advance(client, 14)
    advance(client, 1)
    metadata = client._generation_strategy.last_generator_run.gen_metadata
    metadata["mambo_search"] = metadata["mambo_search"][:400]
    client = reloaded(client, tmp_path)
    with pytest.warns(BotorchWarning, match="starts again from the best trial"):
        advance(client, 1)
    assert len(live_run(client).ledger.calls) == 15


def test_a_state_too_long_for_mysql_is_left_out(monkeypatch):
    client, engine = make_client(), SimpleNamespace(dialect=SimpleNamespace(name="mysql"))
    advance(client, 14)
    database = SimpleNamespace(SESSION_FACTORY=object(), get_engine=lambda: engine)
    monkeypatch.setattr(_snapshots, "db", database)
    monkeypatch.setattr(_snapshots, "_MYSQL_TEXT_LENGTH", 10)
    with pytest.warns(BotorchWarning, match="too long"):
        advance(client, 1)
    assert _snapshots.stored_snapshot(client._generation_strategy) is None


def test_a_pickled_strategy_goes_on_as_the_original_does():
    client = make_client()
    advance(client, 14)
    advance(client, 2)
    strategy = pickle.loads(pickle.dumps(client._generation_strategy))
    ((run,),) = strategy.gen(strategy.experiment)
    assert run.arms[0].parameters == pytest.approx(advance(client, 1)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The search's stored state")
@pytest.mark.parametrize("version", ["0.1", "0.2"])
def test_the_sample_pickles_open_and_go_on(version):
    with zipfile.ZipFile(SAMPLES / f"ax_pickles_{version}.zip") as archive:
        strategy, client = (pickle.loads(archive.read(name)) for name in ("strategy", "client"))
    where = {"a": 50.0, "b": 0.2}
    assert client.predict([where])[0]["loss"][0] == pytest.approx(loss(where), abs=0.2)
    assert loss(advance(client, 1)[0]) < 6 and len(client._experiment.trials) == 17
    client = make_client()
    client.set_generation_strategy(strategy)
    assert len(advance(client, 14)) == 14
