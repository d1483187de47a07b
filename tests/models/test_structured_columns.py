"""Categories, tasks and fidelities."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions.errors import InputDataError
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_mixed, optimize_acqf_mixed_alternating
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._botorch.structure_features import StructureFeatures
from botorch_mambo.models._fitting.cold import ColdFit
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.optimiser import Loss
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._roles import Roles
from botorch_mambo.models._submodels.structure import Structure
from botorch_mambo.models._view import ModelView
from tests.helpers import ONE_GP, moments, points

# Columns 1 and 4 are ordinary, and only the first of them matters.
COLUMNS = {"cat_dims": [0, 3], "task_feature": 2, "data_fidelities": [-1]}
TWO = {"embedding": ["sparse", "dense"], "weighting": "uniform"}
OFFSETS = torch.tensor([0.0, 1.5, -1.0, 0.5], dtype=torch.double)
SCALES = torch.tensor([1.0, -1.0, 2.0], dtype=torch.double)


def inputs(*shape, seed=1):
    X = points(*shape, 6, seed=seed)
    X[..., [0, 2, 3]] = (X[..., [0, 2, 3]] * torch.tensor([4, 3, 2])).floor()
    return X


def truth(X):
    wave = SCALES[X[..., 2].long()] * (5 * X[..., 1]).sin()
    return (wave + OFFSETS[X[..., 0].long()] + (1 - X[..., 5]) ** 2)[..., None]


X, T = inputs(50, seed=0), inputs(6)
Y = truth(X) + 0.05 * (points(50, 1, seed=2) - 0.5)


@cache
def model_of_all_kinds():
    return AggregatedEmbeddedGP(X, Y, None, None, seed=0, **COLUMNS, **TWO).fit()


def with_value(X, column, value):
    return X.index_fill(-1, torch.tensor([column]), value)


def random_structure():
    """With its points, some of whose tasks and categories it has not seen."""
    S = inputs(12)[:, [0, 3, 2, 5]]
    start = Structure.start(Roles((0, 3), (2,), (5,)), S)
    S[-3:, 2], S[-2:, 0] = torch.tensor([7.0, 7.0, 8.0]), torch.tensor([9.0, -1.0])
    return start.with_theta(np.random.default_rng(0).normal(size=len(start.theta)) / 2), S


def test_the_kernel_is_its_formula():
    structure, S = random_structure()
    (a, b, u), v, L, kappa = (each.numpy() for each in structure.current)
    known, F, G = structure.tasks.tolist(), np.zeros((12, 12)), np.zeros((12, 12))
    for i, j in np.ndindex(12, 12):
        x, z = S[i].numpy(), S[j].numpy()
        delta = np.append(x[:3] != z[:3], (x[3] - z[3]) ** 2)
        s, t = (known.index(each[2]) if each[2] in known else -1 for each in (x, z))
        F[i, j] = np.exp(-a @ delta) * (L[s] @ L[t] + kappa[s] * (x[2] == z[2]))
        G[i, j] = v * np.exp(-b @ delta) + u[:3] @ (1 - delta[:3])
    assert_close([each.numpy() for each in structure(S, S)], [F, G])
    assert_close([each.numpy() for each in structure(S[:5], S[8:])], [F[:5, 8:], G[:5, 8:]])
    factor, added = structure.diagonals(S)
    np.testing.assert_allclose([factor, added.expand(12)], [F.diagonal(), G.diagonal()])
    assert min(np.linalg.eigvalsh(each).min() for each in (F, G)) > -1e-12


def test_random_features_have_the_kernel_as_their_covariance():
    (structure, S), count = random_structure(), 100_000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        features = StructureFeatures(structure, count)
    factors, added = map(torch.cat, zip(features(S[:7]), features(S[7:]), strict=True))
    for found, expected in zip(
        (factors @ factors.T / count, added @ added.T), structure(S, S), strict=True
    ):
        assert_close(found, expected, atol=0.025 * float(expected.max()), rtol=0)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_the_fitted_loss_is_the_likelihood_and_has_the_right_gradient(kernel):
    options = AggregatedEmbeddedGP(X, Y, embedding="dense", kernel=kernel, **COLUMNS)._options
    task = Task(options, X[:48], Y[:48, 0], None, 0, NoiseRule())
    start, blocks = ColdFit(task).start(0, task.all_rows), task.data[task.all_rows.view(3, 16)]
    loss, expected = Loss(task, start, blocks), 0
    loss(loss.start)
    for block in (blocks[0], blocks[1], blocks[2]):
        K = start.prior_covariance(start.embed(block), start.embed(block))
        expected += multivariate_normal(cov=K + start.noise_of(block).diag()).logpdf(block.y)
    assert loss.best[2] == pytest.approx(expected)
    at = loss.start + 0.3 * np.random.default_rng(0).normal(size=len(loss.start))
    slopes = [(loss(at + step)[0] - loss(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    assert loss(at)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("options", [None, {"max_rows": 24}, {"preset": "paper", "mean": "linear"}])
def test_the_posterior_is_the_weighted_sum_of_exact_gps(options):
    model = model_of_all_kinds()
    if options:
        model = AggregatedEmbeddedGP(X, Y, None, None, seed=0, **COLUMNS, **TWO, **options).fit()
    new = with_value(T[:2], 0, 9)
    model, batch = model.condition_on_observations(new, Y[:2]), torch.stack([T, new.repeat(3, 1)])
    mean, covariance = 0, 0
    for weight, submodel in zip(model.weights, model.submodels, strict=True):
        assert isinstance(submodel, ExactGP) and submodel.dim <= 2
        own_mean, own_covariance = moments(submodel, batch)
        mean, covariance = mean + weight * own_mean, covariance + weight**2 * own_covariance
    assert_close(moments(model, batch), (mean, covariance), atol=1e-7, rtol=0)
    assert_close(model.posterior(T[:, None]).variance.flatten(), covariance[0].diagonal())


def test_it_learns_offsets_opposed_tasks_and_a_fidelity():
    fresh = inputs(200)
    error = (model_of_all_kinds().posterior(fresh).mean - truth(fresh)).square().mean().sqrt()
    assert error < 0.05 * truth(fresh).std()


def test_relabelling_changes_nothing():
    def relabelled(X):
        X = X.clone()
        X[:, 0], X[:, 2] = torch.tensor([70, -3, 5, 4])[X[:, 0].long()], (X[:, 2] + 1) % 3 * 10
        return X

    other = AggregatedEmbeddedGP(relabelled(X), Y, None, None, seed=0, **COLUMNS, **TWO).fit()
    assert_close(moments(other, relabelled(T)), moments(model_of_all_kinds(), T))


@pytest.mark.parametrize("column", [0, 2])
def test_codes_that_no_row_has_get_the_prior_and_stay_apart(column):
    model, first, second = model_of_all_kinds(), *(with_value(T, column, c) for c in (5, 11))
    assert_close(moments(model, first), moments(model, second))
    before = model.posterior(first)
    assert (before.variance > 5 * model.posterior(T).variance).all()
    after = model.condition_on_observations(first, before.mean + 1)
    assert (after.posterior(first).variance < 0.1 * before.variance).all()
    assert (after.posterior(second).variance > 0.5 * before.variance).all()


@pytest.mark.parametrize(
    ("columns", "error", "message"),
    [
        ({"cat_dims": [1]}, InputDataError, "column 1, which `cat_dims`"),
        ({"task_feature": -2}, InputDataError, "column 4, which `task_feature`"),
        ({"cat_dims": [6]}, ValueError, "`cat_dims` names column 6"),
        ({"data_fidelities": [-7]}, ValueError, "`data_fidelities` names column -7"),
        ({"cat_dims": [0, -6]}, ValueError, "Column 0 is named twice"),
        ({"cat_dims": [2], "task_feature": 2}, ValueError, "`cat_dims` and in `task_feature`"),
        ({"cat_dims": 0}, TypeError, "list of column"),
        ({"cat_dims": [True]}, TypeError, "integer"),
        ({"task_feature": [2]}, TypeError, "`task_feature`"),
    ],
)
def test_unusable_columns_are_refused(columns, error, message):
    with pytest.raises(error, match=message):
        AggregatedEmbeddedGP(X, Y, **columns)


def test_a_fractional_code_is_refused_except_in_an_optimisers_batch():
    model, relaxed = model_of_all_kinds(), with_value(T, 0, 1.3)
    for use in (model.posterior, lambda X: model.condition_on_observations(X, truth(T))):
        with pytest.raises(InputDataError, match="1.3 in column 0"):
            use(relaxed)
    assert_close(moments(model, relaxed[None]), moments(model, with_value(T, 0, 1)[None]))


def test_codes_may_pass_through_normalize():
    columns = COLUMNS | {"cat_dims": np.array([3, 0]), "task_feature": torch.tensor(2)}
    model = AggregatedEmbeddedGP(X, Y, None, None, Normalize(6), seed=0, **columns, **TWO).fit()
    expected = model_of_all_kinds().posterior(T).mean
    assert_close(model.posterior(T).mean, expected, atol=0.02, rtol=0)
    assert_close(model.float().posterior(T.float()).mean, expected.float(), atol=0.1, rtol=0)


def test_no_column_need_be_ordinary():
    codes = X[:, [0, 2]]
    values = OFFSETS[codes[:, :1].long()] * SCALES[codes[:, 1:].long()]
    model = AggregatedEmbeddedGP(codes, values, cat_dims=[0, 1], seed=0).fit()
    assert_close(model.posterior(codes).mean, values, atol=0.05, rtol=0)
    assert len(ModelView(model).sensitivity()) == 2 and "2 inputs" in repr(model)


def test_one_point_under_several_codes_is_not_a_repeat():
    grid = torch.cartesian_prod(points(8), torch.arange(3.0).double())
    values = (4 * grid[:, :1]).sin() + grid[:, 1:]
    for columns in ({"task_feature": 1}, {"data_fidelities": [1]}):
        model = AggregatedEmbeddedGP(grid, values, seed=0, **columns, **ONE_GP).fit()
        assert_close(model.posterior(grid).mean, values, atol=0.02, rtol=0)


def test_the_search_sees_which_columns_matter():
    view = ModelView(model_of_all_kinds())
    by_input, directions = view.relevance()
    for found in (view.sensitivity(), by_input):
        assert found[[0, 1, 2, 5]].min() > 3 * found[[3, 4]].max()
    assert len(directions) == 6


def test_saving_and_pickling_keep_the_columns():
    model = model_of_all_kinds()
    loaded = AggregatedEmbeddedGP(X, Y, None, None, **COLUMNS)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_close(moments(other, T), moments(model, T))
    with pytest.raises(ValueError, match="other `cat_dims`"):
        AggregatedEmbeddedGP(X, Y, None, None, cat_dims=[0]).load_state_dict(model.state_dict())


def test_a_warm_start_takes_up_a_new_task():
    old = X[:, 2] != 1
    earlier = AggregatedEmbeddedGP(X[old], Y[old], seed=0, **COLUMNS, **ONE_GP).fit()
    rows = old.argsort(descending=True, stable=True)
    model = AggregatedEmbeddedGP(X[rows], Y[rows], **COLUMNS, **ONE_GP).fit(warm_start=earlier)
    fresh = with_value(inputs(50), 2, 1)
    assert (model.posterior(fresh).mean - truth(fresh)).square().mean().sqrt() < 0.06


def test_several_outputs_and_fantasies():
    model = AggregatedEmbeddedGP(X, torch.cat([Y, -2 * Y], 1), seed=0, **COLUMNS, **ONE_GP).fit()
    assert_close(model.posterior(T).mean, truth(T) * torch.tensor([1, -2]), atol=0.4, rtol=0)
    new = with_value(T.view(3, 2, 6), 0, 8)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    variance = fantasy.posterior(new).variance
    assert variance.shape == (4, 3, 2, 2) and (variance < model.posterior(new).variance / 5).all()


def test_a_script_can_train_the_structure():
    model = AggregatedEmbeddedGP(X, Y, seed=0, **COLUMNS, **ONE_GP).train()
    mll, before = ExactMarginalLogLikelihood(model.likelihood, model), model.state_dict()
    adam = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(3):
        adam.zero_grad()
        (-mll(model(X), model.train_targets)).backward()
        adam.step()
    key = "states.0.members.0.structure.theta"
    assert (model.state_dict()[key] - before[key]).abs().median() > 0.1


def test_paths_follow_the_posterior():
    model, new = model_of_all_kinds(), torch.cat([T[:2], with_value(T[:2], 2, 9)])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = draw_matheron_paths(model, torch.Size([300]))(new)
    posterior = model.posterior(new)
    standardised = (drawn - posterior.mean.T) / posterior.variance.T.sqrt()
    assert standardised.mean(0).abs().max() < 0.25 and (standardised.std(0) - 1).abs().max() < 0.3


@pytest.mark.slow
def test_the_mixed_optimisers_find_the_best_category():
    model, fixed = model_of_all_kinds(), {2: 2.0, 3: 0.0, 4: 0.5, 5: 1.0}
    bounds = torch.tensor([[0.0] * 6, [3, 1, 2, 1, 1, 1]], dtype=torch.double)
    options = {"bounds": bounds, "q": 1, "num_restarts": 2, "raw_samples": 32}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        listed = [fixed | {0: float(code)} for code in range(4)]
        first, _ = optimize_acqf_mixed(PosteriorMean(model), fixed_features_list=listed, **options)
        second, _ = optimize_acqf_mixed_alternating(
            LogExpectedImprovement(model, 3.0),
            cat_dims={0: [0.0, 1.0, 2.0, 3.0]},
            fixed_features=fixed,
            **options,
        )
    for (found,) in (first, second):
        assert found[0] == 1 and found[1] == pytest.approx(torch.pi / 10, abs=0.05)


def test_cost_aware_knowledge_gradient_has_the_right_gradient():
    function = qMultiFidelityKnowledgeGradient(
        model_of_all_kinds(),
        sampler=SobolQMCNormalSampler(torch.Size([2]), seed=0),
        num_fantasies=2,
        current_value=torch.tensor(-5.0),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({5: 1.0}, 0.5)),
        project=lambda X: project_to_target_fidelity(X, {5: 1.0}, 6),
    )

    def value(free):
        return function(T[:3].index_copy(1, torch.tensor([1, 5]), free)[None])

    assert torch.autograd.gradcheck(value, points(3, 2).requires_grad_(), rtol=1e-3, atol=1e-4)
