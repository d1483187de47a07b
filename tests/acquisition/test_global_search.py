"""The global search's climb, against BoTorch's acquisition function."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement

from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo.acquisition import _maximiser
from botorch_mambo.models._view import ModelView
from tests.helpers import hill_data, points

X, Y, YVAR = hill_data(15)


@pytest.mark.parametrize("deviations", [-100, -2, 0.5, 8, 50, 900, 2e3, 1e7])
def test_log_ei_in_closed_form_is_botorchs(deviations):
    model, T = AggregatedEmbeddedGP(X, Y, YVAR, None, seed=0), points(5, 4)
    at_first = model.posterior(T[:1])
    best_f = (at_first.mean + deviations * at_first.variance.sqrt()).detach().squeeze()
    value, gradient = _maximiser._log_ei_loss(ModelView(model).closed_form(), float(best_f), T)
    expected = -LogExpectedImprovement(model, best_f)(T.requires_grad_()[:, None]).sum()
    assert value == pytest.approx(expected.item(), rel=1e-9, abs=1e-7)
    np.testing.assert_allclose(gradient, torch.autograd.grad(expected, T)[0], rtol=1e-6)


def test_the_default_search_climbs_in_closed_form_to_autograds_points(monkeypatch):
    def asked():
        loop = MamBO([(0, 1)] * 4, seed=0, direction="maximize")
        loop.add(X.numpy(), Y.numpy())
        return [request.x for request in loop.ask(16)]

    with monkeypatch.context() as patch:
        patch.setattr(_maximiser, "_loss_by_autograd", lambda *_: pytest.fail("used autograd"))
        quick = asked()
    monkeypatch.setattr(_maximiser, "_log_ei_loss", lambda *_: pytest.fail("used the closed form"))
    monkeypatch.setattr(ModelView, "closed_form", lambda _: None)
    np.testing.assert_allclose(quick, asked(), atol=1e-4)
