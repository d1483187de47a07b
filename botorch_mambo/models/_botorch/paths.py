"""Posterior sample paths: the weighted sum of independent paths of the submodels."""

from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.sampling.pathwise import SamplePath, gen_kernel_features
from torch import Size, Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._aggregated import AggregatedEmbeddedGP
from botorch_mambo.models._botorch.structure_features import StructureFeatures
from botorch_mambo.models._botorch.submodel_gp import SubmodelGP
from botorch_mambo.models._submodels.submodel import noisy_root

_FEATURES = 2048


class _SubmodelPath(torch.nn.Module):
    """Matheron's rule. BoTorch's own prior paths cannot add the basis to a stationary kernel."""

    def __init__(self, submodel: SubmodelGP, sample_shape: Size) -> None:
        super().__init__()
        self.submodel = submodel
        try:
            self.features = gen_kernel_features(submodel.covar_module, submodel.dim, _FEATURES)
        except NotImplementedError:
            raise UnsupportedError(
                "BoTorch has no random features for this `covar_module`, so paths cannot be "
                "drawn; sample `model.posterior(X)`, or use `MaxPosteriorSampling`."
            ) from None
        (inputs,), noise = submodel.train_inputs, submodel.likelihood.noise
        structure = submodel.structure
        self.structured = None if structure is None else StructureFeatures(structure, _FEATURES)
        size = self._prior_features(inputs[:1]).shape[-1]
        self.prior_weights = inputs.new_empty(*sample_shape, size, 1).normal_()
        drawn = self._prior(inputs)
        gap = submodel.train_targets - drawn - noise.sqrt() * torch.randn_like(drawn)
        root = noisy_root(submodel.forward(inputs).covariance_matrix, noise)
        update = torch.cholesky_solve(gap.reshape(-1, len(noise)).T, root)
        self.update_weights = update.T.reshape(*sample_shape, -1, 1)

    def _prior_features(self, x: Tensor) -> Tensor:
        Z, basis, S, *_ = self.submodel.split(x)
        features = self.features(Z)
        if self.structured is not None:
            factors, added = self.structured(S)
            features, basis = features * factors, torch.cat([basis, added], -1)
        return torch.cat([features, basis * self.submodel.basis_module.variance.sqrt()], -1)

    def _prior(self, x: Tensor) -> Tensor:
        *_, amplitude, mean = self.submodel.split(x)
        return mean + amplitude * _apply_weights(self._prior_features(x), self.prior_weights)

    def forward(self, X: Tensor) -> Tensor:
        submodel = self.submodel
        x = submodel.input_transform(X)
        cross = submodel.prior_covariance(x, submodel.train_inputs[0])
        return self._prior(x) + _apply_weights(cross, self.update_weights)


def _apply_weights(features: Tensor, weights: Tensor) -> Tensor:
    return torch.einsum("...qk,...k->...q", features, weights.squeeze(-1))


class _AggregatedPath(SamplePath):
    def __init__(self, model: AggregatedEmbeddedGP, sample_shape: Size) -> None:
        super().__init__()
        model._require_unbatched("Pathwise sampling", "sample `model.posterior(X)`")
        self.model = model.eval()
        self.shares = [
            [
                (weight, _SubmodelPath(SubmodelGP(aggregate, i), sample_shape))
                for i, weight in aggregate.in_use()
            ]
            for aggregate in model._aggregates()
        ]

    def forward(self, X: Tensor) -> Tensor:
        several = len(self.shares) > 1
        if several and X.ndim > 2:  # BoTorch leaves a batch dimension for the outputs.
            X = X.squeeze(-3)
        X = self.model.transform_inputs(self.model._checked_points(X))
        outputs: list[Any] = [
            sum(weight * path(X) for weight, path in shares) for shares in self.shares
        ]
        Y = torch.stack(outputs, -1)
        if hasattr(self.model, "outcome_transform"):
            Y = self.model.outcome_transform.untransform(Y, X=X)[0]
        return Y.mT if several else Y.squeeze(-1)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The submodels are summed, so there is no ensemble dimension to arrange."""


@outside_inference_mode()
def draw_paths(model: AggregatedEmbeddedGP, *, sample_shape: Size, **_: Any) -> SamplePath:
    return _AggregatedPath(model, Size(sample_shape))
