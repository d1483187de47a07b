"""Maximising an acquisition function of the aggregate over the whole cube."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from scipy.special import erfcx, ndtr
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._lbfgs import lbfgs
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS, Acquisition
from botorch_mambo.acquisition._changes import Changes
from botorch_mambo.acquisition._domain import Domain, repeats
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import Marginals, ModelView

Loss = Callable[[Tensor], tuple[float, np.ndarray]]  # A sum over points, and its gradient.

LEADERS = 8
_NEIGHBOURS = 24
_SWITCH_STEP = 0.49
_RAW_CANDIDATES = 256
_MOST_CHANGED = 20
_ITERATIONS = 12
_BATCH = 16
_LEAST_VARIANCE = 1e-12  # As in BoTorch's analytic functions.
_FAR_TAIL = -1e3
_DETERMINISTIC = [ACQUISITIONS[name] for name in ("log_ei", "ei", "ucb")]


@dataclass(frozen=True)
class Maximiser:
    """
    Attributes:
        model: On the unit cube, where higher is better.
        acquisition: Builds the function to maximise.
        leaders: The best points so far, best first.
        best_f: The value to beat.
        noise: The variance of a new observation.
        discrete_moves: The rounds of single changes by which discrete inputs are improved.
    """

    model: AggregatedEmbeddedGP
    acquisition: Acquisition
    leaders: Tensor
    best_f: Tensor
    noise: Tensor
    discrete_moves: int = 0

    def propose(self, q: int, domain: Domain, pending: Tensor, generator: Generator) -> Tensor:
        """`q x d` points that keep away from each other and from the `pending` ones."""
        # Thompson sampling, and perhaps a user's function, draw from torch's global stream.
        is_seeded, device = self.acquisition not in _DETERMINISTIC, self.leaders.device
        with _random.seeded_globally(generator, device) if is_seeded else nullcontext():
            return self._propose(q, domain, pending, generator)

    def _propose(self, q: int, domain: Domain, pending: Tensor, generator: Generator) -> Tensor:
        step = 1 if self.acquisition is ACQUISITIONS["thompson"] else max(_BATCH, min(q // 4, 128))
        chosen = pending[:0]
        while len(chosen) < q:
            believer, best_f, awaited = self.model, self.best_f, torch.cat([pending, chosen])
            if len(awaited):
                expected = believer.posterior(awaited).mean
                believer = believer.condition_on_observations(
                    awaited, expected, self.noise.view(1, 1)
                )
                best_f = torch.maximum(best_f, expected.max())
            size = min(step, q - len(chosen))
            pool = self._pool(believer, best_f, size, domain, generator)
            pool = unasked(pool, chosen, size, domain, generator)
            chosen = torch.cat([chosen, _spread_out(believer, pool, size, self.noise)])
        return chosen

    def best_mean(self, domain: Domain, generator: Generator) -> tuple[Tensor, Tensor]:
        """The point of the domain at which the model's mean is highest, and that mean."""
        greedy = replace(self, acquisition=lambda model, _: PosteriorMean(model))
        best = greedy.propose(1, domain.with_repeats(), self.leaders[:0], generator)[0]
        return best, ModelView(self.model).mean(best[None])[0]

    def _pool(
        self,
        model: AggregatedEmbeddedGP,
        best_f: Tensor,
        q: int,
        domain: Domain,
        generator: Generator,
    ) -> Tensor:
        """Several times `q` good points, best first."""
        function, count = self.acquisition(model, best_f), _RAW_CANDIDATES + 8 * q

        def best_first(X: Tensor) -> Tensor:
            X = domain.snap(X)
            values = function(X.unsqueeze(1)).nan_to_num(nan=-torch.inf)
            return X[values.argsort(descending=True, stable=True)]

        view, loss = ModelView(model), partial(_loss_by_autograd, function)
        if self.acquisition is ACQUISITIONS["log_ei"] and (marginals := view.closed_form()):
            loss = partial(_log_ei_loss, marginals, float(best_f))
        raw = _candidates(self.leaders, view.sensitivity(), count, generator)
        raw[: count // 8] = _random.uniform(generator, raw, count // 8, raw.shape[1])
        free, kept = ~domain.pinned, 8 + 4 * q
        if not (self.discrete_moves and domain.steps.any()):
            raw = best_first(raw)
            return best_first(torch.cat([_climb(loss, raw[: 3 + q], free), raw[:kept]]))
        raw = best_first(torch.cat([raw[: count // 2], self.leaders]).unique(dim=0))
        # Rounding would undo a climb in switches and options, so only single changes move those.
        starts, free = raw[: 3 + q], free & (domain.steps < _SWITCH_STEP)
        if free.any():
            starts = domain.snap(_climb(loss, starts, free))
        found = [starts, raw[:kept]]
        starts = torch.cat([starts[:3], self.leaders[:1]])
        for _ in range(self.discrete_moves):
            if not len(neighbours := _promising_neighbours(starts, loss, domain)):
                break
            found.append(best_first(neighbours)[:kept])
            moved = best_first(torch.cat([found[-1][:4], starts]).unique(dim=0))[:3]
            if torch.equal(moved, starts):
                break
            starts = moved
        return best_first(torch.cat(found).unique(dim=0))


def _promising_neighbours(starts: Tensor, loss: Loss, domain: Domain) -> Tensor:
    """The points one discrete change from a start at which the gradient predicts the least loss."""
    neighbours = []
    for x, gradient in zip(starts, loss(starts.clone())[1], strict=True):
        changes = Changes.of(x.double(), domain)
        order = changes.slopes(changes.x.new_tensor(gradient)).argsort()
        neighbours.append(x + changes.at(order[:_NEIGHBOURS]).offsets().to(x))
    points = torch.cat(neighbours)
    return points.unique(dim=0) if len(points) else points


def effective_dimension(sensitivity: Tensor) -> float:
    """The number of directions that matter, counting each by its share of the sensitivity."""
    shares = (sensitivity + 1e-12) / (sensitivity + 1e-12).sum()
    return 1 / float(shares.square().sum())


def _candidates(leaders: Tensor, sensitivity: Tensor, count: int, generator: Generator) -> Tensor:
    """`count x d` starting points: the `leaders`, changed in some of the inputs that matter."""
    d = leaders.shape[1]

    def uniform(*shape: int) -> Tensor:
        return _random.uniform(generator, leaders, *shape)

    bases = leaders[(uniform(count) ** 3 * len(leaders)).long().clamp_max(len(leaders) - 1)]
    typical = sensitivity.sum() / effective_dimension(sensitivity)
    matters = (sensitivity / (sensitivity + 0.05 * typical + 1e-30)).square()
    changes = _MOST_CHANGED ** uniform(count, 1) / matters.sum().clamp_min(1)
    changed = uniform(count, d) < matters * changes
    steps = 0.3 * 0.05 ** uniform(count, 1) * _random.normal(generator, leaders, count, d)
    moved = torch.where(uniform(count, 1) < 0.4, uniform(count, d), bases + steps)
    return torch.where(changed, moved, bases).clamp(0, 1)


def unasked(pool: Tensor, taken: Tensor, q: int, domain: Domain, generator: Generator) -> Tensor:
    """Drop repeats; fill up to `q` with random points, and failing that with repeats."""
    for spare in (0, _RAW_CANDIDATES + q):
        extra = _random.uniform(generator, pool, spare, pool.shape[1])
        both = torch.cat([pool, domain.snap(extra) if spare else extra])
        fresh = domain.is_new(both) & ~repeats(both, taken)
        if fresh.sum() >= q:
            return both[fresh][: q if spare else None]
    return torch.cat([both[fresh], pool])[:q]


def _climb(loss: Loss, starts: Tensor, free: Tensor) -> Tensor:
    """L-BFGS-B in the `free` columns, from all starts at once."""
    is_free = free.cpu().numpy()

    def of_vector(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(starts.new_tensor(vector).view_as(starts))
        return value, np.where(np.isfinite(gradient) & is_free, gradient, 0).ravel()

    options = {"maxiter": _ITERATIONS, "maxfun": _ITERATIONS + 4, "ftol": 1e-5}
    best = lbfgs(of_vector, starts.flatten().cpu().double().numpy(), 0, 1, **options)
    return starts.new_tensor(best).view_as(starts)


def _loss_by_autograd(function: AcquisitionFunction, X: Tensor) -> tuple[float, np.ndarray]:
    with torch.enable_grad():
        loss = -function(X.requires_grad_().unsqueeze(1)).sum()
        (gradient,) = torch.autograd.grad(loss, X)
    return loss.item(), gradient.cpu().double().numpy()


def _log_ei_loss(
    marginals: Callable[[Tensor], Marginals], best_f: float, X: Tensor
) -> tuple[float, np.ndarray]:
    """`_loss_by_autograd` for LogEI, in closed form and with one transfer from the device."""
    found = torch.column_stack(marginals(X)).cpu().double().numpy()
    mean, variance, mean_slope, variance_slope = np.split(found, [1, 2, 2 + X.shape[1]], axis=1)
    sd = np.sqrt(variance.clip(_LEAST_VARIANCE))
    u = (mean - best_f) / sd
    # EI is `sd (φ + u Φ)`. Below zero both terms underflow, so there they are divided by φ.
    log_density, below = -(u**2 + np.log(2 * np.pi)) / 2, u < 0
    density = np.where(below, 1, np.exp(log_density))
    mass = np.where(below, np.sqrt(np.pi / 2) * erfcx(np.abs(u) / np.sqrt(2)), ndtr(u))
    tail = np.minimum(u, _FAR_TAIL) ** -2  # There they also cancel, which leaves this series.
    gain = sd * np.where(u < _FAR_TAIL, tail * (1 - 3 * tail), density + u * mass)
    sd_slope = variance_slope / (2 * sd) * (variance > _LEAST_VARIANCE)
    value = np.log(gain) + below * log_density
    return -value.sum(), -(mass * mean_slope + density * sd_slope) / gain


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
