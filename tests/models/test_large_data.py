"""Beyond `max_rows`: the pooled basis, and the subsets of neighbours."""

import copy

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo.loop._planning import surrogate
from botorch_mambo.models._submodels.neighbours import Neighbours
from botorch_mambo.models._submodels.submodel import Submodel
from botorch_mambo.models._view import ModelView
from tests.helpers import hill, hill_data, moments, points
from tests.models.test_formulas import dense_correlation


def ripples(X):
    return (14 * X[..., :1]).sin() * (11 * X[..., 1:2]).cos()


def on_ripples(**options):
    X = points(900, 2, seed=4)
    Y = ripples(X) + 0.03 * (points(900, 1, seed=5) - 0.5)
    return AggregatedEmbeddedGP(
        X, Y, **({"seed": 0, "embedding": "dense", "max_rows": 48} | options)
    )


@pytest.fixture(scope="module")
def model():
    return on_ripples().fit()


def test_pooled_mean_is_the_fitc_solution():
    X, Y, Yvar = hill_data(300, noise=0.1)
    model = AggregatedEmbeddedGP(X, Y, Yvar, None, seed=0, embedding="dense", max_rows=20).fit()
    model.load_state_dict({k: v for k, v in model.state_dict().items() if "local_share" not in k})
    (sub,), T, learned = model.submodels, points(6, 4), model._learned[0]
    hyperparameters, scaling = learned.hyperparameters[0], learned.scaling

    def k(A, B):
        Za, Zb = (sub.input_transform(each)[:, : sub.dim] for each in (A, B))
        return float(hyperparameters.variance) * dense_correlation("matern", Za, Zb) + 1

    basis, noise = X[sub.rows], float(Yvar[0] / scaling.y_std**2 + hyperparameters.nugget)
    y = ((Y - scaling.y_mean) / scaling.y_std).numpy()
    projector = np.linalg.solve(k(basis, basis), k(basis, X))
    Q = k(X, basis) @ projector
    K = Q + np.diag(np.diag(k(X, X) - Q) + noise)
    mean = k(T, basis) @ projector @ np.linalg.solve(K, y)
    expected = scaling.y_mean + scaling.y_std * torch.tensor(mean)
    assert len(sub.rows) == 20
    assert_close(model.posterior(T).mean, expected, atol=1e-4, rtol=0)


def test_neighbours_give_the_detail_of_an_exact_gp(model):
    T, basis_alone, exact = points(400, 2), on_ripples(), on_ripples(max_rows=900)
    basis_alone.load_state_dict({k: v for k, v in model.state_dict().items() if "share" not in k})
    exact.load_state_dict(model.state_dict())
    ours, coarse, best = (
        (each.posterior(T).mean - ripples(T)).square().mean().sqrt()
        for each in (model, basis_alone, exact)
    )
    assert ours < 2 * best < coarse / 5


def test_the_submodel_is_still_its_exact_gp(model):
    T, new = 1.3 * points(12, 2), 1.3 * points(5, 2, seed=8)  # Some lie beyond the rows.
    for each in (model, model.condition_on_observations(new, ripples(new) + 0.3)):
        (sub,) = each.submodels
        expected = each.outcome_transform.untransform_posterior(sub.posterior(T))
        assert_close(each.posterior(T).mean, expected.mean, atol=1e-5, rtol=0)
        assert_close(each.posterior(T).variance, expected.variance, atol=1e-6, rtol=1e-4)


def beyond(count, d=2):
    return 1.1 + 0.5 * points(count, d, seed=6)


def coverage(model, function, T):
    posterior = model.posterior(T)
    return ((posterior.mean - function(T)).abs() < 1.96 * posterior.variance.sqrt()).double().mean()


def test_intervals_hold_beyond_the_rows_and_stay_narrow_among_them(model):
    among = points(400, 2)
    assert coverage(model, ripples, beyond(400)) > 0.9 and coverage(model, ripples, among) > 0.9
    assert (
        model.posterior(among).variance.median() < model.posterior(beyond(9)).variance.min() / 100
    )


@pytest.mark.slow
def test_intervals_hold_in_a_hole_that_the_basis_is_too_coarse_to_see():
    def fine(X):
        return ripples(3 * X)

    X = points(2400, 2, seed=4)
    inside = (X - 0.5).norm(dim=1)
    rows = X[inside > 0.2]
    model = AggregatedEmbeddedGP(rows, fine(rows), seed=0, embedding="dense", max_rows=32).fit()
    assert coverage(model, fine, X[inside < 0.15]) > 0.9


