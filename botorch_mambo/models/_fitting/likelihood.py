"""The negative log marginal likelihood of a batch of subsets, with its gradient in closed form."""

import math
from typing import NamedTuple

import numpy as np
import torch

from botorch_mambo.models._embeddings import Embedding
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.kernels import correlation_and_slope


class Misfit(NamedTuple):
    """The negative log likelihood, and its derivatives."""

    value: float
    by_variance: float
    by_noise: np.ndarray
    by_scales: np.ndarray


class Likelihood:
    """Of `b x n` rows, summed over the `b` subsets. A call makes one transfer in each direction."""

    def __init__(self, embedding: Embedding, kernel: str, blocks: Data) -> None:
        self._embedding, self._kernel = embedding, kernel
        self._features, self._y = embedding.features(blocks.U), blocks.y.unsqueeze(-1)
        self._fixed = blocks.basis @ blocks.basis.mT

    def __call__(self, variance: float, noise: np.ndarray, scales: np.ndarray) -> Misfit | None:
        """`None` if the covariance cannot be factorised. `noise` has a value for each row."""
        y, rows = self._y, len(noise)
        given = torch.as_tensor(np.concatenate([noise, scales]), dtype=y.dtype, device=y.device)
        own_noise, own_scales = given.split([rows, len(scales)])
        Z = self._embedding.embed(self._features, own_scales)
        norms = torch.linalg.vecdot(Z, Z).unsqueeze(-1)
        squared = torch.add(norms, norms.mT).baddbmm_(Z, Z.mT, alpha=-2)
        R, slope = correlation_and_slope(self._kernel, squared)
        K = torch.add(self._fixed, R, alpha=variance)
        K.diagonal(dim1=-2, dim2=-1).add_(own_noise.view(y.shape[:-1]))
        root, failed = torch.linalg.cholesky_ex(K.mT)
        try:  # The inverse is symmetric; its transpose has the memory order of R.
            W = torch.cholesky_inverse(root).mT
        except torch.linalg.LinAlgError:
            return None
        whitened = torch.linalg.solve_triangular(root, y, upper=False)
        alpha = W @ y
        W.baddbmm_(alpha, alpha.mT, alpha=-1)  # twice the derivative in K
        by_row = torch.stack(
            [whitened[..., 0], root.diagonal(dim1=-2, dim2=-1), W.diagonal(dim1=-2, dim2=-1)]
        )
        by_variance = torch.dot(W.reshape(-1), R.view(-1))
        pulls = W.mul_(slope).sum(-1, keepdim=True)
        by_scales = self._embedding.slopes(self._features, (W @ Z).addcmul_(pulls, Z, value=-1))
        parts = [by_row.view(-1), by_scales, by_variance[None], failed]
        found = torch.cat(parts).cpu().double().numpy()
        (errors, pivots, by_noise), rest = found[: 3 * rows].reshape(3, -1), found[3 * rows :]
        if rest[len(scales) + 1 :].any() or not np.isfinite(found).all():
            return None
        value = (errors @ errors + rows * math.log(2 * math.pi)) / 2 + np.log(pivots).sum()
        return Misfit(value, rest[len(scales)] / 2, by_noise / 2, variance * rest[: len(scales)])
