"""The aggregated model.

Notation, throughout this package:
    n, d, m: the numbers of rows, inputs and submodels.
    U: inputs scaled to `[-0.5, 0.5]`. Z: embedded inputs, in units of the lengthscale.
    y: standardised targets. basis: the mean's basis functions, times the root of their prior.
    member: a submodel's hyperparameters. predictor: a member conditioned on its rows.
    nugget: learned noise. Beside known noise, it stands for what the embedding leaves out.
"""

from botorch_mambo.models import _paths  # noqa: F401  Registers pathwise sampling with BoTorch.
from botorch_mambo.models._aggregated import AggregatedEmbeddedGP
from botorch_mambo.models._data import BasisMean

__all__ = ["AggregatedEmbeddedGP", "BasisMean"]
