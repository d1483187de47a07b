"""Noisy problems with several objectives, all minimised on the unit cube.

The optima are away from the centre and the diagonal, and move as the front is traversed.
"""

import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from scipy.stats import norm, ortho_group
from torch import Tensor

_NOISE_SD = 0.05  # of the synthetic objectives, whose fronts span about 1
_REFERENCE = 1.2
_ALONG = torch.linspace(0, 1, 2001, dtype=torch.double)


@dataclass
class FrontProblem:
    """`truth` maps `n x dim` points to their `n x m` means; `observe` makes one call.

    The best known front is given by `best_values`, or its hypervolume by `exact_volume`.
    """

    dim: int
    active_dim: int
    shape: str
    reference: Tensor
    truth: Callable[[Tensor], Tensor]
    observe: Callable[[Tensor], Tensor]
    best_values: Callable[[], Tensor]
    exact_volume: float | None = None
    noise_free: tuple[int, ...] = ()  # the objectives that a call gives exactly


def hypervolume(values: Tensor, reference: Tensor) -> float:
    return float(DominatedPartitioning(-reference, -values).compute_hypervolume())


def _synthetic(
    seed: int, dim: int, active: int, shape: str, means: Callable, best: Tensor, **known: float
) -> FrontProblem:
    """The seed picks the inputs that `means` reads, mirrors half of them, and draws the noise."""
    rng = np.random.default_rng([seed, 24])
    read, mirrored = rng.permutation(dim)[:active], torch.tensor(rng.random(active) < 0.5)

    def truth(X: Tensor) -> Tensor:
        return means(torch.where(mirrored, 1 - X[:, read], X[:, read]))

    def observe(x: Tensor) -> Tensor:
        return truth(x[None])[0] + torch.tensor(rng.normal(0, _NOISE_SD, best.shape[1]))

    reference = torch.full_like(best[0], _REFERENCE)
    return FrontProblem(dim, active, shape, reference, truth, observe, lambda: best, **known)


def _off_centre(rng: np.random.Generator, count: int) -> Tensor:
    return torch.tensor(0.5 + rng.choice([-1, 1], count) * rng.uniform(0.15, 0.3, count))


def _split(Z: Tensor, objectives: int) -> tuple[Tensor, Tensor]:
    """The inputs that set the place along the front, and the others' distance from their best."""
    place, rest = Z[:, : objectives - 1], Z[:, objectives - 1 :]
    rng, count = np.random.default_rng(Z.shape[1]), rest.shape[1]
    drift = torch.tensor(rng.uniform(-0.3, 0.3, (objectives - 1, count))) / (objectives - 1)
    best = _off_centre(rng, count) + (place - 0.5) @ drift
    return place, 8 * (rest - best).square().mean(1)


def _zdt(seed: int, dim: int, active: int, shape: str, second: Callable) -> FrontProblem:
    """Zitzler, Deb and Thiele's fronts, with a quadratic distance in place of their linear one."""

    def means(Z: Tensor) -> Tensor:
        place, distance = _split(Z, 2)
        return torch.stack([place[:, 0], second(place[:, 0], 1 + distance)], 1)

    return _synthetic(seed, dim, active, shape, means, torch.stack([_ALONG, second(_ALONG, 1)], 1))


def zdt1(seed: int) -> FrontProblem:
    return _zdt(seed, 50, 15, "convex", lambda f, g: g - (f * g).sqrt())


def zdt2(seed: int) -> FrontProblem:
    return _zdt(seed, 100, 8, "concave", lambda f, g: g - f**2 / g)


def zdt3(seed: int) -> FrontProblem:
    def second(f: Tensor, g: Tensor) -> Tensor:
        return g - (f * g).sqrt() - f * torch.sin(10 * math.pi * f)

    return _zdt(seed, 20, 20, "disconnected", second)


def _dtlz(
    seed: int, dim: int, objectives: int, shape: str, factors: Callable, beneath: float
) -> FrontProblem:
    """Deb, Thiele, Laumanns and Zitzler's fronts, which leave the volume `beneath` undominated."""

    def means(Z: Tensor) -> Tensor:
        place, distance = _split(Z, objectives)
        (kept, shed), one = factors(place), torch.ones_like(place[:, :1])
        front = torch.cat([one, kept.cumprod(1)], 1) * torch.cat([shed, one], 1)
        return (1 + distance[:, None]) * front

    corners, volume = torch.eye(objectives).double(), _REFERENCE**objectives - beneath
    return _synthetic(seed, dim, dim, shape, means, corners, exact_volume=volume)


def dtlz1(seed: int) -> FrontProblem:
    """Four objectives that sum to one on the front, with the distance of `dtlz2`."""
    return _dtlz(seed, 10, 4, "flat", lambda place: (place, 1 - place), 1 / 24)


def dtlz2(seed: int) -> FrontProblem:
    def factors(place: Tensor) -> tuple[Tensor, Tensor]:
        return torch.cos(place * math.pi / 2), torch.sin(place * math.pi / 2)

    return _dtlz(seed, 12, 3, "concave", factors, math.pi / 6)


def ellipsoids(seed: int) -> FrontProblem:
    """Two differently rotated quadratics of condition 10. Every input moves along the front."""
    dim, rng = 30, np.random.default_rng(30)
    middle, apart = _off_centre(rng, dim), torch.tensor(rng.uniform(-0.2, 0.2, dim))
    centres = torch.stack([middle - apart, middle + apart]).clamp(0.1, 0.9)
    rotations = torch.tensor(ortho_group.rvs(dim, 2, rng))
    hessians = rotations * torch.logspace(0, 1, dim).double() @ rotations.mT
    gap = centres[1] - centres[0]
    hessians = hessians / (hessians @ gap @ gap)[:, None, None]

    def means(Z: Tensor) -> Tensor:
        offsets = Z[:, None] - centres
        return torch.einsum("nmi,mij,nmj->nm", offsets, hessians, offsets)

    weights, pulls = torch.stack([_ALONG, 1 - _ALONG], 1), (hessians @ centres[..., None])[..., 0]
    optima = torch.linalg.solve(torch.einsum("nm,mij->nij", weights, hessians), weights @ pulls)
    return _synthetic(seed, dim, dim, "convex", means, means(optima.clamp(0, 1)))


