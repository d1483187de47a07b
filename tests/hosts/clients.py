from ax import Client, RangeParameterConfig

from botorch_mambo.ax import mambo_generation_strategy

PLANE = [
    RangeParameterConfig("a", (0.0, 100.0), "float"),
    RangeParameterConfig("b", (-1.0, 1.0), "float"),
]


def loss(p):
    return 5 + 10 * ((p["a"] / 100 - 0.3) ** 2 + (p["b"] / 2 - 0.2) ** 2)


def make_client(
    parameters=PLANE, objective="-loss", constraints=None, storage=None, seed=0, **experiment
):
    client = Client(storage, random_seed=seed)
    client.configure_experiment(parameters, name="trial", **experiment)
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(mambo_generation_strategy(initial_trials=14, seed=seed))
    return client


def advance(client, count, measure=lambda p: {"loss": loss(p)}, **fixed):
    trials = client.get_next_trials(count, fixed or None)
    for index, parameters in trials.items():
        client.complete_trial(index, measure(parameters))
    return list(trials.values())


def surrogate(client):
    return client._generation_strategy.adapter.generator.surrogate.model


def live_run(client):
    return client._generation_strategy.current_node._loop._run


def generators(client):
    return [trial.generator_run._generator_key for trial in client._experiment.trials.values()]


def reloaded(client, tmp_path):
    client.save_to_json_file(tmp_path / "ax.json")
    return Client.load_from_json_file(tmp_path / "ax.json")
