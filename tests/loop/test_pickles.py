"""The loop's objects, pickled now or by a release.

Each sample holds the pickles that one version made, and what that version read from them.
"""

import copy
import inspect
import io
import json
import pickle
import zipfile
from dataclasses import replace

import joblib
import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import BotorchWarning
from scipy.optimize import LinearConstraint, NonlinearConstraint
from torch.testing import assert_close

from botorch_mambo import Choice, MamBO, StorageError, TrustRegion, allocate_ocba, pareto
from botorch_mambo.loop._results import models
from botorch_mambo.loop._storage.run_file import FileBusy
from tests.helpers import BOX, SAMPLES, bowl, drive, hill, moments, noisy_bowl, points, python, run
from tests.models.test_pickles import our_names_in, through_joblib, through_pickle, through_torch

WAYS = [through_torch, through_joblib, through_pickle, copy.deepcopy]
ARCHIVES = {path.stem: zipfile.Path(path) for path in sorted(SAMPLES.glob("loop_pickles_*.zip"))}
EXPECTED = {
    name: json.loads((each / "expected.json").read_text()) for name, each in ARCHIVES.items()
}


def shop(p, seed):
    loss = noisy_bowl([p["dose"], p["staff"] / 5], seed) + 0.1 * (p["rule"] == "lifo")
    return {"profit": (-loss, 0.02), "wait": p["dose"]}


def spare(x, most):
    return most - x[0] * x[1]


def trade(x, seed):
    return {"cost": noisy_bowl(x, seed), "gain": -noisy_bowl(x[1::-1], seed + 1), "wait": x[2]}


GOALS = {
    "objectives": {"gain": "maximize", "cost": "minimize"},
    "reference": {"gain": -1.0, "cost": None},
    "limits": {"wait": (None, 0.9)},
}


def shop_loop():
    return MamBO(
        {"dose": (0.1, 1), "staff": (1, 5), "rule": Choice("fifo", "lifo", ordered=True)},
        "maximize",
        integer=["staff"],
        log_scale=["staff"],
        step={"dose": 0.01},
        metric="profit",
        limits={"wait": (None, 0.6)},
        common_seeds=True,
        x0={"dose": 0.5, "staff": 2, "rule": "lifo"},
        initial_step={"dose": 0.2},
        initial_points=5,
        allocation=allocate_ocba,
        constraints=[
            LinearConstraint([[2, 1, 0]], -np.inf, 5),
            NonlinearConstraint(np.linalg.norm, 0, 4.5),
            {"type": "ineq", "fun": spare, "args": (1.5,)},
        ],
        seed=0,
    )


@pytest.fixture(scope="module")
def loop():
    loop = drive(shop_loop(), shop, 12)
    loop.ask(2)
    return loop


def plain(value):
    """As JSON has it, and as text, since NaN is not equal to itself."""
    return json.dumps(value, default=lambda array: array.tolist())


def calls(history, fields=10):
    return plain([[*e, e.sem, e.metrics, e.seed][:fields] for e in history])


def requests(listed):
    return plain([[each.id, each.x, each.replications, each.seeds] for each in listed])


def numbers(result):
    names = "mean sem n_evaluations direction stop_reason metrics feasibility failure_rate"
    return [getattr(result, name) for name in names.split()]


def front_of(result):
    points = [[point.x, point.metrics, point.feasibility] for point in result.front]
    names = "hypervolume objectives reference n_evaluations stop_reason"
    return plain([points, *(getattr(result, name) for name in names.split())])


def answer_pending(loop, objective):
    for request in loop.pending:
        loop.tell(request, [objective(request.x, seed) for seed in request.seeds])
    return loop


@pytest.mark.parametrize("duplicate", WAYS)
def test_a_copy_of_a_loop_has_its_values_and_requests_and_stands_alone(loop, duplicate):
    other, before = duplicate(loop), requests(loop.pending)
    assert requests(other.pending) == before and other.pending
    assert calls(other.result().history) == calls(loop.result().history)
    assert numbers(other.result()) == numbers(loop.result())
    assert not answer_pending(other, shop).pending and requests(loop.pending) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "objective"),
    [
        (shop_loop, shop),
        (lambda: MamBO(BOX, seed=3, initial_points=4, **GOALS), trade),
        (lambda: MamBO(torch.tensor(BOX).T, budget=26, acquisition="ucb", seed=1), noisy_bowl),
        (lambda: MamBO(BOX, preset="paper", initial_points=8, refit_every=9, seed=2), noisy_bowl),
    ],
)
def test_a_loop_that_is_pickled_at_every_step_goes_on_as_an_unbroken_one(make, objective):
    whole, broken = make(), make()
    for _ in range(9):
        assert requests(broken.ask(2)) == requests(whole.ask(2))
        with torch.inference_mode():
            broken = through_pickle(through_pickle(broken))
            assert requests(broken.pending) == requests(whole.pending)
        for each in (whole, broken):
            answer_pending(each, objective)
    assert calls(broken.result().history) == calls(whole.result().history)


