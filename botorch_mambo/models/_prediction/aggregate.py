"""The aggregate for one output: `Σ w_i m_i` and `Σ w_i² C_i`, in the units of its targets."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from operator import is_

import torch
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._noise.fit import fit_noise, most_informative
from botorch_mambo.models._noise.surface import NoiseSurface
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._prediction.stack import MOST_STACKED_ROWS, Stack, Term
from botorch_mambo.models._scaling import Data, Points
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.kernels import KERNELS
from botorch_mambo.models._submodels.pooled import PooledSubmodel
from botorch_mambo.models._submodels.submodel import CHUNK_ELEMENTS, Submodel, Whitened
from botorch_mambo.models._subsets import draw_subsets


def make_submodel(
    options: ModelOptions, hyperparameters: Hyperparameters, data: Data, rows: Tensor
) -> Submodel:
    if options.shares_rows and len(rows) < len(data):
        return PooledSubmodel(hyperparameters, data, rows)
    return Submodel(hyperparameters, data, rows)


class Aggregate:
    """Submodels are built on first use, so a submodel with no weight costs nothing."""

    def __init__(
        self,
        options: ModelOptions,
        learned: Learned,
        data: Data,
        built: dict[int, Submodel] | None = None,
    ) -> None:
        self.options, self.learned, self.data = options, learned, data
        self.subsets = draw_subsets(
            options.partition, data.y, len(learned.weights), options.max_rows, learned.seed
        )
        self._built = built or {}
        self._parent: tuple[Aggregate, Points, Tensor, Tensor, Tensor | None] | None = None
        self._shares = {i: w for i, w in enumerate(learned.weights.tolist()) if w > 0}
        self._stacked: tuple[Sequence[Aggregate], Stack | None] | None = None
        self.covariance_scale = learned.calibration * learned.scaling.y_std**2

    def submodel(self, i: int) -> Submodel:
        if i not in self._built:
            # The cache outlives this call, so it must suit later calls that need gradients.
            with outside_inference_mode():
                self._built[i] = self._build(i)
        return self._built[i]

    def _build(self, i: int) -> Submodel:
        hyperparameters = self.learned.hyperparameters[i]
        if self._parent is None:
            with torch.no_grad():
                return make_submodel(self.options, hyperparameters, self.data, self.subsets[i])
        parent, points, y, noise, expected = self._parent
        before = parent.submodel(i)
        embedded = before.embed(points)
        if expected is None:
            return before.conditioned(embedded, y, hyperparameters.noise(noise))
        return before.conditioned(embedded, before.mean(embedded) + y - expected, noise)

    def in_use(self) -> list[tuple[int, float]]:
        """The position and weight of each submodel that has any."""
        return list(self._shares.items())

    def alone(self, i: int) -> "Aggregate":
        """Submodel `i` with all the weight."""
        single = copy.copy(self)
        single._shares, single._stacked = {i: 1.0}, None
        return single

    def conditioned(self, X: Tensor, Y: Tensor, noise: Tensor, as_data: bool) -> "Aggregate":
        """Add observations, keeping hyperparameters and weights.

        Each submodel gets its own mean plus the aggregate's error, so that an observation at the
        aggregate's mean moves nothing, as look-ahead acquisitions assume. With `as_data` each gets
        the value itself, with its nugget, as it would from a training row.
        """
        scaling = self.learned.scaling
        points = self.points(X)
        y = (Y - scaling.y_mean) / scaling.y_std - points.prior_mean
        expected = None
        if not as_data:
            expected = (self.mean(X) - scaling.y_mean) / scaling.y_std - points.prior_mean
        child = copy.copy(self)
        child._parent, child._built = (self, points, y, noise / scaling.y_std**2, expected), {}
        child._stacked = None
        for i in self._shares:
            child.submodel(i)
        return child

    @property
    def unconditioned(self) -> "Aggregate":
        return self if self._parent is None else self._parent[0].unconditioned

    @cached_property
    def noise_surface(self) -> NoiseSurface | None:
        """The noise of a new value, or `None` if it is constant.

        Known noise already weighs the rows, so its surface is fitted only when it is first needed.
        """
        if self._parent is not None:
            return self.unconditioned.noise_surface
        learned, noise = self.learned, self.data.noise
        if learned.noise_surface is not None or learned.known_noise is None:
            return learned.noise_surface
        rows, scaling = most_informative(noise), learned.scaling
        return fit_noise(self.inputs(rows), noise[rows] * scaling.y_std**2, roles=scaling.roles)

    def added_prior_mean(self) -> Tensor:
        if self._parent is None:
            return self.data.prior_mean[:0]
        return torch.cat([self._parent[0].added_prior_mean(), self._parent[1].prior_mean])

    def points(self, X: Tensor) -> Points:
        return self.learned.scaling.points(X, self.options.mean)

    def _whitened(self, points: Points) -> Iterator[tuple[float, Submodel, Whitened]]:
        for i, weight in self._shares.items():
            submodel = self.submodel(i)
            yield weight, submodel, submodel.whiten(submodel.embed(points))

    def _to_targets(self, points: Points, means: list[Tensor]) -> Tensor:
        scaling = self.learned.scaling
        return torch.addcmul(scaling.y_mean, sum(means, points.prior_mean), scaling.y_std)

    def _in_chunks(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor, dim: int
    ) -> tuple[Tensor, ...]:
        """Apply `function` to slices of `X` along the negative `dim`, to bound the memory."""
        width = max(max(len(rows) for rows in self.subsets), X.shape[-1], 512)
        per_slice = X[..., 0].numel() // max(1, X.shape[dim]) * width
        step = max(1, CHUNK_ELEMENTS // max(1, per_slice))
        if step >= X.shape[dim]:
            return function(X)
        # Every result has the batch dimensions of X, followed by one or two of size q.
        parts = [function(chunk) for chunk in X.split(step, dim)]
        place = X.ndim + dim
        return tuple(torch.cat(column, place) for column in zip(*parts, strict=True))

    @property
    def _has_batches(self) -> bool:
        if self._parent is None:
            return False
        parent, points, y, noise, _ = self._parent
        return parent._has_batches or max(points.prior_mean.ndim, y.ndim, noise.ndim) > 1

    def _pointwise(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor
    ) -> tuple[Tensor, ...]:
        if self._has_batches:
            return function(X)
        results = self._in_chunks(function, X.reshape(-1, X.shape[-1]), -2)
        return tuple(result.view(X.shape[:-1]) for result in results)

    def mean(self, X: Tensor) -> Tensor:
        def mean(X: Tensor) -> tuple[Tensor]:
            points = self.points(X)
            shares = [(weight, self.submodel(i)) for i, weight in self._shares.items()]
            means = [w * each.mean(each.embed(points)) for w, each in shares]
            return (self._to_targets(points, means),)

        return self._pointwise(mean, X)[0]

    def marginals(self, X: Tensor) -> tuple[Tensor, ...]:
        """The `batch_shape x q` means and variances."""

        def marginals(X: Tensor) -> tuple[Tensor, Tensor]:
            points, means, variances = self.points(X), [], []
            for weight, submodel, at in self._whitened(points):
                means.append(weight * at.mean)
                variances.append(weight**2 * submodel.variance(at))
            return self._to_targets(points, means), self.covariance_scale * sum(variances)

        return self._pointwise(marginals, X)

    def stacked_with(self, others: Sequence["Aggregate"]) -> Stack | None:
        """This output and the `others` as a stack, if they are all small and plain enough."""
        known = self._stacked
        if known is None or len(known[0]) != len(others) or not all(map(is_, known[0], others)):
            with outside_inference_mode(), torch.no_grad():
                self._stacked = known = others, self._stack([self, *others])
        return known[1]

    def own_stack(self) -> Stack | None:
        """This output alone. The paper's preset keeps its rounding, so that its runs repeat."""
        return None if self.options.preset == "paper" else self.stacked_with([])

    def _stack(self, outputs: Sequence["Aggregate"]) -> Stack | None:
        scalings = [each.learned.scaling for each in outputs]
        ranges = [torch.stack([each.centre, each.width]) for each in scalings]
        same_inputs = all(torch.equal(ranges[0], each) for each in ranges[1:])
        if not (same_inputs and all(each._is_stackable for each in outputs)):
            return None
        terms = [
            Term(each.submodel(i), output, w * scalings[output].y_std, w**2 * each.covariance_scale)
            for output, each in enumerate(outputs)
            for i, w in each.in_use()
        ]
        return Stack(terms, scalings)

    @property
    def _is_stackable(self) -> bool:
        is_plain = self.options.mean == "constant" and not self.options.roles.structured
        if not is_plain or self._has_batches or self.has_graph:
            return False
        return all(
            len(each) <= MOST_STACKED_ROWS
            and each.hyperparameters.kernel in KERNELS
            and each.prior_mean is each.amplitude is None
            for each in map(self.submodel, self._shares)
        )

    @property
    def has_graph(self) -> bool:
        """Whether gradients must reach the observations that were conditioned on."""
        if self._parent is None:
            return False
        parent, points, y, noise, _ = self._parent
        return parent.has_graph or any(each.requires_grad for each in (points.U, y, noise))

    def joint(self, X: Tensor) -> tuple[Tensor, ...]:
        """The `batch_shape x q` means and `batch_shape x q x q` covariances."""
        if X.shape[-2] == 1:
            mean, variance = self.marginals(X)
            return mean, variance.unsqueeze(-1)

        def joint(X: Tensor) -> tuple[Tensor, Tensor]:
            points, means, covariances = self.points(X), [], []
            for weight, submodel, at in self._whitened(points):
                means.append(weight * at.mean)
                covariances.append(weight**2 * submodel.covariance(at, at))
            return self._to_targets(points, means), self.covariance_scale * sum(covariances)

        if self._has_batches or X.ndim == 2:
            return joint(X)
        return self._in_chunks(joint, X, -X.ndim)

    def covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        pairs = zip(self._whitened(self.points(X1)), self._whitened(self.points(X2)), strict=True)
        terms = (w**2 * submodel.covariance(a, b) for (w, submodel, a), (_, _, b) in pairs)
        return self.covariance_scale * sum(terms)

    def upper_panels(self, X: Tensor, height: int) -> Iterator[tuple[int, Tensor]]:
        """The covariance of `q x d` points, from the diagonal rightwards, some rows at a time."""
        whitened = list(self._whitened(self.points(X)))
        norms = [at.points.Z.square().sum(-1) for _, _, at in whitened]
        for first in range(0, len(X), height):
            rows, columns = slice(first, first + height), slice(first, None)
            panel = X.new_zeros(min(height, len(X) - first), len(X) - first)
            for (weight, submodel, at), own in zip(whitened, norms, strict=True):
                term = submodel.covariance(at.at(rows), at.at(columns), own[columns])
                panel.add_(term, alpha=weight**2)
            yield first, panel.mul_(self.covariance_scale)

    def sensitivity(self) -> Tensor:
        """The weighted squared inverse lengthscale along each scaled input."""
        d, fitted = self.data.U.shape[1], self.learned.hyperparameters
        terms = [w * fitted[i].embedding.sensitivity(d) for i, w in self._shares.items()]
        return self.learned.scaling.joined(torch.stack(terms).sum(0), self.structured_sensitivity())

    def structured_sensitivity(self) -> Tensor:
        """The part of `sensitivity` for the columns of `S`."""
        total = self.data.S.new_zeros(self.data.S.shape[1])
        for i, weight in self._shares.items():
            fitted = self.learned.hyperparameters[i]
            if fitted.structure is not None:
                total = total + weight * fitted.structure.sensitivity(fitted.variance)
        return total

    def inputs(self, rows: Tensor) -> Tensor:
        """Some training rows of X, made again from `U` and `S` unless X itself was kept."""
        data, scaling = self.data, self.learned.scaling
        if data.X.shape[1]:
            return data.X[rows]
        return scaling.centre + scaling.width * scaling.joined(data.U[rows], data.S[rows])
