"""What a fit maximises, in plain torch, so that any optimiser can take its gradient."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_mambo.models._duplicates import averaged
from botorch_mambo.models._embeddings import Embedding
from botorch_mambo.models._fitting.likelihood import log_likelihood
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.optimiser import prior_of_logs
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import Embedded, Hyperparameters


class _ScalesAndPenalty(torch.autograd.Function):
    """An embedding gives these and their gradients in NumPy."""

    @staticmethod
    def forward(context: Any, theta: Tensor, embedding: Embedding) -> tuple[Tensor, Tensor]:
        context.embedding, context.scales = embedding, embedding.scales(embedding.values)
        penalty, context.by_penalty = embedding.penalty(embedding.values)
        return theta.new_tensor(context.scales), theta.new_tensor(penalty)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_scales: Tensor, by_penalty: Tensor) -> tuple[Tensor, None]:
        embedding, on_host = context.embedding, by_scales.cpu().double().numpy()
        by_theta = by_scales.new_tensor(
            embedding.by_theta(embedding.values, context.scales, on_host)
        )
        return by_theta + by_penalty * by_scales.new_tensor(context.by_penalty), None


class LogPosterior:
    """Of one output's submodels, each on the rows and blocks that a fit would give it.

    Attributes:
        share: The factor on their sum that gives it the size of one GP's on all the rows.
    """

    def __init__(self, task: Task) -> None:
        self._group, self._scatter, self._scale = (
            task.unmerged.group,
            task.scatter,
            task.scaling.y_std,
        )
        self._merges = task.data is not task.unmerged
        self._blocks = [task.block_rows(task.sources(i)) for i in range(task.m)]
        self._rows = sum(each.numel() for each in self._blocks)
        self.share = len(task.unmerged) / self._rows

    def __call__(self, trained: Sequence[Hyperparameters], data: Data, rule: NoiseRule) -> Tensor:
        """Up to a constant of the priors, for the targets in their own units."""
        if self._merges:
            data = averaged(replace(data, group=self._group))
        terms = [
            self._term(replace(each, scatter=self._scatter), data[rows], rule)
            for each, rows in zip(trained, self._blocks, strict=True)
        ]
        return self.share * (torch.stack(terms).sum() - self._rows * self._scale.log())

    def _term(self, trained: Hyperparameters, blocks: Data, rule: NoiseRule) -> Tensor:
        embedding, given = trained.embedding, isinstance(trained, GivenKernel)
        if given:  # GPyTorch adds its priors.
            total = log_likelihood(trained, blocks)
        else:
            scales, penalty = _ScalesAndPenalty.apply(embedding.theta, embedding)
            Z = embedding.embed(embedding.features(blocks.U), scales)
            points = Embedded(Z, trained.basis(blocks), blocks.S)
            total = log_likelihood(trained, blocks, points) - penalty
        for part in trained.parts.values():
            total = total - part.theta.square() @ total.new_tensor(part.precisions) / 2
        centre, precision = prior_of_logs(embedding, rule)
        if not given:
            total = total - precision[0] / 2 * (trained.variance.log() - centre[0]).square()
        if trained.nugget > 0:
            total = total - precision[1] / 2 * (trained.nugget.log() - centre[1]).square()
            if rule.penalty is not None:
                total = total - rule.penalty(trained.nugget * self._scale**2)
        return total