def test_a_copy_is_no_resumed_run_that_repeats_requests_or_passes_over_data():
    loop = MamBO(BOX, data=([[0.1, 0.2, 0.3]], [1.0]))
    (first,) = loop.ask()
    other = through_pickle(loop)
    assert requests(other.ask()) == requests(loop.ask()) != requests([first])
    other.add([[0.1, 0.2, 0.3]], [1.0])
    assert other.result().n_evaluations == 2


def is_the_start(x):
    return float(np.abs(x - 0.123).max() < 1e-6)


def test_a_copy_finds_a_region_that_only_the_start_shows():
    loop = MamBO(BOX, x0=[0.123] * 3, constraints=NonlinearConstraint(is_the_start, 1, np.inf))
    assert all(is_the_start(request.x) for request in through_pickle(loop).ask(3))


class Study(MamBO):
    def __init__(self):
        self.version, self.most = 7, 0.5
        super().__init__(BOX, constraints={"type": "ineq", "fun": self.spare})

    def spare(self, x):
        return self.most - x[0]


class Owner:
    spare = Study.spare

    def __init__(self):
        self.most = 0.5
        self.loop = MamBO(BOX, constraints={"type": "ineq", "fun": self.spare})


@pytest.mark.parametrize("duplicate", [through_pickle, copy.deepcopy])
def test_a_constraint_may_belong_to_a_subclass_or_to_what_holds_the_loop(duplicate):
    study = duplicate(Study())
    assert type(study) is Study and study.version == 7
    for each in (study, duplicate(Owner()).loop):
        assert max(request.x[0] for request in each.ask(8)) <= 0.5


@pytest.mark.parametrize("duplicate", WAYS)
def test_a_copy_of_a_result_reads_and_predicts_the_same(loop, duplicate):
    result = loop.result()
    with torch.inference_mode():
        other = duplicate(result)
    assert (other.x, numbers(other), repr(other)) == (result.x, numbers(result), repr(result))
    assert other.history.to_frame().equals(result.history.to_frame())
    assert calls(other.history) == calls(result.history) and other.columns == result.columns
    where = other.encode([e.x for e in result.history[-3:]]).requires_grad_()
    for each in (other, replace(other, stop_reason="callback")):
        found, expected = (
            moments(r.local_model, where, observation_noise=True) for r in (each, result)
        )
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(pair[1].sum(), where) for pair in (found, expected)))
    assert_close(moments(other.model, where), moments(result.model, where))


def test_a_result_is_saved_even_if_its_local_model_cannot_be_built(loop, monkeypatch):
    def singular(*arguments):
        raise torch.linalg.LinAlgError("singular")

    result = loop.result()
    monkeypatch.setattr(models, "LocalFit", singular)
    assert calls(through_pickle(result).history) == calls(result.history)


@pytest.fixture(scope="module")
def front():
    return drive(MamBO(BOX, seed=0, **GOALS), trade, 8).result()


@pytest.mark.parametrize("duplicate", WAYS)
def test_a_copy_of_a_front_reads_the_same(front, duplicate):
    other = duplicate(front)
    assert (front_of(other), repr(other)) == (front_of(front), repr(front)) and other.front
    assert other.front.to_frame().equals(front.front.to_frame())
    assert calls(other.history) == calls(front.history)


def test_the_error_for_a_lacking_objective_keeps_its_result():
    outcomes = [{"gain": 1.0}, trade([0.5] * 3, 0)]
    with pytest.raises(ValueError, match="lacks 'cost'") as caught:
        pareto(lambda x: outcomes.pop(), BOX, 8, progress=False, **GOALS)
    error = through_pickle(caught.value)
    assert is_free_to_move(caught.value) and str(error) == str(caught.value)
    assert error.partial_result.n_evaluations == 2


@pytest.fixture(scope="module")
def region():
    region = TrustRegion(torch.tensor(BOX, dtype=torch.double).T)
    for _ in range(4):
        X = region.propose(3)
        region.update(X, hill(X))
    return region


@pytest.mark.parametrize("duplicate", WAYS)
def test_a_copy_of_a_regions_model_predicts_the_same(region, duplicate):
    where = points(4, 3)
    assert_close(moments(duplicate(region.model), where), moments(region.model, where))


