"""All that a fit learns about one output, and its form in a `state_dict`.

Nothing here depends on the number of rows, so it loads into a model with other rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from botorch_mambo.models._fitting.entries import (
    PLAIN_NUMBERS,
    prefixed,
    read_scaling,
    read_submodel,
    scaling_entries,
    submodel_entries,
)
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._noise.surface import NoiseSurface
from botorch_mambo.models._scaling import Scaling
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters


@dataclass(frozen=True)
class Learned:
    scaling: Scaling
    hyperparameters: tuple[Hyperparameters, ...]
    weights: Tensor
    calibration: Tensor
    held_out: HeldOut | None
    known_noise: Tensor | None  # Its mean, in the units of y; `None` if the nuggets are the noise.
    seed: int
    fits: int
    rows_seen: int  # By the last fit. Zero if there is none to go on from.
    # What repeated rows showed of the noise. The submodels take its values as known noise.
    noise_surface: NoiseSurface | None = None

    @property
    def nugget(self) -> Tensor:
        """The least in use: the others' excess is their misfit, not noise."""
        nuggets = torch.stack([each.nugget for each in self.hyperparameters])
        return torch.where(self.weights >= self.weights.max() / 4, nuggets, torch.inf).min()

    @property
    def noise_variance(self) -> Tensor:
        """The mean of all the noise that was learned, in the units of the targets."""
        noise = self.nugget
        if self.noise_surface is not None and self.known_noise is not None:
            noise = noise + self.known_noise
        return noise * self.scaling.y_std**2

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
        constant = replace(self, noise_surface=None).for_known_noise(None)
        return replace(constant, hyperparameters=fitted)

    def for_known_noise(self, variance: Tensor | None) -> "Learned":
        """For data whose known noise has this mean, in the units of the targets, or is unknown.

        Between known and inferred noise, the nuggets make up the difference.
        """
        if self.noise_surface is not None:
            return self if variance is None else replace(self, noise_surface=None)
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
        U = self.scaling.split(self.scaling.centre[None])[0]
        return self.hyperparameters[i].embedding(U).shape[1]

    def to_tensors(self) -> dict[str, Tensor]:
        counts = torch.tensor([self.seed, self.fits, self.rows_seen], device=self.weights.device)
        tensors = {"counts": counts, "weights": self.weights, "calibration": self.calibration}
        if self.known_noise is not None:
            tensors["known_noise"] = self.known_noise
        tensors |= prefixed("scaling.", scaling_entries(self.scaling))
        if self.held_out is not None:
            tensors |= prefixed("held_out.", vars(self.held_out))
        if self.noise_surface is not None:
            tensors |= prefixed("noise.", self.noise_surface.to_entries())
        for i, hyperparameters in enumerate(self.hyperparameters):
            tensors |= prefixed(f"members.{i}.", submodel_entries(hyperparameters))
        return tensors

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Learned":
        scaling, held_out = read_scaling(tensors, "scaling."), None
        if "held_out.weight" in tensors:
            held_out = HeldOut(*(tensors[f"held_out.{field.name}"] for field in fields(HeldOut)))
        members = (f"members.{i}." for i in range(len(tensors["weights"])))
        seed, fits, rows_seen = tensors["counts"].tolist()
        return cls(
            scaling,
            tuple(read_submodel(tensors, prefix, scaling.roles) for prefix in members),
            tensors["weights"],
            tensors["calibration"],
            held_out,
            tensors.get("known_noise"),
            seed,
            fits,
            rows_seen,
            NoiseSurface.read(tensors, "noise.") if "noise.logs" in tensors else None,
        )

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Learned":
        """Apply `convert` to every tensor; those that become plain numbers stay."""
        tensors = self.to_tensors()
        return Learned.from_tensors(
            {
                key: value if key.endswith(PLAIN_NUMBERS) else convert(value)
                for key, value in tensors.items()
            }
        )


def like(template: Tensor) -> Callable[[Tensor], Tensor]:
    """A conversion to the template's device and, for floats, its dtype. Always copies."""

    def convert(tensor: Tensor) -> Tensor:
        dtype = template.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to(template.device, dtype, copy=True)

    return convert
