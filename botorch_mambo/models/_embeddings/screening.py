"""A quick look at each input alone, from which embeddings start."""

import math

import torch
from torch import Tensor


def _frequencies(like: Tensor, count: int) -> Tensor:
    return math.pi * torch.arange(3, count + 1, device=like.device, dtype=like.dtype)


def harmonics(U: Tensor, count: int) -> Tensor:
    """`... x d x count` centred functions of each input: a line, a parabola, then cosines."""
    U, frequencies = U.unsqueeze(-1), _frequencies(U, count)
    waves = (frequencies * (U + 0.5)).cos() / 6**0.5
    return torch.cat([U, 15**0.5 * (U.square() - 1 / 12), waves], -1)


def harmonic_slopes(U: Tensor, count: int) -> Tensor:
    """The derivatives of `harmonics`."""
    U, frequencies = U.unsqueeze(-1), _frequencies(U, count)
    waves = (frequencies * (U + 0.5)).sin() * (frequencies / -(6**0.5))
    return torch.cat([torch.ones_like(U), 2 * 15**0.5 * U, waves], -1)


def marginal_effects(U: Tensor, y: Tensor) -> Tensor:
    """How much of y each input explains alone: about 3 for one that does nothing."""
    y = y - y.mean()
    scores = []
    for columns in U.split(max(1, 2**21 // len(U)), dim=1):
        curves = harmonics(columns, 3)
        curves = curves - curves.mean(0)
        explained = torch.einsum("n,ndk->dk", y, curves).square()
        scores.append((explained / (curves.square().sum(0) + 1e-6)).sum(-1))
    return torch.cat(scores) / y.square().mean().clamp_min(1e-12)