def facilities(seed: int) -> FrontProblem:
    """FACSIZE with 20 sites: the capacity's cost, and the demand that it leaves unmet in percent.

    A capacity runs from 0 to 2,000,000, so that the model's rounding to whole units is negligible.
    """
    from simopt.models.facilitysizing import FacilitySize

    dim, top, rng = 20, 2e6, np.random.default_rng(20)
    mean = top * rng.uniform(0.15, 0.7, dim)
    sd, price = mean * rng.uniform(0.1, 0.2, dim), rng.uniform(0.5, 2, dim)
    price, covariance = 100 * price / (price @ mean), np.outer(sd, sd) * (0.1 + 0.9 * np.eye(dim))
    factors = {"n_fac": dim, "mean_vec": mean.tolist(), "cov": covariance.tolist()}
    model = FacilitySize(factors | {"capacity": mean.tolist()})
    # The model's own draws are of this distribution, but factorise the covariance at each call.
    draws, root = np.random.default_rng([seed, 24]), np.linalg.cholesky(covariance)
    model.demand_model = SimpleNamespace(random=lambda *_: mean + root @ draws.normal(size=dim))

    def observe(x: Tensor) -> Tensor:
        model.factors["capacity"] = capacity = top * x.numpy()
        return x.new_tensor([price @ capacity, 100 * model.replicate()[0]["n_cut"] / mean.sum()])

    def truth(X: Tensor) -> Tensor:
        z = (top * X.numpy() - mean) / sd
        unmet = (norm.pdf(z) - z * norm.sf(z)) @ sd
        return torch.tensor(np.stack([top * X.numpy() @ price, 100 * unmet / mean.sum()], 1))

    def best_values() -> Tensor:
        """On the front, each site's chance of running out is in proportion to its price."""
        chances = np.outer(np.geomspace(1e-4, 1, 4000), price / price.min()).clip(max=1)
        optima = ((mean + sd * norm.isf(chances)) / top).clip(0, 1)[::-1]
        # The dearest sites close one by one, and the front is straight while each does.
        costs = top * optima @ price
        evenly = np.linspace(costs[0], costs[-1], len(_ALONG))
        return truth(torch.tensor(np.stack([np.interp(evenly, costs, x) for x in optima.T], 1)))

    reference = torch.tensor([140.0, 25.0]).double()
    return FrontProblem(dim, dim, "convex", reference, truth, observe, best_values, noise_free=(0,))


def contamination(seed: int) -> FrontProblem:
    """CONTAM with 24 stages to treat: the cost of prevention, and the mean contamination."""
    from simopt.models.contam import Contamination

    dim, streams = 24, itertools.count(100_000 * (seed + 1))
    model = Contamination({"stages": dim + 1, "prev_decision": (0,) * (dim + 1)})
    price = torch.tensor(np.random.default_rng(24).lognormal(0, 0.7, dim))
    price = price / price.sum()

    def observe(x: Tensor) -> Tensor:
        model.factors["prev_decision"] = (0, *x.tolist())  # The first stage has no treatment.
        model.before_replicate([random.Random(next(streams)) for _ in range(2)])
        return x.new_tensor([price @ x, model.replicate()[0]["level"].mean()])

    def mean_rate(name: str) -> float:
        alpha, beta = (model.factors[f"{name}_rate_{each}"] for each in ("alpha", "beta"))
        return alpha / (alpha + beta)

    def truth(X: Tensor) -> Tensor:
        """A level is linear in the last one and in independent rates, so their means give its."""
        growth, cure = mean_rate("contam"), mean_rate("restore")
        levels = [torch.full_like(X[:, 0], mean_rate("initial"))]
        for effort in X.T:
            last = levels[-1]
            levels.append(growth * (1 - effort) * (1 - last) + (1 - cure * effort) * last)
        return torch.stack([X @ price, torch.stack(levels).mean(0)], 1)

    reference = torch.tensor([0.8, 0.4]).double()

    def best_values() -> Tensor:
        return _long_run(truth, dim, reference)

    return FrontProblem(dim, dim, "convex", reference, truth, observe, best_values, noise_free=(0,))


def _long_run(truth: Callable[[Tensor], Tensor], dim: int, reference: Tensor) -> Tensor:
    """Gradient descent on the true means, from a random start for each of 1,000 budgets of cost."""
    X = torch.tensor(np.random.default_rng(0).random((1000, dim)), requires_grad=True)
    budgets, steps = torch.linspace(0, 1, len(X)).double() ** 2, 300
    optimiser = torch.optim.Adam([X], lr=0.2, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for penalty in np.geomspace(3, 1000, steps).tolist():
        optimiser.zero_grad()
        cost, loss = (truth(X) / reference).T
        (loss + penalty * (cost - budgets).relu().square()).sum().backward()
        optimiser.step()
        schedule.step()
        X.detach().clamp_(0, 1)
    return truth(X.detach())


PROBLEMS: dict[str, Callable[[int], FrontProblem]] = {
    make.__name__: make
    for make in (ellipsoids, zdt2, zdt3, dtlz2, dtlz1, facilities, zdt1, contamination)
}
