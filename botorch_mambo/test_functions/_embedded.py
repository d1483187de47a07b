"""Low-dimensional BoTorch problems embedded in `[0, 1]^d`, with Griewank noise."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.test_functions import synthetic
from torch import Tensor

from botorch_mambo.test_functions._revenue import NegativeRevenue


class EmbeddedProblem(synthetic.SyntheticTestFunction):
    """A BoTorch test problem that varies along only a few directions of `[0, 1]^dim`.

    Args:
        base: The low-dimensional problem.
        dim: The number of inputs.
        seed: Fixes the active coordinates or the rotation, and the noise.
        rotate: Use random orthonormal directions in place of coordinates. Points that land
            outside the box of `base` are clamped to it.
        noise_std: A constant noise level. By default the noise variance is the Griewank
            function of the active values, divided by their number.
        negate: Negate the values, for maximisation.

    Attributes:
        active: The active coordinates, in the order of `base`; all of them when rotated.

    Raises:
        ValueError: If `dim` is below that of `base`.

    Example:
        >>> from botorch.test_functions import Levy
        >>> problem = EmbeddedProblem(Levy(dim=3), dim=50, noise_std=0.1)
        >>> problem(torch.rand(4, 50, dtype=torch.double)).shape, len(problem.active)
        (torch.Size([4]), 3)
    """

    base: Any
    directions: Tensor
    active: Tensor

    def __init__(
        self,
        base: synthetic.SyntheticTestFunction,
        dim: int = 100,
        *,
        seed: int = 0,
        rotate: bool = False,
        noise_std: float | None = None,
        negate: bool = False,
    ) -> None:
        if dim < base.dim:
            raise ValueError(f"`dim` is {dim}; this problem needs at least {base.dim}.")
        self.dim = dim
        self.continuous_inds = list(range(dim))
        self._bounds = [(0.0, 1.0)] * dim
        self._optimal_value = base.optimal_value
        super().__init__(noise_std=noise_std, negate=negate)
        self.base = base
        self._generator = torch.Generator().manual_seed(seed)
        if rotate:
            active = torch.arange(dim)
            draw = torch.randn(dim, base.dim, generator=self._generator, dtype=torch.double)
            directions = torch.linalg.qr(draw).Q
        else:
            active = torch.randperm(dim, generator=self._generator)[: base.dim]
            directions = torch.nn.functional.one_hot(active, dim).T.double()
        self.register_buffer("active", active)
        self.register_buffer("directions", directions)
        if hasattr(base, "optimizers"):
            low, high = self.base.bounds
            offsets = (self.base.optimizers - low) / (high - low) - 0.5
            self.register_buffer("optimizers", 0.5 + offsets @ directions.T)

    def active_values(self, X: Tensor) -> Tensor:
        """Map points to the inputs of `base`.

        Args:
            X: `batch_shape x dim` points.

        Returns:
            `batch_shape x base.dim` points, in the units of `base`.
        """
        low, high = self.base.bounds.to(X)
        unit = 0.5 + (X - 0.5) @ self.directions.to(X)
        return low + (high - low) * unit.clamp(0, 1)

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of one observation.

        Args:
            X: `batch_shape x dim` points.

        Returns:
            `batch_shape` variances.
        """
        if self.noise_std is not None:
            return X.new_tensor(self.noise_std).square().expand(X.shape[:-1])
        values = self.active_values(X)
        position = torch.arange(1, self.base.dim + 1, device=X.device, dtype=X.dtype)
        griewank = 1 + values.square().sum(-1) / 4000 - (values / position.sqrt()).cos().prod(-1)
        return griewank / self.base.dim

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        """Evaluate the problem.

        Args:
            X: `batch_shape x dim` points.
            noise: Add noise, drawn from the problem's own stream.

        Returns:
            `batch_shape` values.
        """
        value = self.evaluate_true(X)
        if noise:
            draw = torch.randn(value.shape, generator=self._generator, dtype=torch.double)
            value = value + self.noise_variance(X).sqrt() * draw.to(value)
        return -value if self.negate else value

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self.base._evaluate_true(self.active_values(X).double()).to(X)


class _PaperProblem(EmbeddedProblem):
    _make_base: Callable[[], synthetic.SyntheticTestFunction]

    def __init__(
        self,
        dim: int = 100,
        *,
        seed: int = 0,
        rotate: bool = False,
        noise_std: float | None = None,
        negate: bool = False,
    ) -> None:
        base = type(self)._make_base()
        super().__init__(base, dim, seed=seed, rotate=rotate, noise_std=noise_std, negate=negate)


class Branin(_PaperProblem):
    """Branin: two active inputs, three global minima.

    Args:
        dim: The number of inputs. The other arguments are as in `EmbeddedProblem`.
    """

    _make_base = synthetic.Branin


class Camel(_PaperProblem):
    """The six-hump camel: two active inputs, two global minima among six.

    Args:
        dim: The number of inputs. The other arguments are as in `EmbeddedProblem`.
    """

    _make_base = synthetic.SixHumpCamel


class Eggholder(_PaperProblem):
    """Eggholder: two active inputs, many local minima.

    Args:
        dim: The number of inputs. The other arguments are as in `EmbeddedProblem`.
    """

    _make_base = synthetic.EggHolder


class Hartmann6(_PaperProblem):
    """Hartmann-6: six active inputs.

    Args:
        dim: The number of inputs. The other arguments are as in `EmbeddedProblem`.
    """

    _make_base = synthetic.Hartmann


class Price(_PaperProblem):
    """Minus the revenue from ten prices in `[0, 5000]`.

    Args:
        dim: The number of inputs. The other arguments are as in `EmbeddedProblem`.
    """

    _make_base = NegativeRevenue