def test_a_pickle_names_only_what_never_moves(loop, front, region):
    with pytest.raises(ZeroDivisionError) as caught:
        run(lambda x, left=[0, 1, 1, 1]: bowl(x) / left.pop())
    errors = [caught.value, StorageError("damaged"), FileBusy("locked")]
    paper = drive(MamBO(BOX, preset="paper", initial_points=2, acquisition="thompson"), asks=3)
    fitted = loop.result()
    assert fitted.model is not None
    data = pickle.dumps(
        [loop, loop.pending, fitted, loop.result(), paper.result(), paper, front, region, errors]
    )
    exported = "AggregatedEmbeddedGP Choice MamBO ParetoResult Request Result StorageError"
    handed_out = "Evaluation FileBusy Front FrontPoint History LocalModel"
    assert our_names_in(data) == {
        *(f"botorch_mambo.{name}" for name in [*exported.split(), "TrustRegion", "allocate_ocba"]),
        *(f"botorch_mambo._pickle_names.{name}" for name in handed_out.split()),
    }
    error, *refusals = pickle.loads(data)[-1]
    assert calls(error.partial_result.history) == calls(caught.value.partial_result.history)
    assert [repr(each) for each in refusals] == [repr(each) for each in errors[1:]]


def test_a_later_version_is_refused(loop, front, region):
    result = loop.result()
    parts = loop.pending[0], result.history, result.history[0], Choice(1, 2), region.model
    for each in (loop, result, front, front.front, front.front[0], *parts):
        version, state = each.__getstate__()
        with pytest.raises(ValueError, match=f"`{type(each).__name__}` was pickled.*upgrade"):
            each.__setstate__((version + 1, state))
    version, state = loop.__getstate__()
    state["_run_state"]["format"] += 1
    (other := MamBO.__new__(MamBO)).__setstate__((version, state))
    with pytest.raises(ValueError, match="upgrade"):
        other.ask()


def stored(archive, name):
    return pickle.loads((ARCHIVES[archive] / f"{name}.pickle").read_bytes())


def in_samples(kind):
    return [(archive, name) for archive, each in EXPECTED.items() for name in each[kind]]


def assert_history(history, expected):
    assert calls(history, len(expected[0])) == plain(expected)


def is_free_to_move(thing):
    return all(
        "._" not in n.replace("._pickle_names", "") for n in our_names_in(pickle.dumps(thing))
    )


@pytest.mark.parametrize(("archive", "name"), in_samples("results"))
def test_a_stored_result_reads_and_predicts_what_it_did(archive, name):
    expected, result = EXPECTED[archive]["results"][name], stored(archive, f"result_{name}")
    result = through_pickle(result) if name == "plain" else result
    assert plain(result.x) == plain(expected["x"]) and "calls at" in repr(result)
    assert plain(numbers(result)[: len(expected["numbers"])]) == plain(expected["numbers"])
    assert_history(result.history, expected["history"])
    assert len(result.history.to_frame()) == result.n_evaluations
    best = result.encode(result.x)
    assert best.dtype == (torch.float32 if name == "paper" else torch.double)
    where = best.new_tensor(expected["X"])
    for kind in {"model", "local_model"} & set(expected):
        posterior = getattr(result, kind).posterior(where)
        mean, variance = best.new_tensor(expected[kind])[..., None]
        if name == "fitted" or kind == "local_model":
            assert ((posterior.mean - mean).abs() <= 1e-5 * variance.sqrt()).all()
            assert_close(posterior.variance, variance, atol=0, rtol=1e-5)
        else:  # Today's model, which has a trend, is fitted afresh. It must agree within the error.
            assert ((posterior.mean - mean).abs() <= 2 * variance.sqrt()).all()
            assert ((posterior.variance / variance).log().abs() < np.log(10)).all()
    assert abs(result.local_model.posterior(best).mean.item() - result.mean) < 0.05
    assert is_free_to_move(result)


@pytest.mark.parametrize("archive", ARCHIVES)
def test_a_stored_result_fits_its_model_to_the_data_that_its_release_did(archive):
    result = stored(archive, "result_fitted")
    theirs, ours = result.model, replace(result).model
    assert ours is not theirs
    assert_close(*((m.train_inputs, m.train_targets, m.likelihood.noise) for m in (ours, theirs)))


@pytest.mark.parametrize(("archive", "name"), in_samples("loops"))
def test_a_stored_loop_has_its_values_and_requests_and_goes_on(archive, name):
    expected, loop = EXPECTED[archive]["loops"][name], stored(archive, f"loop_{name}")
    assert is_free_to_move(loop) and requests(loop.pending) == plain(expected["pending"])
    if name == "closed":
        assert_history(loop.result().history, expected["history"])
        with pytest.raises(StorageError, match="was closed"):
            loop.ask()
        return
    objective = {"shop": shop, "paper": lambda x, seed: -noisy_bowl(x, seed)}.get(name, noisy_bowl)
    held, waiting = len(expected["history"]), sum(each.replications for each in loop.pending)
    if name == "paper":
        assert len(loop._run.planner.searcher.surrogate.fit.model.weights) == 2
    history = drive(answer_pending(loop, objective), objective, 3).result().history
    assert len(history) >= held + waiting + 3 and not loop.pending
    if name == "fresh":
        assert history[0].x.tolist() == [0.1, 0.2, 0.3]
        return
    assert_history(history[:held], expected["history"])
    assert "search" in {each.stage for each in history[held + waiting :]}
    if name == "shop":
        X = np.array([[each.x["dose"], each.x["staff"]] for each in loop.ask(12)])
        assert (X @ [2, 1] <= 5 + 1e-9).all() and len(loop._run.space.feasible_set.nonlinear) == 1
        assert loop.result().metrics["wait"][0] < 0.6 and loop.result().direction == "maximize"


