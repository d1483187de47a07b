"""The local GP as a BoTorch model, in the user's units."""

from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from linear_operator.operators import DenseLinearOperator
from torch import Size, Tensor

from botorch_mambo._autograd import ordinary, outside_inference_mode
from botorch_mambo._versioned import State, Versioned
from botorch_mambo.models._botorch.posterior import normal
from botorch_mambo.models._local.gp import NUGGET, PRIORS, LocalGP, Rows
from botorch_mambo.models._local.metric import Metric
from botorch_mambo.models._local.warp import Warp


class UnitMap(NamedTuple):
    """From the user's columns to the unit cube: some are logged, and only the `kept` ones count."""

    origin: Tensor
    widths: Tensor
    logged: Tensor
    kept: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        straight = X.where(self.logged, 1).log().where(self.logged, X)
        return ((straight - self.origin) / self.widths)[..., self.kept]


class LocalModel(Versioned, Model):
    """The exact GP of a trust region. It is accurate inside the region, and vague far outside.

    Poor values are modelled on a logarithmic scale. The posterior is mapped back to first order,
    so that it stays Gaussian and analytic acquisition functions apply.
    """

    def __init__(self, gp: LocalGP, warp: Warp, scale: float, to_unit: UnitMap) -> None:
        super().__init__()
        self._gp, self._warp, self._scale, self._to_unit = gp, warp, scale, to_unit
        self._dim = len(to_unit.origin)

    @staticmethod
    def _packed(attributes: State) -> State:
        """The GP's factorisation is left out, and made again."""
        gp = attributes.pop("_gp")
        return attributes | {
            "_rows": gp.rows._asdict(),
            "_shape": {"lengths": gp.kernel.metric.lengths, "axes": gp.kernel.metric.axes},
            "_kernel": {"origin": gp.kernel.origin, **dict(zip(PRIORS, gp.variances, strict=True))},
            "_to_unit": attributes["_to_unit"]._asdict(),
            "_warp": asdict(attributes["_warp"]),
        }

    @staticmethod
    @outside_inference_mode()
    def _unpacked(state: State) -> State:
        def tensors(key: str) -> State:
            return {name: t if t is None else ordinary(t) for name, t in state.pop(key).items()}

        rows, shape, kernel, to_unit = map(tensors, ("_rows", "_shape", "_kernel", "_to_unit"))
        absent = kernel["origin"].new_zeros(())  # a term that a later version added
        variances = torch.stack([kernel.get(name, absent) for name in PRIORS])
        gp = LocalGP(Rows(**rows), Metric(**shape), kernel["origin"], variances)
        return state | {"_gp": gp, "_to_unit": UnitMap(**to_unit), "_warp": Warp(**state["_warp"])}

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> Size:
        return Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **_: Any,
    ) -> Posterior:
        """The joint posterior at some points. It is differentiable in them.

        Args:
            X: `batch_shape x q x d` points.
            output_indices: `None` or `[0]`, since there is one output.
            observation_noise: Whether to add the noise near the centre, or the variances to add.
            posterior_transform: Applied to the posterior.

        Returns:
            A `GPyTorchPosterior` in the dtype of `X`.

        Raises:
            ValueError: If `X` has another number of inputs, or another output is asked for.
        """
        if X.ndim < 1 or X.shape[-1] != self._dim:
            raise ValueError(f"`X` has shape {tuple(X.shape)}; give it {self._dim} columns.")
        if output_indices not in (None, [0]):
            raise ValueError(f"`output_indices` is {output_indices}; the model has one output.")
        gp = self._gp
        warped, covariance = gp.joint(self._to_unit(torch.atleast_2d(X).double()))
        if observation_noise is True:
            noise = gp.variances[NUGGET] + gp.rows.known.median()
            covariance = covariance + torch.diag_embed(noise.expand(warped.shape[:-1]))
        mean = self._warp.invert(warped)
        slopes = self._scale / self._warp.slope(mean)
        covariance = slopes * covariance * slopes.mT
        moments = (self._scale * mean[..., 0]).to(X), DenseLinearOperator(covariance.to(X))
        given = observation_noise if torch.is_tensor(observation_noise) else None
        posterior = GPyTorchPosterior(normal([moments], given, None))
        return posterior if posterior_transform is None else posterior_transform(posterior)
