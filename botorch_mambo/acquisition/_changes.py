"""The neighbours of a point that differ from it in one discrete input."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_mambo.acquisition._domain import Domain


@dataclass(frozen=True)
class Changes:
    """Each change adds an amount to one column. A change of option also takes 1 from another.

    Attributes:
        inputs: The column of each change's input. For an option, it is the one that is given up.
    """

    x: Tensor
    columns: Tensor
    amounts: Tensor
    inputs: Tensor

    @classmethod
    def of(cls, x: Tensor, domain: Domain) -> "Changes":
        """Every other option, and one step up and down of each ordered input, inside the cube."""
        steps = domain.steps * ~domain.pinned
        inputs, is_ordered = torch.arange(len(x), device=x.device), steps > 0
        for columns in domain.choices:
            inputs[columns], is_ordered[columns] = columns[x[columns].argmax()], False
        (upward,), (downward,) = (mask.nonzero(as_tuple=True) for mask in (steps > 0, is_ordered))
        columns = torch.cat([upward, downward])
        amounts = torch.cat([steps[upward], -steps[downward]])
        is_inside = (x[columns] + amounts - 0.5).abs() <= 0.5 + 1e-9
        return cls(x, columns, amounts, inputs[columns]).at(is_inside)

    def __len__(self) -> int:
        return len(self.columns)

    def at(self, index: Tensor) -> "Changes":
        return Changes(self.x, self.columns[index], self.amounts[index], self.inputs[index])

    def slopes(self, gradient: Tensor) -> Tensor:
        """The effect of each change on a linear function with this gradient."""
        given_up = gradient[self.inputs] * (self.inputs != self.columns)
        return self.amounts * gradient[self.columns] - given_up

    def offsets(self) -> Tensor:
        """`len(self) x d`: each neighbour, less `x`."""
        offsets = self.x.new_zeros(len(self), len(self.x))
        rows = torch.arange(len(self), device=self.x.device)
        offsets[rows, self.inputs] = -1
        offsets[rows, self.columns] = self.amounts  # For an ordered input, this replaces the -1.
        return offsets
