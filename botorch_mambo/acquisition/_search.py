"""Maximising an acquisition function over the unit cube, for one point or a diverse batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._lbfgs import lbfgs
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS, Acquisition, posterior_mean
from botorch_mambo.acquisition._aims import LEADERS, Aim, Outlook, choose_aim
from botorch_mambo.acquisition._candidates import (
    candidates,
    effective_dimension,
    shake,
)
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

_RAW_CANDIDATES = 256
_ITERATIONS = 12
_BATCH = 16


@dataclass(frozen=True)
class Search:
    """One search stage, on a model where higher is better.

    Attributes:
        acquisition: Builds the function to maximise.
        ranked: Evaluated points, best first.
        best_f: The paper's target, for a plain search of the whole cube. With `None` the search
            sets its own aims, and keeps the nearer to its starts the more inputs matter.
        noise: The variance of a new observation.
        probing: The share of points that test inputs the model is unsure of.
        outlook: How the run is going.
        suggested: One point to take without a search, or none.
        snap: Moves points to the nearest that can be evaluated.
        is_new: Says of each point whether it was never asked for.
        generator: For the draws.
    """

    acquisition: Acquisition
    ranked: Tensor
    best_f: Tensor | None
    noise: Tensor
    probing: float
    outlook: Outlook
    suggested: Tensor
    snap: Callable[[Tensor], Tensor]
    is_new: Callable[[Tensor], Tensor]
    generator: Generator

    def propose(self, model: AggregatedEmbeddedGP, q: int, pending: Tensor) -> Tensor:
        """`q x d` points that keep away from each other and from the `pending` ones."""
        step = 1 if self.acquisition is ACQUISITIONS["thompson"] else max(_BATCH, min(q // 4, 128))
        chosen = self.suggested[self.is_new(self.suggested)]
        while len(chosen) < q:
            aim = self._aim(model)
            believer, awaited = model, torch.cat([pending, chosen])
            if len(awaited):
                expected = model.posterior(awaited).mean
                believer = model.condition_on_observations(awaited, expected, self.noise.view(1, 1))
                if aim.reach == torch.inf:
                    aim = aim._replace(best_f=torch.maximum(aim.best_f, expected.max()))
            size = min(step, q - len(chosen))
            pool = self._unasked(self._pool(believer, aim, size), chosen, size)
            chosen = torch.cat([chosen, _spread_out(believer, pool, size, self.noise)])
        return chosen

    def _aim(self, model: AggregatedEmbeddedGP) -> Aim:
        if self.best_f is not None:
            return Aim(self.ranked[:LEADERS], self.best_f)
        if self.acquisition is posterior_mean:
            return Aim(self.ranked[:LEADERS], self.noise.new_zeros(()))
        noise_sd = float(self.noise) ** 0.5
        return choose_aim(ModelView(model), self.ranked, noise_sd, self.outlook, self.generator)

    def _pool(self, model: AggregatedEmbeddedGP, aim: Aim, q: int) -> Tensor:
        """Several times `q` good points, best first."""
        function, generator = self.acquisition(model, aim.best_f), self.generator
        sensitivity = ModelView(model).sensitivity()
        dimension = effective_dimension(sensitivity)
        count, d = _RAW_CANDIDATES + 8 * q, len(sensitivity)
        raw = candidates(aim.leaders, sensitivity, count, generator)
        raw[: count // 8] = _random.uniform(generator, raw, count // 8, d)
        reach = aim.reach / (sensitivity + 1e-12).sqrt()
        low, high = (aim.leaders[0] - reach).clamp(0, 1), (aim.leaders[0] + reach).clamp(0, 1)
        raw = self._best_first(function, raw.clamp(low, high), model, aim)
        starts = raw[: 3 + q]
        if self.best_f is None:
            spread = _random.normal(generator, starts, len(starts) if q > 1 else 1, 1)
            radius = (0.5 * spread).exp() / dimension**0.5
            low, high = torch.maximum(low, starts - radius), torch.minimum(high, starts + radius)
        climbed = _climb(function, starts, low.expand_as(starts), high.expand_as(starts))
        pool = self._best_first(function, torch.cat([climbed, raw[: 8 + 4 * q]]), model, aim)
        if self.best_f is None:
            pool = self.snap(shake(pool, sensitivity, self.probing, generator))
        return pool

    def _best_first(
        self, function: AcquisitionFunction, X: Tensor, model: AggregatedEmbeddedGP, aim: Aim
    ) -> Tensor:
        X = self.snap(X)
        values = function(X.unsqueeze(1)).nan_to_num(nan=-torch.inf)
        X = X[values.argsort(descending=True, stable=True)]
        if aim.band is not None:
            mean = ModelView(model).mean(X)
            X = X[(mean - mean.clamp(*aim.band)).abs().argsort(stable=True)]
        return X

    def _unasked(self, pool: Tensor, taken: Tensor, q: int) -> Tensor:
        """Drop repeats; fill up to `q` with random points, and failing that with repeats."""
        for spare in (0, _RAW_CANDIDATES + q):
            extra = self.snap(_random.uniform(self.generator, pool, spare, pool.shape[1]))
            both = torch.cat([pool, extra])
            same = torch.cdist(both, torch.cat([taken, both]), p=1) == 0
            fresh = self.is_new(both) & ~same.tril(len(taken) - 1).any(1)
            if fresh.sum() >= q:
                return both[fresh][: q if spare else None]
        return torch.cat([both[fresh], pool])[:q]


def _climb(function: AcquisitionFunction, starts: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """L-BFGS-B from all starts at once, each in a box of its own, which BoTorch's cannot do."""

    def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            X = starts.new_tensor(vector).view_as(starts).requires_grad_()
            loss = -function(X.unsqueeze(1)).sum()
            (gradient,) = torch.autograd.grad(loss, X)
        return loss.item(), flat(gradient.nan_to_num(0, 0, 0))

    def flat(tensor: Tensor) -> np.ndarray:
        return tensor.flatten().cpu().double().numpy()

    box = flat(low), flat(torch.maximum(low, high))
    best = lbfgs(
        loss_and_gradient,
        flat(starts),
        *box,
        maxiter=_ITERATIONS,
        maxfun=_ITERATIONS + 4,
        ftol=1e-5,
    )
    return starts.new_tensor(best).view_as(starts)


def _spread_out(model: AggregatedEmbeddedGP, pool: Tensor, q: int, noise: Tensor) -> Tensor:
    """Go down `pool`, best first, passing over points that those picked would mostly explain."""
    if q == 1:
        return pool[:1]
    covariance = model.posterior(pool).distribution.covariance_matrix.clone()
    initial = covariance.diagonal().clamp_min(torch.finfo(pool.dtype).tiny)
    picked: list[int] = []
    for _ in range(q):
        unexplained = (covariance.diagonal() / initial).clamp(0, 0.6)
        unexplained[picked] = -1
        i = int(unexplained.argmax())
        picked.append(i)
        column = covariance[i].clone()
        covariance -= torch.outer(column, column) / (column[i].abs() + noise + 1e-6 * initial[i])
    return pool[picked]
