"""The part of a submodel's kernel that acts on categories, tasks and fidelities.

With `R` the correlation of the embedded ordinary columns, the kernel is `variance · R · F + G`:

    F = exp(-Σ aⱼ δⱼ) · B[t, t']
    G = v · exp(-Σ bⱼ δⱼ) + Σ uⱼ (1 - δⱼ)

`δⱼ` is 1 if two points differ in the code of column `j` and 0 if not; for a fidelity it is the
squared difference. `F` lets the effect of the ordinary columns change with the structured ones.
`G` is their own effect: joint in its first term, and one offset for each code in its second.
`B = L Lᵀ + diag(κ)` is the covariance between tasks, which may be negative.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._embeddings.base import normal_penalty
from botorch_mambo.models._roles import Roles

_MOST_RANK = 3
_SAME_TASK = 1e-5  # An input transform may round a task's code differently in another dtype.
# The priors are heuristic. These are the medians of Σa and Σb, and of Σu, v and κ.
_FACTOR_RATE, _JOINT_RATE = 0.2, 1.0
_OFFSET_VARIANCE, _JOINT_VARIANCE, _OWN_VARIANCE = 0.2, 0.05, 0.05
# These are the deviations of a logarithm that columns share, of each one's own, and of L.
_SHARED_SD, _OWN_SD, _LOADING_SD = 2.5, 2.0, 0.6


class Values(NamedTuple):
    """The symbols above.

    Attributes:
        weights: `3 x s`, the rows being `a`, `b` and `u`.
        joint_variance: `v`.
        loadings: `L`, with a last row for tasks that no training row had.
        own_variances: `κ`, likewise.
    """

    weights: Tensor
    joint_variance: Tensor
    loadings: Tensor
    own_variances: Tensor


class Pairs(NamedTuple):
    """All that the kernel needs of two sets of points and does not depend on `theta`.

    Attributes:
        left: For each point of the first set, whether it has each of the codes in the second.
        right: The same for the second set.
        columns: The column of each of those codes.
        squares: `... x q1 x q2 x fidelities` squared differences.
        tasks: Each set's rows in `L`, and which pairs have the same task.
    """

    left: Tensor
    right: Tensor
    columns: Tensor
    squares: Tensor
    tasks: tuple[Tensor, Tensor, Tensor] | None


@dataclass(frozen=True)
class Structure:
    """Its points are `S`: the categories, then the task, then the scaled fidelities.

    Attributes:
        tasks: The codes of the tasks seen, in order of first appearance, so that relabelling them
            changes nothing.
        theta: The departures from the prior's centre, as `_sizes` lays them out.
    """

    bounds: ClassVar[tuple[float, float]] = (-10.0, 5.0)
    roles: Roles
    tasks: Tensor
    theta: Tensor

    @classmethod
    def start(cls, roles: Roles, S: Tensor) -> "Structure":
        tasks = distinct_codes(S[:, len(roles.categories) : len(roles.coded)])[1]
        start = cls(roles, tasks, S.new_zeros(0))
        parts = [np.zeros(size) for size in start._sizes]
        # Columns of L that start at zero would have no gradient, and so would stay there.
        rows, columns = np.arange(len(start.tasks))[:, None], np.arange(start._rank)
        parts[3] = 0.1 * np.cos((rows + 0.5) * columns * np.pi / max(len(rows), 1)) * (columns > 0)
        return start.with_theta(np.concatenate([part.ravel() for part in parts]))

    @property
    def _rank(self) -> int:
        return min(len(self.tasks), _MOST_RANK)

    @property
    def _sizes(self) -> list[int]:
        """Of the shared and the own logs of `a`, `b` and `u`; `log v`; `L`; and those of `κ`."""
        s, tasks = len(self.roles.structured), len(self.tasks)
        return [3, 3 * s, 1, tasks * self._rank, min(tasks, 1), tasks]

    @cached_property
    def host_theta(self) -> np.ndarray:
        return self.theta.detach().cpu().double().numpy()

    def with_theta(self, theta: np.ndarray) -> Self:
        return replace(self, theta=self.theta.new_tensor(theta))

    @cached_property
    def precisions(self) -> np.ndarray:
        """Of the normal prior on `theta`."""
        deviations = [_SHARED_SD, _OWN_SD, _SHARED_SD, _LOADING_SD, _SHARED_SD, _OWN_SD]
        return np.repeat(deviations, self._sizes) ** -2.0

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log prior, and its gradient."""
        return normal_penalty(theta, self.precisions)

    @cached_property
    @outside_inference_mode()
    def _medians(self) -> Tensor:
        """Of the weights. `B` stands in for the task's `a`, and a fidelity has no offsets."""
        counts = [len(each) for each in self.roles]
        used = np.repeat([[1, 0, 1], [1, 1, 1], [1, 1, 0]], counts, axis=1)
        totals = np.array([[_FACTOR_RATE], [_JOINT_RATE], [_OFFSET_VARIANCE]])
        return self.theta.new_tensor(used * totals / used.sum(1, keepdims=True).clip(1))

    def values(self, theta: Tensor) -> Values:
        shared, own, joint, departures, shared_kappa, own_kappa = theta.split(self._sizes)
        weights = self._medians * (shared[:, None] + own.view(3, -1)).exp()
        loadings, variances = departures, own_kappa
        if len(self.tasks):
            first = torch.eye(1, self._rank, dtype=theta.dtype, device=theta.device)
            loadings = first + departures.view(-1, self._rank)
            variances = _OWN_VARIANCE * (shared_kappa + own_kappa).exp()
            # A new task is the average of the known ones, plus a part of its own.
            average = loadings.mean(0, keepdim=True)
            spread = (loadings - average).square().sum(1) + variances + _LOADING_SD**2
            loadings = torch.cat([loadings, average])
            variances = torch.cat([variances, spread.mean(0, keepdim=True)])
        return Values(weights, _JOINT_VARIANCE * joint[0].exp(), loadings, variances)

    @cached_property
    @outside_inference_mode()
    def current(self) -> Values:
        return self.values(self.theta)

    def task_rows(self, S: Tensor) -> Tensor:
        """Each point's row in `L`."""
        codes = S[..., len(self.roles.categories), None]
        gap, nearest = (codes - self.tasks).abs().min(-1)
        return nearest.where(gap < _SAME_TASK, len(self.tasks))

    def knows_tasks(self, S: Tensor) -> bool:
        return not len(self.tasks) or bool((self.task_rows(S) < len(self.tasks)).all())

    def pairs(self, a: Tensor, b: Tensor) -> Pairs:
        coded = len(self.roles.coded)
        columns, codes = distinct_codes(b[..., :coded].detach())
        left, right = ((each[..., columns] == codes).to(a.dtype) for each in (a, b))
        squares = (a[..., :, None, coded:] - b[..., None, :, coded:]).square()
        tasks = None
        if len(self.tasks):
            same = a[..., :, None, coded - 1] == b[..., None, :, coded - 1]
            tasks = self.task_rows(a), self.task_rows(b), same
        return Pairs(left, right, columns, squares, tasks)

    def terms(self, values: Values, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """`F` and `G`."""
        coded = len(self.roles.coded)

        def on_matches(weights: Tensor) -> Tensor:
            return (pairs.left * weights[pairs.columns]) @ pairs.right.mT

        def decay(weights: Tensor) -> Tensor:
            logs = -weights[:coded].sum()
            if coded:
                logs = logs + on_matches(weights)
            if self.roles.fidelities:
                logs = logs - (pairs.squares * weights[coded:]).sum(-1)
            return logs.exp()

        a, b, u = values.weights
        factor, added = decay(a), values.joint_variance * decay(b)
        if coded:
            added = added + on_matches(u)
        if pairs.tasks is not None:
            left, right, same = pairs.tasks
            shared = values.loadings[left] @ values.loadings[right].mT
            factor = factor * (shared + same * values.own_variances[left].unsqueeze(-1))
        return factor, added

    def __call__(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return self.terms(self.current, self.pairs(a, b))

    def diagonals(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """`F` and `G` between each point and itself."""
        weights, joint_variance, loadings, own_variances = self.current
        factor = S.new_ones(S.shape[:-1])
        if len(self.tasks):
            factor = (loadings.square().sum(1) + own_variances)[self.task_rows(S)]
        return factor, joint_variance + weights[2].sum()

    def sensitivity(self, variance: Tensor) -> Tensor:
        """For each column, the squared inverse lengthscale that would have as much effect."""
        (a, b, u), joint_variance, loadings, own_variances = self.current
        rates = a + (u + joint_variance * b) / variance
        if len(self.tasks):
            spread = loadings[:-1].var(0, correction=0).sum() + own_variances[:-1].mean()
            rates[len(self.roles.categories)] += spread
        return 2 * rates


def distinct_codes(codes: Tensor) -> tuple[Tensor, Tensor]:
    """The column and the value of each code in `... x c`, by column and by first appearance."""
    table = codes.flatten(0, -2).T
    ordered, rows = table.sort(stable=True)
    starts = torch.ones_like(table, dtype=torch.bool)
    starts[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    columns, first_rows = starts.scatter(1, rows, starts).nonzero(as_tuple=True)
    return columns, table[columns, first_rows]


def without_offsets(y: Tensor, codes: Tensor) -> Tensor:
    """`y` less each code's mean, which would hide the ordinary columns from a first screening."""
    for column in codes.T:
        labels = column.unique(return_inverse=True)[1]
        totals = torch.zeros_like(y).index_add(0, labels, y)
        y = y - totals[labels] / (labels.bincount()[labels] + 1)
    return y
