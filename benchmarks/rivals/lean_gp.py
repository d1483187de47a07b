"""An exact GP with a lengthscale for each input and closed-form gradients, for the GP rivals."""

import torch
from torch import Tensor


def kernel_and_slope(A: Tensor, B: Tensor, matern: bool) -> tuple[Tensor, Tensor]:
    """The correlation of scaled points, and -2 times its derivative in the squared distance."""
    squared = (-2 * A @ B.T).add_(A.square().sum(1, keepdim=True)).add_(B.square().sum(1))
    if not matern:
        value = squared.mul_(-0.5).clamp_(-60, 0).exp_()
        return value, value
    distance = squared.clamp_min_(0).mul(5).sqrt_()
    decay = distance.neg().clamp_min_(-60).exp_()
    slope = distance.add_(1).mul_(decay)
    return slope + 5 / 3 * squared * decay, 5 / 3 * slope


class LeanGP:
    """`theta` is the constant mean, then the logs of noise, variance and each lengthscale."""

    def __init__(self, X: Tensor, y: Tensor, theta: Tensor, matern: bool = False) -> None:
        self.constant, self.matern = theta[0], matern
        self.noise, self.variance, self.lengthscales = *theta[1:3].exp(), theta[3:].exp()
        self.Z, self._residual = (X - 0.5) / self.lengthscales, y - theta[0]
        self._R, self._slope = kernel_and_slope(self.Z, self.Z, matern)
        K = self.variance * self._R
        K.diagonal().add_(self.noise)
        self.root = torch.linalg.cholesky(K)
        self.alpha = torch.cholesky_solve(self._residual[:, None], self.root)[:, 0]

    @property
    def fitted(self) -> Tensor:
        """The posterior mean at the training points."""
        return self.constant + self._residual - self.noise * self.alpha

    def loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        """The negative log marginal likelihood, less a constant, and its gradient in `theta`."""
        loss = self._residual @ self.alpha / 2 + self.root.diagonal().log().sum()
        W = torch.cholesky_inverse(self.root).T.addr_(self.alpha, self.alpha, alpha=-1)
        common = [
            -self.alpha.sum(),
            self.noise * W.trace() / 2,
            self.variance * W.flatten() @ self._R.flatten() / 2,
        ]
        W.mul_(self._slope)
        each = W.sum(1) @ self.Z.square() - ((W @ self.Z) * self.Z).sum(0)
        return loss, torch.cat([torch.stack(common), self.variance * each])

    def cross(self, X: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = kernel_and_slope((X - 0.5) / self.lengthscales, self.Z, self.matern)
        return self.variance * value, slope
