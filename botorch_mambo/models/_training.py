"""Fitting one output: the members, then their weights and the calibration."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_mambo import _random
from botorch_mambo.models._data import Data, Scaling
from botorch_mambo.models._embeddings import initial_projection, outgrown
from botorch_mambo.models._ensemble import Ensemble, make_predictor, partition_rows
from botorch_mambo.models._heldout import HeldOut
from botorch_mambo.models._member import Member, fit_member
from botorch_mambo.models._predictor import Predictor
from botorch_mambo.models._projections import Additive, LowRank, Sparse
from botorch_mambo.models._recipe import Recipe
from botorch_mambo.models._state import State
from botorch_mambo.models._weights import WEIGHTINGS, SubmodelScores

_WHOLE_ROWS = 500  # Up to here the likelihood is exact; beyond, it is summed over blocks.
_BLOCK_ROWS = 250
_ROUGH_ROWS = 1000
_FIRST_PASS_ROWS = 2000
_HELD_OUT_ROWS = 20_000  # Errors far below the noise take this many rows to measure.
_COMPARED_ROWS = 4000
_COLD_ITERATIONS = 40
_WARM_ITERATIONS = 8
_GROWTH = 0.02  # Rows growing by this share earn a full warm fit, with one new start.
_FOLDS = 5


class Training:
    """One fit. It is warm if `previous` was fitted, and takes rows past those it saw as new."""

    def __init__(
        self,
        recipe: Recipe,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        seed: int,
        previous: State | None = None,
    ) -> None:
        self.recipe, self.seed, self.known_noise = recipe, seed, Yvar is not None
        self.scaling = Scaling.of(X, Y)
        self.data = Data.of(X, Y, Yvar, self.scaling, recipe.mean)
        self.n, self.d = X.shape
        self.fits = previous.fits if previous else 0
        # Submodels on rows of their own are drawn afresh each time, as in the paper.
        self.previous = previous if self.fits and recipe.shares_rows else None
        self.generator = _random.make_generator(seed, 1, self.fits)
        self.layout = recipe.layout(self.n, self.d, _random.make_generator(seed, 2))
        self.rows = partition_rows(recipe, self.data, len(self.layout), seed)
        self.all_rows = torch.arange(self.n, device=X.device)
        self.members: list[Member] = []

    def unfitted(self) -> State:
        members = tuple(self._start(i, self._sources(i)) for i in range(len(self.layout)))
        weights = self.data.y.new_full((len(members),), 1 / len(members))
        return State(self.scaling, members, weights, weights.new_ones(()), None, self.seed, 0, 0)

    def run(self, progress: bool) -> Ensemble:
        m = len(self.layout)
        with tqdm(total=2 * m, desc="Fitting", delay=5, leave=False, disable=not progress) as bar:
            held = self._held_rows()
            seen = torch.ones_like(self.all_rows, dtype=torch.bool).index_fill(0, held, False)
            for i in range(m):
                self.members.append(self._first_pass(i, seen))
                bar.update()
            if self.recipe.shares_rows and self.n > self.recipe.max_rows:
                return self._finish_pooled(held, seen, bar)
            return self._finish_exact(held, bar)

    def _held_rows(self) -> Tensor:
        if not self.recipe.holds_out or self.n < 10:
            return self.all_rows[:0]
        if self.previous is not None:
            new = self.all_rows[max(self.previous.rows_seen, self.n // 2) :]
            if len(new) or self.n <= self.recipe.max_rows:
                return new[-_HELD_OUT_ROWS:]
        order = _random.permutation(self.generator, self.data.y, self.n)
        return order[: min(self.n // 5, _HELD_OUT_ROWS)]

    def _sources(self, i: int, allowed: Tensor | None = None) -> Tensor:
        """The rows that submodel `i` learns its hyperparameters from."""
        rows = self.all_rows if self.recipe.shares_rows else self.rows[i]
        return rows if allowed is None or not allowed[rows].any() else rows[allowed[rows]]

    def _sample(self, rows: Tensor, most: int) -> Tensor:
        if len(rows) <= min(most, _WHOLE_ROWS):
            return rows
        # One order for all submodels, so that their likelihoods are comparable.
        generator = _random.make_generator(self.seed, 3, self.fits)
        return rows[_random.permutation(generator, rows, len(rows))[:most]]

    def _blocks(self, rows: Tensor, most: int = _FIRST_PASS_ROWS) -> Data:
        rows = self._sample(rows, most)
        count = 1 if len(rows) <= _WHOLE_ROWS else math.ceil(len(rows) / _BLOCK_ROWS)
        return self.data[rows[: len(rows) // count * count].view(count, -1)]

    def _start(self, i: int, rows: Tensor) -> Member:
        embedding, kernel = self.layout[i]
        sample = self.data[self._sample(rows, 4 * _FIRST_PASS_ROWS)]
        n = len(self._sources(i))
        projection = initial_projection(
            embedding, sample.U, sample.y, self.generator, self.recipe.embedding_dim, n
        )
        learn_nugget = self.recipe.preset == "adaptive" or not self.known_noise
        return Member.initial(projection, kernel, learn_nugget)

    def _fit_afresh(self, i: int, rows: Tensor) -> Member:
        member = self._start(i, rows)
        if isinstance(member.projection, LowRank):  # Many parameters, but cheap ones.
            return fit_member(member, self._blocks(rows), 2 * _COLD_ITERATIONS)
        costly = isinstance(member.projection, Additive) and len(rows) > _ROUGH_ROWS
        if not (costly and self.recipe.holds_out):
            return fit_member(member, self._blocks(rows), _COLD_ITERATIONS)
        # A rough fit shows whether it earns a weight, and if so it is refined later.
        member = fit_member(member, self._blocks(rows, _ROUGH_ROWS), _COLD_ITERATIONS // 2)
        return fit_member(member, self._blocks(rows), 0)

    def _first_pass(self, i: int, seen: Tensor) -> Member:
        """A member that owes nothing to the held-out rows."""
        if self.previous is not None and i < len(self.previous.members):
            member = self.previous.members[i]
            if not outgrown(member.projection, self.n, self.d):
                shrink = (self.previous.scaling.y_std / self.scaling.y_std).clamp(0.5, 2) ** 2
                nugget = member.nugget * shrink
                return replace(member, variance=member.variance * shrink, nugget=nugget)
        return self._fit_afresh(i, self._sources(i, seen))

    def _refine(self, i: int, rows: Tensor, iterations: int = _WARM_ITERATIONS) -> Member:
        """Go on from the member at hand. On a warm fit, one in turn also tries a new start."""
        its_turn = False
        if (previous := self.previous) is not None:
            # The effort follows the growth of the data, not the number of fits.
            before, now = (math.log(n) / _GROWTH for n in (previous.rows_seen, self.n))
            its_turn = int(before) != int(now) and i == self.fits % len(self.layout)
            iterations = min(iterations, 2 + int(iterations * abs(now - before)))
            if not its_turn and i < len(previous.weights) and previous.weights[i] == 0:
                iterations = 0
        member = fit_member(self.members[i], self._blocks(rows), iterations)
        if its_turn and isinstance(member.projection, Sparse | LowRank):
            return max(member, self._fit_afresh(i, rows), key=lambda each: each.log_posterior)
        return member

    def _finish_exact(self, held: Tensor, bar: tqdm) -> Ensemble:
        held_out = self.previous.held_out if self.previous else None
        if len(held):
            newer = self._errors([self._predictor(i) for i in range(len(self.layout))], held)
            if self.previous is not None and held_out is not None:
                newer = newer.after(held_out, self.previous.scaling.y_std / self.scaling.y_std)
            held_out = newer
        elif held_out is not None and held_out.residual.shape[1] != len(self.layout):
            held_out = None
        efforts = [_WARM_ITERATIONS] * len(self.layout)
        if self.previous is None and len(held) and self.n > _ROUGH_ROWS:
            efforts = (_COLD_ITERATIONS // 4 * (self._weigh(held_out) > 0)).tolist()
        for i, iterations in enumerate(efforts):
            if len(held) or self.previous is not None:
                self.members[i] = self._refine(i, self._sources(i), iterations)
            bar.update()
        return self._ensemble(self._weigh(held_out), held_out, {})

    def _finish_pooled(self, held: Tensor, seen: Tensor, bar: tqdm) -> Ensemble:
        """Compare the members on a sample, and give the pass over all rows only to those in use."""
        sources = self.all_rows[seen]
        if self.previous is not None:
            self.members = [self._refine(i, sources) for i in range(len(self.layout))]
        sample = self._sample(sources, self.recipe.max_rows)
        trials = [Predictor(member, self.data, sample) for member in self.members]
        held_out = self._errors(trials, held[-_COMPARED_ROWS:]) if len(held) else None
        in_use = self._weigh(held_out) > 0
        built = {}
        for i, member in enumerate(self.members):
            if in_use[i]:
                most = 6000 if isinstance(member.projection, Additive) else 16_000
                blocks = self._blocks(sources, min(2 * _FIRST_PASS_ROWS + self.n // 5, most))
                iterations = _WARM_ITERATIONS if self.previous else _COLD_ITERATIONS
                iterations *= 2 if isinstance(member.projection, LowRank) else 1
                # The first likelihood stays, to be compared with those of the other members.
                refined = fit_member(member, blocks, iterations)
                self.members[i] = replace(refined, log_likelihood=member.log_likelihood)
                built[i] = self._predictor(i)
            bar.update()
        if held_out is not None:
            # The others take the errors of the worst in use, made larger, so that they stay out.
            errors = self._errors(list(built.values()), held)
            columns = torch.where(in_use, in_use.cumsum(0) - 1, errors.worst)
            residual = errors.residual[:, columns] * torch.where(in_use, 1, 100)
            held_out = replace(errors, residual=residual, variance=errors.variance[:, columns])
        weights = self._weigh(held_out) * in_use + 1e-30 * in_use
        return self._ensemble(weights / weights.sum(), held_out, built)

    def _predictor(self, i: int) -> Predictor:
        return make_predictor(self.recipe, self.members[i], self.data, self.rows[i])

    def _errors(self, predictors: list[Predictor], held: Tensor) -> HeldOut:
        def errors(predictor: Predictor) -> Tensor:
            chunks = held.split(_COMPARED_ROWS)
            return torch.cat(
                [torch.stack(predictor.leave_one_out(self.data, c)) for c in chunks], 1
            )

        residual, variance = torch.stack([errors(predictor) for predictor in predictors], -1)
        noise = self.data.noise[held]
        return HeldOut(residual, variance, noise, torch.ones_like(noise))

    def _folds(self) -> list[tuple[Tensor, Tensor]]:
        """Cross-validated predictions, with the hyperparameters held fixed."""
        folds = []
        order = _random.permutation(self.generator, self.data.y, self.n)
        for fold in order.tensor_split(min(_FOLDS, self.n)):
            test, predictions = self.data[fold[:_COMPARED_ROWS]], []
            for member, rows in zip(self.members, self.rows, strict=True):
                rows, mean = rows[~torch.isin(rows, fold)], test.prior_mean
                if len(rows):
                    predictor = Predictor(member, self.data, rows)
                    mean = mean + predictor.mean(predictor.embed(test.U, test.basis))
                predictions.append(mean)
            folds.append((test.y + test.prior_mean, torch.stack(predictions, 1)))
        return folds

    def _weigh(self, held_out: HeldOut | None) -> Tensor:
        column, members = self.data.y.new_tensor, self.members
        scores = SubmodelScores(
            column([member.log_likelihood for member in members]),
            column([min(len(self._sources(i)), _FIRST_PASS_ROWS) for i in range(len(members))]),
            column([member.projection(self.data.U[:1]).shape[1] for member in members]),
            column([member.parameter_count for member in members]),
            column([member.evidence for member in members]),
            held_out,
            self._folds,
        )
        weighting = self.recipe.weighting
        weights = (WEIGHTINGS[weighting] if isinstance(weighting, str) else weighting)(scores)
        weights = torch.as_tensor(weights, dtype=scores.rows.dtype, device=scores.rows.device)
        if (
            weights.shape != (len(members),)
            or weights.min() < 0
            or not 0 < weights.sum() < math.inf
        ):
            raise ValueError(
                f"`weighting` must return {len(members)} finite non-negative weights, not all zero."
            )
        return weights / weights.sum()

    def _ensemble(
        self, weights: Tensor, held_out: HeldOut | None, built: dict[int, Predictor]
    ) -> Ensemble:
        members, one = tuple(self.members), weights.new_ones(())
        state = State(
            self.scaling, members, weights, one, held_out, self.seed, self.fits + 1, self.n
        )
        if self.recipe.preset == "adaptive":
            calibration = 1 / weights.square().sum()
            if held_out is not None:
                calibration = held_out.calibration(weights, state.nugget * (not self.known_noise))
            state = replace(state, calibration=calibration)
        return Ensemble(self.recipe, state, self.data, built)
