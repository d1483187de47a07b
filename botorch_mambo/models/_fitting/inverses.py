"""Inverting a batch of covariances in place, many times over, in the way that suits the device."""

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor


class Inverse:
    """Of `b x n x n` covariances of the `b x n x 1` targets, by torch's LAPACK."""

    def __init__(self, matrix: Tensor, y: Tensor) -> None:
        # LAPACK wants columns in order, so it gets the transpose.
        self._matrix, self._root, self._y = matrix, matrix.mT, y
        self._diagonal = matrix.diagonal(0, -2, -1)
        self._failed = y.new_empty(len(y), dtype=torch.int32)

    def __call__(self) -> Tensor:
        """Half the log determinant, the norm of the whitened targets, and a flag for failure."""
        root = self._root
        torch.linalg.cholesky_ex(root, out=(root, self._failed))
        half_log_determinant = self._diagonal.log().sum()
        norm = torch.linalg.solve_triangular(root, self._y, upper=False).norm()
        self._invert()
        return torch.stack([half_log_determinant, norm, self._failed.any()])

    def _invert(self) -> None:
        try:
            torch.cholesky_inverse(self._root, out=self._root)
        except torch.linalg.LinAlgError:
            self._failed.fill_(1)


class UncheckedInverse(Inverse):
    """For a GPU. It does more arithmetic, but `cholesky_inverse` makes the host wait to check."""

    def __init__(self, matrix: Tensor, y: Tensor) -> None:
        super().__init__(matrix, y)
        self._identity = torch.eye(y.shape[-2], dtype=y.dtype, device=y.device)

    def _invert(self) -> None:
        inverse = torch.linalg.solve_triangular(self._root, self._identity, upper=False)
        torch.bmm(inverse.mT, inverse, out=self._matrix)


class HostInverse(Inverse):
    """For one matrix on the CPU. SciPy's LAPACK is quicker, but holds the interpreter's lock."""

    def __init__(self, matrix: Tensor, y: Tensor) -> None:
        self._matrix, self._targets = matrix, y.numpy().ravel()
        self._lower, self._found = torch.empty_like(matrix), y.new_zeros(3)
        self._array = self._lower[0].numpy().T
        self._routines = get_lapack_funcs(("potrf", "trtrs", "potri"), (self._array,))

    def __call__(self) -> Tensor:
        (factorise, solve, invert), root = self._routines, self._array
        self._lower.copy_(self._matrix)
        found, diagonal = self._found.numpy(), np.einsum("ii->i", root)
        found[2] = factorise(root, lower=True, overwrite_a=True)[1]
        if not found[2]:
            whitened = solve(root, self._targets, lower=True)[0]
            found[:2] = np.log(diagonal).sum(), np.sqrt(whitened @ whitened)
            found[2] = invert(root, lower=True, overwrite_c=True)[1]
            diagonal /= 2
            torch.add(self._lower, self._lower.mT, out=self._matrix)
        return self._found


def inverse_for(y: Tensor, preset: str) -> type[Inverse]:
    """For `b x n` targets. The paper's preset keeps its rounding, so that its runs repeat."""
    if y.device.type != "cpu":
        return UncheckedInverse
    return HostInverse if len(y) == 1 and preset != "paper" else Inverse
