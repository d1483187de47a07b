"""What `model.covar_module` is when no kernel was given."""

from typing import Any, NoReturn

from botorch.exceptions.errors import UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor


class EffectiveKernel(Kernel):
    """Shows the aggregate's lengthscales where trust regions and Ax look for them.

    No prediction uses it, so it refuses to be changed or evaluated.
    """

    def __init__(self, lengthscale: Tensor) -> None:
        super().__init__(ard_num_dims=lengthscale.shape[-1], batch_shape=lengthscale.shape[:-2])
        self.register_buffer("_lengthscale", lengthscale)

    @property
    def base_kernel(self) -> "EffectiveKernel":
        """Scripts written for a `ScaleKernel` look here."""
        return self

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "This `covar_module` only reports the aggregate's `lengthscale`. To set, constrain "
            "or evaluate a kernel, pass your own as `covar_module=`."
        )

    lengthscale = property(lambda self: self._lengthscale, _refuse)
    forward = initialize = register_constraint = register_prior = _refuse