@pytest.mark.parametrize("archive", [name for name, each in EXPECTED.items() if "front" in each])
def test_a_stored_front_reads_as_it_did_and_its_loop_goes_on(archive):
    (loop, result), expected = stored(archive, "front"), EXPECTED[archive]["front"]
    assert front_of(result) == plain(expected["result"]) and len(result.front.to_frame()) > 2
    assert_history(result.history, expected["history"])
    assert requests(loop.pending) == plain(expected["pending"])
    later = drive(answer_pending(loop, trade), trade, 3).result()
    assert_history(later.history[: result.n_evaluations], expected["history"])
    assert later.n_evaluations >= result.n_evaluations + 5 and later.reference["gain"] == -1
    assert later.objectives == GOALS["objectives"]


def test_stored_variances_outlive_a_new_term_of_the_kernel(region):
    state = region.state_dict()
    state["log_variances"] = state["log_variances"][:, 1:]
    (other := copy.deepcopy(region)).load_state_dict(state)
    assert hill(other.center) > -0.05 and other.model.posterior(other.center).mean > -0.1
    version, state = region.model.__getstate__()
    del state["_kernel"]["common seeds"]  # Without such seeds it has no say.
    other.model.__setstate__((version, state))
    assert_close(*(moments(each.model, points(4, 3)) for each in (other, region)))


@pytest.mark.parametrize("archive", ARCHIVES)
def test_the_other_stored_objects_open(archive):
    parts, expected = stored(archive, "parts"), EXPECTED[archive]
    history = expected["results"]["plain"]["history"]
    assert_history(parts["history"], history)
    assert_history([parts["evaluation"]], history[3:4])
    assert requests(parts["requests"]) == plain(expected["loops"]["paper"]["pending"])
    partial = parts["error"].partial_result
    assert (partial.n_evaluations, partial.stop_reason) == (7, "error")
    assert type(parts["refusal"]) is StorageError and "cannot be opened" in str(parts["refusal"])
    if "choice" in parts:
        assert repr(parts["choice"]) == "Choice('fifo', 'lifo')"
    if "region" in parts:
        assert parts["region"].center.tolist() == expected["center"]
    for name, load in {
        "pt": lambda f: torch.load(f, weights_only=False),
        "joblib": joblib.load,
    }.items():
        loop, result = load(io.BytesIO((ARCHIVES[archive] / f"both.{name}").read_bytes()))
        assert_history(result.history, history)
        assert requests(loop.pending) == plain(expected["loops"]["plain"]["pending"])


def test_a_stored_loop_warns_of_points_that_met_an_equality_only_loosely():
    version, state = stored("loop_pickles_0.2", "loop_plain").__getstate__()
    state["_run_state"]["space"]["nonlinear"] = [(lambda x: 1e-9 * (x[2] - 0.5), 0, 0)]
    (loop := MamBO.__new__(MamBO)).__setstate__((version, state))
    with pytest.warns(BotorchWarning, match="held less exactly"):
        assert loop.result().x[2] == 0.5


IN_A_NEW_PROCESS = """
import pickle, sys, zipfile
error = pickle.loads(b"cbotorch_mambo.running._run_file\\nStorageError\\n.")
for path in sys.argv[1:]:
    parts = pickle.loads(zipfile.ZipFile(path).read("parts.pickle"))
    print(type(parts["refusal"]) is error, len(parts["error"].partial_result.history))
"""


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    paths = [SAMPLES / f"{name}.zip" for name in ARCHIVES]
    assert python("-c", IN_A_NEW_PROCESS, *paths).splitlines() == ["True 7"] * len(paths)


@pytest.mark.parametrize("kind", [MamBO, Choice, StorageError])
def test_a_published_class_leads_to_its_source(kind):
    """IPython follows `__wrapped__` like this, and so does `inspect` before Python 3.11.9."""
    assert f"class {kind.__name__}(" in inspect.getsource(kind.__wrapped__)
    assert not hasattr(type("Own", (kind,), {}), "__wrapped__")
    assert "bounds" in inspect.signature(MamBO).parameters
