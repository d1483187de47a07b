import pytest
import torch
from botorch.test_functions import Griewank
from botorch.test_functions.base import BaseTestProblem

from botorch_mambo.test_functions import Branin, Camel, Eggholder, Hartmann6, Price
from tests.helpers import points


@pytest.mark.parametrize("kind", [Branin, Camel, Eggholder, Hartmann6, Price])
@pytest.mark.parametrize("rotate", [False, True])
def test_the_optimum_is_reached_and_not_beaten(kind, rotate):
    problem = kind(100, seed=3, rotate=rotate)
    assert isinstance(problem, BaseTestProblem)
    best = problem.optimal_value
    assert problem.evaluate_true(problem.optimizers).tolist() == pytest.approx(
        [best] * len(problem.optimizers), abs=1e-3
    )
    nearby = (problem.optimizers[0] + 0.01 * (points(500, 100) - 0.5)).clamp(0, 1)
    assert problem.evaluate_true(torch.cat([nearby, points(500, 100)])).min() > best - 1e-3


def test_only_the_seeded_coordinates_matter():
    problem, x = Hartmann6(30, seed=1), points(30).requires_grad_()
    (slope,) = torch.autograd.grad(problem.evaluate_true(x), x)
    assert slope.nonzero()[:, 0].tolist() == sorted(problem.active.tolist())
    assert problem.active.tolist() == Hartmann6(30, seed=1).active.tolist()
    assert problem.active.tolist() != Hartmann6(30, seed=2).active.tolist()


def test_noise_variance_is_griewank_over_the_active_dimensions():
    problem, x = Branin(10, negate=True), points(10)
    draws = problem(x.expand(20_000, 10))
    expected = Griewank(2).evaluate_true(problem.active_values(x)) / 2
    assert draws.var().item() == pytest.approx(expected.item(), rel=0.05)
    assert draws.mean().item() == pytest.approx(-problem.evaluate_true(x).item(), abs=0.05)
