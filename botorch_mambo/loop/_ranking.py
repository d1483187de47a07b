"""Which evaluated points look best, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from botorch_mambo.loop._consensus import Consensus, find_consensus
from botorch_mambo.loop._ledger import Ledger
from botorch_mambo.loop._space import Space
from botorch_mambo.loop._surrogate import nugget_of
from botorch_mambo.loop._targets import Summary, Warp
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

_MAX_JUDGED = 400


@dataclass(frozen=True)
class Ranking:
    """Points inside the bounds that have a value, best first, in warped units."""

    points: np.ndarray
    means: np.ndarray
    sems: np.ndarray
    variances: np.ndarray  # of one replication
    predicted: np.ndarray  # by the model alone, where there is one
    summary: Summary
    warp: Warp
    consensus: Consensus | None

    @property
    def is_improving(self) -> bool:
        """Whether the newest sixth of the points beats the rest by more than noise would."""
        older = self.means[self.points < 5 / 6 * self.summary.points.max()]
        # Gains far below the range of the values are only polish.
        least = max(0.75 * self.summary.pooled**0.5, 1e-5)
        return bool(len(older) and older[0] - self.means[0] > least)

    @property
    def best(self) -> tuple[float, float]:
        """The leader's mean and standard error, unwarped."""
        if not len(self.points):
            return np.nan, np.nan
        # A leader's edge over the model's prediction may be the very luck that made it leader.
        luck = np.clip(self.predicted[0] - self.means[0], 0, 2 * np.nan_to_num(self.sems[0]))
        return self.warp.invert(float(self.means[0] + luck), float(self.sems[0]))


def rank(ledger: Ledger, space: Space, warp: Warp, model: AggregatedEmbeddedGP | None) -> Ranking:
    """Rank by sample mean or, given a model, by what it and the sample mean say together."""
    points, values = ledger.columns()
    summary = Summary.of(points, warp(values))
    rows = np.flatnonzero(summary.counts > 0)
    rows = rows[space.contains(ledger.rows(summary.points[rows]))]
    variances = summary.variances(shrink=model is not None)
    if model is not None and len(rows) > _MAX_JUDGED:
        hopeful = rows[summary.means[rows].argsort(kind="stable")[: _MAX_JUDGED // 2]]
        replicated = rows[(-summary.counts[rows]).argsort(kind="stable")[: _MAX_JUDGED // 8]]
        rows = np.unique(np.concatenate([hopeful, replicated, rows[-_MAX_JUDGED // 2 :]]))
    means, errors = summary.means[rows], variances[rows] / summary.counts[rows]
    predicted, consensus = means, None
    if model is not None and len(rows) and not summary.is_noise_free:
        X = space.to_unit(ledger.rows(summary.points[rows]))
        posterior = model.posterior(X.unsqueeze(1))
        predicted = -posterior.mean.flatten().cpu().double().numpy()
        doubt = posterior.variance.flatten().cpu().double().numpy()
        # The nugget is what the model misses at a point, which only its own values reveal.
        # With no replication to tell the two apart, all of it is taken for noise.
        missed = float(nugget_of(model)) if summary.freedom.any() else 0.0
        trust = missed / (missed + errors + 1e-300)
        means = predicted + trust * (means - predicted)
        errors = (1 - trust) ** 2 * doubt + trust * errors
        if noise_sd := summary.pooled_among(rows[means <= np.median(means)]) ** 0.5:
            consensus = find_consensus(ModelView(model), X, X.new_tensor(means), noise_sd)
        if consensus is not None:
            # Among near-ties, one far from the rest more often owes its place to luck.
            eccentricity = consensus.eccentricity(X).cpu().double().numpy()
            gap_sem = errors[[means.argmin(), eccentricity.argmin()]].sum() ** 0.5
            means = means + min(noise_sd / 2, 3 * gap_sem) * eccentricity
    elif not summary.freedom.any():
        errors = np.full(len(rows), np.nan)
    order = means.argsort(kind="stable")
    rows = rows[order]
    return Ranking(
        summary.points[rows],
        means[order],
        np.sqrt(errors[order]),
        variances[rows],
        predicted[order],
        summary,
        warp,
        consensus,
    )
