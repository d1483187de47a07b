"""All that a fit learns about one output, and its form in a `state_dict`.

Nothing here has the size of the data, so it loads into a model with other rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from botorch_mambo.models._embeddings import FAMILIES
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._scaling import Scaling
from botorch_mambo.models._submodels.given_kernel import GIVEN, GivenKernel
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.kernels import KERNELS

_KERNELS = (*KERNELS, GIVEN)  # A `state_dict` refers to these by position: only append.
# A submodel's plain numbers, each stored only where it differs from this default.
_NUMBERS = {"scatter": math.inf, "local_share": 0.0, "inflation": 1.0, "least_noise": 0.0}
_PLAIN = ("counts", "kinds", *_NUMBERS)


@dataclass(frozen=True)
class Learned:
    scaling: Scaling
    hyperparameters: tuple[Hyperparameters, ...]
    weights: Tensor
    calibration: Tensor
    held_out: HeldOut | None
    known_noise: Tensor | None  # Its mean, in the units of y; `None` if the noise was inferred.
    seed: int
    fits: int
    rows_seen: int  # By the last fit. Zero if there is none to go on from.

    @property
    def nugget(self) -> Tensor:
        """The least in use: the others' excess is their misfit, not noise."""
        nuggets = torch.stack([each.nugget for each in self.hyperparameters])
        return torch.where(self.weights >= self.weights.max() / 4, nuggets, torch.inf).min()

    @property
    def noise_variance(self) -> Tensor:
        """The nugget in the units of the targets."""
        return self.nugget * self.scaling.y_std**2

    @property
    def has_given_kernel(self) -> bool:
        return isinstance(self.hyperparameters[0], GivenKernel)

    @property
    def has_duplicates(self) -> bool:
        return self.hyperparameters[0].scatter < math.inf

    def with_noise(self, variance: Tensor) -> "Learned":
        """With one inferred noise, in the units of the targets, for all submodels."""
        nugget = variance / self.scaling.y_std**2
        fitted = tuple(replace(each, nugget=nugget) for each in self.hyperparameters)
        return replace(self.for_known_noise(None), hyperparameters=fitted)

    def for_known_noise(self, variance: Tensor | None) -> "Learned":
        """For data whose known noise has this mean, in the units of the targets, or is unknown.

        Between known and inferred noise, the nuggets make up the difference.
        """
        if (variance is None) == (self.known_noise is None):
            return self
        known = None if variance is None else variance / self.scaling.y_std**2
        before, now = (0.0 if each is None else each for each in (self.known_noise, known))
        fitted = tuple(
            replace(each, nugget=(each.nugget + before - now).clamp_min(1e-8))
            for each in self.hyperparameters
        )
        held = self.held_out and replace(self.held_out, noise=0 * self.held_out.noise + now)
        return replace(self, hyperparameters=fitted, held_out=held, known_noise=known)

    def embedded_dim(self, i: int) -> int:
        return self.hyperparameters[i].embedding(self.scaling.centre[None]).shape[1]

    def to_tensors(self) -> dict[str, Tensor]:
        def counts(*values: int) -> Tensor:
            return torch.tensor(values, device=self.weights.device)

        tensors = {
            "counts": counts(self.seed, self.fits, self.rows_seen),
            "weights": self.weights,
            "calibration": self.calibration,
        }
        if self.known_noise is not None:
            tensors["known_noise"] = self.known_noise
        for prefix, part in (("scaling", self.scaling), ("held_out", self.held_out)):
            if part is not None:
                tensors |= {f"{prefix}.{name}": value for name, value in vars(part).items()}
        for i, hyperparameters in enumerate(self.hyperparameters):
            embedding = hyperparameters.embedding
            kinds = counts(FAMILIES.index(type(embedding)), _KERNELS.index(hyperparameters.kernel))
            tensors |= {
                f"members.{i}.kinds": kinds,
                f"members.{i}.fixed": embedding.fixed,
                f"members.{i}.theta": embedding.theta,
                f"members.{i}.variance": hyperparameters.variance,
                f"members.{i}.nugget": hyperparameters.nugget,
            }
            for name, default in _NUMBERS.items():
                if (value := getattr(hyperparameters, name)) != default:
                    tensors[f"members.{i}.{name}"] = self.weights.new_tensor(value)
        return tensors

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Learned":
        def read(kind: type, prefix: str) -> list[Tensor]:
            return [tensors[f"{prefix}.{field.name}"] for field in fields(kind)]

        def submodel(prefix: str) -> Hyperparameters:
            embedding, kernel = tensors[prefix + "kinds"].tolist()
            return (GivenKernel if _KERNELS[kernel] == GIVEN else Hyperparameters)(
                FAMILIES[embedding](tensors[prefix + "fixed"], tensors[prefix + "theta"]),
                _KERNELS[kernel],
                tensors[prefix + "variance"],
                tensors[prefix + "nugget"],
                **{name: float(tensors.get(prefix + name, v)) for name, v in _NUMBERS.items()},
            )

        return cls(
            Scaling(*read(Scaling, "scaling")),
            tuple(submodel(f"members.{i}.") for i in range(len(tensors["weights"]))),
            tensors["weights"],
            tensors["calibration"],
            HeldOut(*read(HeldOut, "held_out")) if "held_out.weight" in tensors else None,
            tensors.get("known_noise"),
            *tensors["counts"].tolist(),
        )

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Learned":
        """Apply `convert` to every tensor; those that become plain numbers stay."""
        tensors = self.to_tensors()
        return Learned.from_tensors(
            {
                key: value if key.endswith(_PLAIN) else convert(value)
                for key, value in tensors.items()
            }
        )


def like(template: Tensor) -> Callable[[Tensor], Tensor]:
    """A conversion to the template's device and, for floats, its dtype. Always copies."""

    def convert(tensor: Tensor) -> Tensor:
        dtype = template.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to(template.device, dtype, copy=True)

    return convert
