"""Older calls that fresh ones contradict stay in the history, but no longer decide the answer."""

import itertools
import pickle

import numpy as np
import pytest
from botorch.exceptions import BotorchWarning

from botorch_mambo import MamBO, load_result, pareto
from botorch_mambo.loop._planning.staleness import has_changed
from tests.helpers import drive, run, trace

PLANE = [(0.0, 1.0)] * 2
X = np.random.default_rng(0).random((20, 2))


def bowl_at(centre, offset=0.0, noise=0.01):
    def objective(x, seed):
        return np.square(x - centre).sum() + offset + np.random.default_rng(seed).normal(0, noise)

    return objective


def rows_of(objective):
    return X, [objective(x, seed) for seed, x in enumerate(X)]


def shifting(before, after, moment):
    numbers = itertools.count()
    return lambda x, seed: (before if next(numbers) < moment else after)(x, seed)


def contradicted(match=""):
    return pytest.warns(BotorchWarning, match=f"contradict.*{match}")


@pytest.mark.parametrize(
    ("noise", "options"),
    [(0.01, {}), (0.01, {"common_seeds": True}), (0, {"deterministic": True})],
)
def test_a_warm_start_from_an_older_system_is_set_aside(noise, options):
    data = rows_of(bowl_at(0.3, 0, noise))
    with contradicted("20 stale"):
        result = run(bowl_at(0.65, 0.2, noise), PLANE, 40, data=data, **options)
    assert result.n_evaluations == 60 and [e.value for e in result.history[:20]] == data[1]
    assert np.square(result.x - 0.65).sum() < 0.02 and result.mean == pytest.approx(0.2, abs=0.04)
    assert noise or len({e.point for e in result.history}) == 60


@pytest.mark.parametrize("offset", [0.3, -0.6])
def test_a_shift_during_the_run_is_followed(offset):
    with contradicted():
        result = run(shifting(bowl_at(0.3), bowl_at(0.7, offset), 25), PLANE, 70)
    assert np.square(result.x - 0.7).sum() < 0.02
    assert result.mean == pytest.approx(offset, abs=0.04)


def test_a_change_is_found_when_repeats_have_passed_it_off_as_noise():
    """The optimum moves and the level stays, so the jump has no one size or sign."""
    with contradicted("12 stale"):
        result = run(bowl_at(0.6), PLANE, 40, data=(X[:12], rows_of(bowl_at(0.3))[1][:12]), seed=1)
    assert np.square(result.x - 0.6).sum() < 0.02


def test_a_limited_metric_can_go_stale():
    def system(edge):
        def measure(x, seed):
            noise = np.random.default_rng(seed).normal(0, 0.01, 2)
            return {"cost": x[0] + (x[1] - 0.5) ** 2 + noise[0], "wear": edge - x[0] + noise[1]}

        return measure

    goal = {"metric": "cost", "limits": {"wear": (None, 0)}}
    with contradicted("'wear'"):
        result = run(system(0.6), PLANE, 40, data=rows_of(system(0.2)), **goal)
    assert 0.59 < result.x[0] < 0.75


def test_a_front_can_go_stale():
    def system(offset):
        def measure(x, seed):
            noise = np.random.default_rng(seed).normal(0, 0.01, 2) + (x[1] - 0.5) ** 2
            return {"cost": x[0] + noise[0], "loss": 1 - x[0] + noise[1] + offset}

        return measure

    ways = {"cost": "minimize", "loss": "minimize"}
    with contradicted("'loss'"):
        result = pareto(system(0.5), PLANE, 40, ways, 0, progress=False, data=rows_of(system(0)))
    assert all(p.metrics["cost"][0] + p.metrics["loss"][0] > 1.4 for p in result.front)


@pytest.mark.parametrize(("noise", "digits"), [(0.01, 12), (0, 12), (0, 2)])
def test_sound_data_stay_in_use_even_if_rounded(noise, digits):
    objective = bowl_at(0.3, 0, noise)
    history = run(objective, PLANE, 16, data=(X, np.round(rows_of(objective)[1], digits))).history
    assert sum(e.strategy == "check" for e in history) <= 3
    assert "initial" not in {e.stage for e in history}


def test_a_test_and_its_verdict_outlive_a_resume(path):
    objective, data = bowl_at(0.65, 0.2), rows_of(bowl_at(0.3))
    with contradicted():
        whole = run(objective, PLANE, 30, data=data)
    options = {"data": data, "storage": path}
    run(objective, PLANE, 30, **options, callback=lambda call: call.strategy == "check")
    with contradicted():
        run(objective, PLANE, 30, **options, callback=lambda call: call.stage == "initial")
    assert trace(run(objective, PLANE, 30, **options)) == trace(whole)
    with MamBO(PLANE, storage=path, model_options={"kernel": "rbf"}) as loop:
        pass
    for result in (load_result(path), pickle.loads(pickle.dumps(loop)).result()):
        assert result.mean > 0.15 and len(result.history) == 50


def test_the_papers_loop_makes_no_such_test():
    loop = MamBO(PLANE, seed=0, preset="paper", data=rows_of(bowl_at(0.3)), floor=0)
    assert all(e.strategy != "check" for e in drive(loop, bowl_at(0.3), 3).result().history)


@pytest.mark.parametrize("repeats", [2, 4])
def test_noise_alone_seldom_passes_for_a_change(repeats):
    draws = np.random.default_rng(0).standard_t(4, (2000, 3, 1 + repeats))
    assert sum(bool(has_changed(each[:, 0], each[:, 1:], 0)) for each in draws) <= 10
    shifted = [has_changed(each[:, 0] + 20, each[:, 1:], 0) for each in draws]
    assert shifted.count(False) < 100 and shifted.count(True) > 1400
