"""Each input's share of the objective's variation within the bounds."""

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.loop._results.evidence import Evidence
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

_SWAPS = 256
_CLEARLY_BETTER = 2.0  # With this many times less error, the aggregate starts to take over.


@torch.no_grad()
def input_shares(evidence: Evidence, model: AggregatedEmbeddedGP) -> np.ndarray:
    """The inputs' own effects, and the shares in `model` for the part that only it explains.

    The aggregate can see inputs that act only together. But it also spreads the noise of a few bad
    points over idle inputs, so it counts only as far as it predicts better.
    """
    box, additive = evidence.box, evidence.additive
    if box.categorical.any():
        joint = _swap_shares(model, box.column_inputs)
    else:
        joint = model.feature_importance().importance.flatten()
    joint_shares, own = joint.double().cpu().numpy(), additive.effect_variances()
    observed, predicted, _ = ModelView(model).leave_one_out()
    if not own.sum() > 0 or not observed.var(correction=0) > 0:
        return joint_shares
    error = float((observed - predicted).square().mean() / observed.var(correction=0))
    unexplained = (additive.left_out_error - error) / max(1 - error, 1e-12)
    advantage = 1 - _CLEARLY_BETTER * error / max(additive.left_out_error, 1e-300)
    weight = np.clip(max(unexplained, advantage), 0, 1)
    return (1 - weight) * own / own.sum() + weight * joint_shares


def _swap_shares(model: AggregatedEmbeddedGP, column_inputs: np.ndarray) -> Tensor:
    """Shares of the squared change when an input takes another row's value.

    The model's own measure rests on slopes, and there are none between options.
    """
    (X,), generator = model.train_inputs, np.random.default_rng(0)
    rows, donors = (X[generator.integers(len(X), size=_SWAPS).tolist()] for _ in range(2))
    inputs = torch.as_tensor(column_inputs, device=X.device)
    before = model.posterior(rows.unsqueeze(1)).mean
    changes = [
        model.posterior(donors.where(inputs == i, rows).unsqueeze(1)).mean - before
        for i in range(column_inputs[-1] + 1)
    ]
    squares = torch.stack(changes).flatten(1).square().mean(1) + torch.finfo(X.dtype).tiny
    return squares / squares.sum()
