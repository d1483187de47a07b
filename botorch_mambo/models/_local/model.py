"""The local GP as a BoTorch model, in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from linear_operator.operators import DenseLinearOperator
from torch import Size, Tensor

from botorch_mambo._autograd import ordinary, outside_inference_mode
from botorch_mambo._old_pickles import check_version
from botorch_mambo._versioned import State, Versioned
from botorch_mambo.models._botorch.posterior import normal
from botorch_mambo.models._fitting.learned import like
from botorch_mambo.models._local.gp import NUGGET, PRIORS, LocalGP, Rows
from botorch_mambo.models._local.metric import Metric
from botorch_mambo.models._local.warp import Warp

FORMAT_VERSION = 1  # of the `state_dict`
_GROUPS = ("_rows", "_shape", "_kernel", "_to_unit")  # Pickles have these keys.


class UnitMap(NamedTuple):
    """Maps the user's columns to the unit cube. It takes some logarithms, and drops some."""

    origin: Tensor
    widths: Tensor
    logged: Tensor
    kept: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        straight = X.where(self.logged, 1).log().where(self.logged, X)
        return ((straight - self.origin) / self.widths)[..., self.kept]


def _converted(groups: dict[str, State], convert: Callable[[Tensor], Tensor]) -> dict[str, State]:
    return {
        group: {name: None if each is None else convert(each) for name, each in tensors.items()}
        for group, tensors in groups.items()
    }


class LocalModel(Versioned, Model):
    """The exact GP of a trust region. It is accurate inside the region, and vague far outside.

    Poor values are modelled on a logarithmic scale. The posterior is mapped back to first order,
    so that it stays Gaussian and analytic acquisition functions apply.
    """

    def __init__(self, gp: LocalGP, warp: Warp, scale: float, to_unit: UnitMap) -> None:
        super().__init__()
        self._warp, self._scale, self._dim = warp, scale, len(to_unit.origin)
        self._tensors: dict[str, State] = {
            "_rows": gp.rows._asdict(),
            "_shape": {"lengths": gp.kernel.metric.lengths, "axes": gp.kernel.metric.axes},
            "_kernel": {"origin": gp.kernel.origin, **dict(zip(PRIORS, gp.variances, strict=True))},
            "_to_unit": to_unit._asdict(),
        }
        self._cache: tuple[LocalGP, UnitMap] | None = gp, to_unit

    @outside_inference_mode()
    def _factorised(self) -> tuple[LocalGP, UnitMap]:
        """The GP in float64. It is built again after the tensors have changed."""
        if self._cache is None:
            tensors = _converted(
                self._tensors, lambda t: t.double() if t.is_floating_point() else t
            )
            rows, shape, kernel, to_unit = (tensors[group] for group in _GROUPS)
            absent = kernel["origin"].new_zeros(())  # A later version may have added a term.
            variances = torch.stack([kernel.get(name, absent) for name in PRIORS])
            gp = LocalGP(Rows(**rows), Metric(**shape), kernel["origin"], variances)
            self._cache = gp, UnitMap(**to_unit)
        return self._cache

    @staticmethod
    def _packed(attributes: State) -> State:
        del attributes["_cache"]
        tensors = attributes.pop("_tensors")
        return attributes | tensors | {"_warp": asdict(attributes["_warp"])}

    @staticmethod
    def _unpacked(state: State) -> State:
        tensors = _converted({group: state.pop(group) for group in _GROUPS}, ordinary)
        return state | {"_tensors": tensors, "_cache": None, "_warp": Warp(**state["_warp"])}

    @outside_inference_mode()
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._tensors, self._cache = _converted(self._tensors, fn), None
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        origin = self._tensors["_kernel"]["origin"]
        numbers = {"scale": self._scale, **asdict(self._warp)}
        groups = {"_values": {name: origin.new_tensor(value) for name, value in numbers.items()}}
        destination[prefix + "format_version"] = torch.tensor(FORMAT_VERSION, device=origin.device)
        for group, tensors in (self._tensors | groups).items():
            for name, tensor in tensors.items():
                if tensor is not None:
                    destination[f"{prefix}{group[1:]}.{name}"] = tensor.clone()

    @outside_inference_mode()
    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """The state holds the rows too, so it replaces the whole model."""
        own = {key[len(prefix) :]: t for key, t in state_dict.items() if key.startswith(prefix)}
        if not own:  # Up to 0.3.0 the state was empty.
            return
        check_version("`state_dict`", int(own.get("format_version", 1)), FORMAT_VERSION)
        if missing := sorted(self.state_dict().keys() - own.keys() - {"shape.axes"}):
            raise ValueError(f"`state_dict` lacks {missing}; pass a local model's, and whole.")
        if len(own["to_unit.origin"]) != self._dim:
            raise ValueError("`state_dict` comes from a model with another number of inputs.")
        convert = like(self._tensors["_kernel"]["origin"])
        tensors = {
            group: {name: own.get(f"{group[1:]}.{name}") for name in names}
            for group, names in self._tensors.items()
        }
        self._tensors, self._cache = _converted(tensors, convert), None
        self._warp = Warp(**{name: float(own[f"values.{name}"]) for name in asdict(self._warp)})
        self._scale = float(own["values.scale"])

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Become the local model that gave `state_dict`, in this one's dtype and device."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict)

    def condition_on_observations(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not supported, and neither is `fantasize`."""
        raise UnsupportedError(
            "The local model cannot fantasize or condition on new observations, since its output "
            "scale depends on them. Give real values to `TrustRegion.update`, or use an "
            "`AggregatedEmbeddedGP` for look-ahead acquisition functions."
        )

    fantasize = condition_on_observations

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
        gp, to_unit = self._factorised()
        warped, covariance = gp.joint(to_unit(torch.atleast_2d(X).double()))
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
