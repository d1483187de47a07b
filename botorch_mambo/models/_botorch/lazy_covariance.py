"""The covariance of many points, of which only as much is formed as is asked for."""

import torch
from linear_operator.operators import KernelLinearOperator, LinearOperator, TriangularLinearOperator
from torch import Tensor

from botorch_mambo.models._prediction.aggregate import Aggregate

_PANEL = 96  # Rows: enough for quick products, and few enough to stay in the cache.


class LazyCovariance(KernelLinearOperator):
    """Its `covar_func` is an aggregate's `covariance`."""

    @property
    def _aggregate(self) -> Aggregate:
        return self.covar_func.__self__

    @property
    def _is_symmetric(self) -> bool:
        return self.x1.shape == self.x2.shape and torch.equal(self.x1, self.x2)

    @property
    def _takes_panels(self) -> bool:
        """They are filled in place, which autograd cannot follow."""
        has_graph = self.x1.requires_grad or self.x2.requires_grad or self._aggregate.has_graph
        return self.x1.ndim == 2 and not has_graph and self._is_symmetric

    def _diagonal(self) -> Tensor:
        return self._aggregate.marginals(self.x1)[1] if self._is_symmetric else super()._diagonal()

    def to_dense(self) -> Tensor:
        if not self._takes_panels:
            return self.covar_mat
        matrix = self.x1.new_empty(self.shape)
        for first, panel in self._aggregate.upper_panels(self.x1, _PANEL):
            rows = slice(first, first + _PANEL)
            matrix[rows, first:], matrix[first:, rows] = panel, panel.T
        return matrix

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        root = self._upper_root() if self._takes_panels else None
        if root is None:  # This adds the jitter that it needs, and warns.
            return super()._cholesky(upper)
        return TriangularLinearOperator(root if upper else root.T, upper=bool(upper))

    def _upper_root(self) -> Tensor | None:
        """A blocked Cholesky factorisation that takes each panel as it is made."""
        root = self.x1.new_zeros(self.shape)
        for first, panel in self._aggregate.upper_panels(self.x1, _PANEL):
            height, above = len(panel), root[:first, first:]
            panel.addmm_(above[:, :height].T, above, alpha=-1)
            block, failed = torch.linalg.cholesky_ex(panel[:, :height])
            if failed:
                return None
            root[first : first + height, first:] = torch.linalg.solve_triangular(
                block, panel, upper=False
            )
            root[first : first + height, first : first + height] = block.T
        return root
