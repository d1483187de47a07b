"""`TrustRegion` when a script drops proposals, gets only failures, or asks for too much."""

import numpy as np
import pytest
import torch
from botorch.exceptions.errors import InputDataError

from botorch_mambo import TrustRegion
from tests.acquisition.test_trust_region import box


def test_a_proposal_that_is_never_evaluated_does_not_stop_the_learning():
    def regret(seed):
        region, generator = TrustRegion(box(6), seed=seed), torch.Generator().manual_seed(seed)
        X = region.propose(6)[:-1]
        for _ in range(14):
            region.update(X, -(X - 0.75).square().sum(1, keepdim=True))
            shares = 0.25 + torch.rand(4, 6, dtype=torch.double, generator=generator) / 2
            X = torch.lerp(*region.bounds, shares)
        return float((region.center - 0.75).square().sum())

    assert np.median([regret(seed) for seed in range(3)]) < 1e-3  # It starts at 0.375.


@pytest.mark.parametrize("seed", range(3))
def test_a_region_whose_calls_all_fail_finds_the_part_that_works_and_moves_there(seed):
    region = TrustRegion(box(3), center=torch.full((3,), 0.1), seed=seed)
    for _ in range(30):
        X = region.propose(4)
        Y = X.sum(1, keepdim=True).where(X[:, :1] > 0.85, torch.nan)
        region.update(X, Y)
        if Y.isfinite().any():
            break
    assert Y.isfinite().any() and region.center[0] > 0.7


def test_sizes_beyond_the_limits_are_refused_before_anything_is_allocated():
    with pytest.raises(InputDataError, match="`bounds`.*100,000 inputs"):
        TrustRegion(box(100_001))
    region, many = TrustRegion(box(2)), torch.zeros(1, 2).expand(10**12, 2)
    with pytest.raises(InputDataError, match="`q`.*10,000,000 rows"):
        region.propose(10**12)
    with pytest.raises(InputDataError, match="`X`.*10,000,000 rows"):
        region.update(many, many[:, :1])
    assert torch.equal(region.propose(2), TrustRegion(box(2)).propose(2))
