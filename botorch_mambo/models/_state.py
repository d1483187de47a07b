"""All that a fit learns about one output, and its form in a `state_dict`.

Nothing here has the size of the data, so a state loads into a model with other rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from botorch_mambo.models._data import Scaling
from botorch_mambo.models._heldout import HeldOut
from botorch_mambo.models._kernels import KERNELS
from botorch_mambo.models._member import Member
from botorch_mambo.models._projections import PROJECTIONS

FORMAT_VERSION = 1


@dataclass(frozen=True)
class State:
    scaling: Scaling
    members: tuple[Member, ...]
    weights: Tensor
    calibration: Tensor
    held_out: HeldOut | None
    seed: int
    fits: int
    rows_seen: int

    @property
    def nugget(self) -> Tensor:
        """The least in use: the others' excess is their misfit, not noise."""
        nuggets = torch.stack([member.nugget for member in self.members])
        return torch.where(self.weights >= self.weights.max() / 4, nuggets, torch.inf).min()

    @property
    def noise_variance(self) -> Tensor:
        """The nugget in the units of the targets."""
        return self.nugget * self.scaling.y_std**2

    def embedded_dim(self, i: int) -> int:
        return self.members[i].projection(self.scaling.centre[None]).shape[1]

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
        for i, member in enumerate(self.members):
            projection = member.projection
            kinds = counts(PROJECTIONS.index(type(projection)), KERNELS.index(member.kernel))
            tensors |= {
                f"members.{i}.kinds": kinds,
                f"members.{i}.fixed": projection.fixed,
                f"members.{i}.theta": projection.theta,
                f"members.{i}.variance": member.variance,
                f"members.{i}.nugget": member.nugget,
            }
        return tensors

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "State":
        def read(kind: type, prefix: str) -> list[Tensor]:
            return [tensors[f"{prefix}.{field.name}"] for field in fields(kind)]

        def member(prefix: str) -> Member:
            projection, kernel = tensors[prefix + "kinds"].tolist()
            return Member(
                PROJECTIONS[projection](tensors[prefix + "fixed"], tensors[prefix + "theta"]),
                KERNELS[kernel],
                tensors[prefix + "variance"],
                tensors[prefix + "nugget"],
            )

        return cls(
            Scaling(*read(Scaling, "scaling")),
            tuple(member(f"members.{i}.") for i in range(len(tensors["weights"]))),
            tensors["weights"],
            tensors["calibration"],
            HeldOut(*read(HeldOut, "held_out")) if "held_out.weight" in tensors else None,
            *tensors["counts"].tolist(),
        )

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "State":
        """Apply `convert` to every tensor; counts and kinds are plain values and stay."""
        tensors = self.to_tensors()
        plain = ("counts", "kinds")
        return State.from_tensors(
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
