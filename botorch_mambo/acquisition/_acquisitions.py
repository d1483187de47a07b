"""BoTorch's acquisition functions, by name."""

from typing import Protocol

from botorch.acquisition import AcquisitionFunction, analytic
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models.model import Model
from torch import Tensor


class Acquisition(Protocol):
    """Builds what the search maximises, from a model on the unit cube where higher is better."""

    def __call__(self, model: Model, best_f: Tensor, /) -> AcquisitionFunction: ...


def _upper_bound(model: Model, best_f: Tensor) -> AcquisitionFunction:
    return analytic.UpperConfidenceBound(model, beta=best_f.new_tensor(2.0))


def _thompson(model: Model, best_f: Tensor) -> AcquisitionFunction:
    return PathwiseThompsonSampling(model)


ACQUISITIONS: dict[str, Acquisition] = {
    "log_ei": analytic.LogExpectedImprovement,
    "ei": analytic.ExpectedImprovement,
    "ucb": _upper_bound,
    "thompson": _thompson,
}