def test_far_from_the_rows_gradients_paths_and_conditioning_follow_the_wider_covariance(model):
    T = torch.cat([0.98 + 0.05 * points(2, 2), beyond(2)])
    assert torch.autograd.gradcheck(lambda X: moments(model, X)[1], T.clone().requires_grad_())
    mean, covariance = moments(model, T)
    drawn = draw_matheron_paths(model, torch.Size([400]))(T)
    assert_close(drawn.var(0), covariance.diagonal(), rtol=0.3, atol=0)
    after = model.condition_on_observations(T[-1:], mean[-1:] + 1, 1e-9 + 0 * mean[-1:])
    gain = covariance[:, -1:] / covariance[-1, -1]
    assert_close(
        moments(after, T), (mean + gain, covariance - gain * covariance[-1]), atol=1e-5, rtol=0
    )


def test_the_blend_is_smooth_and_takes_batches(model):
    T = points(3, 2, 2)
    assert torch.autograd.gradcheck(lambda X: model.posterior(X).mean, T.clone().requires_grad_())
    assert_close(moments(model, T)[0][1], moments(model, T[1])[0])
    line = torch.linspace(0, 1, 4000, dtype=torch.double)[:, None].expand(-1, 2)
    assert model.posterior(line).mean.diff(2, 0).abs().max() < 5e-4


def test_paths_centre_on_the_blended_mean(model):
    T, posterior = points(5, 2), model.posterior(points(5, 2))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = draw_matheron_paths(model, torch.Size([200]))(T)
    assert ((drawn.mean(0) - posterior.mean[:, 0]).abs() < posterior.variance[:, 0].sqrt()).all()


def test_a_saved_or_copied_model_predicts_the_same(model):
    T, loaded = points(20, 2), on_ripples()
    loaded.load_state_dict(model.state_dict())
    for each in (loaded, copy.deepcopy(model)):
        assert_close(moments(each, T), moments(model, T))
    assert_close(loaded.float().posterior(T).mean.double(), moments(model, T)[0], atol=0.02, rtol=0)


def test_a_subsets_residuals_are_those_of_leaving_each_row_out(model):
    aggregate = model._aggregates()[0]
    data, hyperparameters = aggregate.data, aggregate.learned.hyperparameters[0]
    neighbours = Neighbours(hyperparameters, data, hyperparameters.noise_of(data), 48)
    rows, residuals = neighbours.trial(1)
    subset = neighbours._subsets([0])[0].rows
    for row, residual in zip(rows[:4], residuals, strict=False):
        without = Submodel(hyperparameters, data, subset[subset != row])
        assert_close(residual, data.y[row] - without.mean(without.embed(data[row[None]]))[0])


def test_neighbours_get_little_where_the_basis_is_enough():
    X, Y, Yvar = hill_data(900, 2, noise=0.1)
    model = AggregatedEmbeddedGP(X, Y, Yvar, seed=0, embedding="dense", max_rows=48).fit()
    assert model._learned[0].hyperparameters[0].local_share == 0


@pytest.mark.slow
def test_a_rough_fit_has_two_submodels_and_no_neighbours(model):
    rough = on_ripples(num_submodels=3, weighting="uniform")
    ModelView(rough).fit_roughly(None)
    assert model._learned[0].hyperparameters[0].local_share
    assert not any(each.local_share for each in rough._learned[0].hyperparameters)
    assert sorted(rough.weights.tolist()) == [0, 0.5, 0.5]


@pytest.mark.parametrize(("options", "rows"), [({}, 24), ({"max_rows": 30}, 30)])
def test_the_loop_fits_many_rows_roughly_unless_overruled(options, rows, monkeypatch, tmp_path):
    monkeypatch.setattr(surrogate, "_MANY_POINTS", 100)
    monkeypatch.setattr(surrogate, "_ROUGH_BASIS", 24)
    unused = (ModelView, "fit_roughly") if options else (AggregatedEmbeddedGP, "fit")
    monkeypatch.delattr(*unused)
    (X, Y, _), T, means = hill_data(150), points(50, 4), []
    settings = {"direction": "maximize", "model_options": options, "storage": tmp_path / "run.db"}
    for is_resumed in (False, True):
        with MamBO([(0, 1)] * 4, seed=0, **settings) as loop:
            if not is_resumed:
                loop.add(X.numpy(), Y.numpy())
                loop.ask(16)
            view = ModelView(loop._run.planner.searcher.surrogate.fit.model)
            assert {each.rows for each in view.submodels()} == {rows}
            means.append(view.mean(T).detach())
    assert_close(*means)
    assert np.corrcoef(means[0], hill(T)[:, 0])[0, 1] > 0.9
