"""All that a fit learns about one output, and its form in a `state_dict`.

Nothing here has the size of the data, so it loads into a model with other rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from botorch_mambo.models._embeddings import FAMILIES
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._scaling import Scaling
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.kernels import KERNELS

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Learned:
    scaling: Scaling
    hyperparameters: tuple[Hyperparameters, ...]
    weights: Tensor
    calibration: Tensor
    held_out: HeldOut | None
    seed: int
    fits: int
    rows_seen: int

    @property
    def nugget(self) -> Tensor:
        """The least in use: the others' excess is their misfit, not noise."""
        nuggets = torch.stack([each.nugget for each in self.hyperparameters])
        return torch.where(self.weights >= self.weights.max() / 4, nuggets, torch.inf).min()

    @property
    def noise_variance(self) -> Tensor:
        """The nugget in the units of the targets."""
        return self.nugget * self.scaling.y_std**2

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
        for prefix, part in (("scaling", self.scaling), ("held_out", self.held_out)):
            if part is not None:
                tensors |= {f"{prefix}.{name}": value for name, value in vars(part).items()}
        for i, hyperparameters in enumerate(self.hyperparameters):
            embedding = hyperparameters.embedding
            kinds = counts(FAMILIES.index(type(embedding)), KERNELS.index(hyperparameters.kernel))
            tensors |= {
                f"members.{i}.kinds": kinds,
                f"members.{i}.fixed": embedding.fixed,
                f"members.{i}.theta": embedding.theta,
                f"members.{i}.variance": hyperparameters.variance,
                f"members.{i}.nugget": hyperparameters.nugget,
            }
        return tensors

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Learned":
        def read(kind: type, prefix: str) -> list[Tensor]:
            return [tensors[f"{prefix}.{field.name}"] for field in fields(kind)]

        def submodel(prefix: str) -> Hyperparameters:
            embedding, kernel = tensors[prefix + "kinds"].tolist()
            return Hyperparameters(
                FAMILIES[embedding](tensors[prefix + "fixed"], tensors[prefix + "theta"]),
                KERNELS[kernel],
                tensors[prefix + "variance"],
                tensors[prefix + "nugget"],
            )

        return cls(
            Scaling(*read(Scaling, "scaling")),
            tuple(submodel(f"members.{i}.") for i in range(len(tensors["weights"]))),
            tensors["weights"],
            tensors["calibration"],
            HeldOut(*read(HeldOut, "held_out")) if "held_out.weight" in tensors else None,
            *tensors["counts"].tolist(),
        )

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Learned":
        """Apply `convert` to every tensor; counts and kinds are plain values and stay."""
        tensors = self.to_tensors()
        plain = ("counts", "kinds")
        return Learned.from_tensors(
            {
                key: value if key.endswith(plain) else convert(value)
                for key, value in tensors.items()
            }
        )


def like(template: Tensor) -> Callable[[Tensor], Tensor]:
    """A conversion to the template's device and, for floats, its dtype. Always copies."""

    def convert(tensor: Tensor) -> Tensor:
        dtype = template.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to(template.device, dtype, copy=True)

    return convert
