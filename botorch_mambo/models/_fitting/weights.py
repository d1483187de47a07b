"""Weightings: from what is known of each submodel to its share of the aggregate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._lbfgs import lbfgs
from botorch_mambo.models._fitting.held_out import HeldOut

_ETAS = (0.0, 0.5, 1.0, 2.0, 4.0)
_EVIDENCE_TEMPERATURE = 4.0
_PRIOR_ROWS = 3.0
_NEGLIGIBLE = 0.04


@dataclass(frozen=True)
class SubmodelScores:
    """What a weighting may use. The tensors hold one value per submodel.

    Attributes:
        log_likelihood: The fitted log marginal likelihood, on commonly standardised Y.
        rows: The number of rows behind that likelihood.
        dims: The embedded dimension.
        parameters: The number of fitted hyperparameters.
    """

    log_likelihood: Tensor
    rows: Tensor
    dims: Tensor
    parameters: Tensor
    evidence: Tensor
    held_out: HeldOut | None
    folds: Callable[[], list[tuple[Tensor, Tensor]]]  # held-out values and `t x m` predictions
    among: Tensor | None = None  # which submodels `held_out` covers, if not all
    first_is_given: bool = False


class Weighting(Protocol):
    """Maps the scores to `m` non-negative weights, which are then normalised."""

    def __call__(self, scores: SubmodelScores, /) -> Tensor: ...


def _bic_evidence(scores: SubmodelScores) -> Tensor:
    return scores.log_likelihood - 0.5 * scores.parameters * scores.rows.log()


def uniform(scores: SubmodelScores) -> Tensor:
    return torch.ones_like(scores.rows)


def likelihood(scores: SubmodelScores) -> Tensor:
    return scores.log_likelihood.softmax(0)


def bic(scores: SubmodelScores) -> Tensor:
    return _bic_evidence(scores).softmax(0)


def bayes(scores: SubmodelScores) -> Tensor:
    """Algorithm 3, with the η whose predicted best point has the least held-out regret."""
    etas = scores.rows.new_tensor(_ETAS)[:, None]
    options = (_bic_evidence(scores) + 2 * scores.rows.log() + etas * scores.dims.log()).softmax(1)
    regret = options.new_zeros(len(_ETAS))
    for values, predictions in scores.folds():
        regret += values.max() - values[(predictions @ options.T).argmax(0)]
    return options[regret.argmin()]


def stacking(scores: SubmodelScores) -> Tensor:
    """The mix with the least held-out error, pulled toward the submodels with most evidence."""
    among = slice(None) if scores.among is None else scores.among
    weights = torch.zeros_like(scores.evidence)
    evidence = scores.evidence[among]
    mix = _stack(evidence, scores.held_out)
    if scores.first_is_given and len(mix) > 1 and (scores.among is None or scores.among[0]):
        mix = _trust_given_kernel(mix, evidence, scores.held_out)
    weights[among] = mix
    return weights


def _trust_given_kernel(mix: Tensor, evidence: Tensor, held: HeldOut | None) -> Tensor:
    """Move weight to the first submodel by the odds that its kernel is simply right.

    Held-out rows lie among the others, where any smooth submodel does well. Only the evidence
    shows that a kernel has the structure, such as a period, that also holds further out.
    """
    log_odds = evidence[0] - evidence[1:].max()
    if held is not None:
        alone, mixed = (
            held.weight @ errors.square() + 1e-30
            for errors in (held.residual[:, 0], held.residual @ mix)
        )
        log_odds = log_odds - held.weight.sum() / 2 * (alone / mixed).log()
    trust = log_odds.sigmoid()
    mix = (1 - trust) * mix
    mix[0] += trust
    return _without_negligible(mix)


def _without_negligible(weights: Tensor) -> Tensor:
    return torch.where(weights < weights.max().clamp_max(_NEGLIGIBLE), 0, weights)


def _stack(evidence: Tensor, held: HeldOut | None) -> Tensor:
    prior = (evidence / _EVIDENCE_TEMPERATURE).softmax(0)
    if held is None:
        return prior
    expected = held.variance.mean(1) + held.noise + held.residual.square().amin(1).mean() + 1e-12
    relative = held.residual / expected.sqrt()[:, None]
    # Rows on which even the typical submodel fails badly would otherwise decide alone.
    weight = held.weight / (1 + relative.square().median(1).values / 9)
    table = [
        relative * weight.sqrt()[:, None],
        prior[None],
        held.weight.sum().expand_as(prior)[None],
    ]
    errors, shares, total = torch.cat(table).cpu().double().split([len(weight), 1, 1])
    gram = errors.T @ errors
    # With fewer rows than submodels, rounding could make the error of a mix negative.
    gram.diagonal().mul_(1 + 1e-10)
    gram = gram / gram.diagonal().min().clamp_min(1e-300)
    rows, concentration = total.numpy()[0, 0], _PRIOR_ROWS * shares[0]
    return _without_negligible(_simplex_minimum(gram, rows, concentration).to(prior))


def _simplex_minimum(gram: Tensor, rows: float, concentration: Tensor) -> Tensor:
    """Minimise `rows/2 log(w'Gw) - Σ concentration log w` over the simplex."""
    G, strength = gram.numpy(), concentration.numpy() + 1e-3

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        # The loss is made scale-free, so that box bounds stand in for the simplex.
        error, total = w @ G @ w + 1e-12, rows + strength.sum()
        value = rows / 2 * math.log(error) - strength @ np.log(w)
        value += (strength.sum() - rows) * math.log(w.sum())
        gradient = rows * G @ w / error - strength / w + (strength.sum() - rows) / w.sum()
        return value / total, gradient / total

    start = 0.02 + (np.diagonal(G) == np.diagonal(G).min())
    best = lbfgs(loss, start, 1e-4, 2)
    return gram.new_tensor(best / best.sum())


WEIGHTINGS: dict[str, Weighting] = {
    "stacking": stacking,
    "bayes": bayes,
    "uniform": uniform,
    "likelihood": likelihood,
    "bic": bic,
}
