"""Lets a script train the model as it would an `ExactGP`, with an optimiser of its own."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor
from torch.nn import Module

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.models._botorch import priors
from botorch_mambo.models._botorch.batches import Place
from botorch_mambo.models._botorch.columns import Observed
from botorch_mambo.models._botorch.module import AggregateModule
from botorch_mambo.models._botorch.noise import is_fixed, noise_rules
from botorch_mambo.models._botorch.parameters import SubmodelParameters
from botorch_mambo.models._botorch.snapshot import Snapshot
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.log_posterior import LogPosterior
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.steps import fit_aggregate
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._scaling import Data, GivenMean, Mean
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters

PARAMETERS = "_submodels"


class TrainableModule(AggregateModule):
    """The parameters are made when first asked for, so a model that is only fitted pays nothing.

    While an optimiser moves them, `_known` lags. The next use of the model takes them up.
    """

    _seen_parameters: Snapshot | None = None
    # A copy or a pickle makes its parameters again, and then freezes these.
    _frozen_names: tuple[str, ...] = ()
    _objectives: list[tuple[LogPosterior, float]] | None = None  # With each one's least nugget.

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Module]]:
        self._submodel_parameters()
        return super().named_modules(*args, **kwargs)

    def _submodel_parameters(self) -> Any:
        if PARAMETERS not in self._modules and self._learned:
            with outside_inference_mode():
                self.add_module(PARAMETERS, SubmodelParameters().train(self.training))
                self._remember()
            for name, parameter in self._submodel_parameters().named_parameters():
                parameter.requires_grad_(name not in self._frozen_names)
        return self._modules[PARAMETERS]

    def _frozen_parameters(self) -> tuple[str, ...]:
        if (parameters := self._modules.get(PARAMETERS)) is None:
            return self._frozen_names
        return tuple(name for name, each in parameters.named_parameters() if not each.requires_grad)

    def _inferred_noises(self, noise: Tensor) -> list[Tensor | None]:
        if self._observed.Yvar is not None:
            return [None] * len(self._places)
        return [noise.expand(*self._column_shape, -1)[place][0] for place in self._places]

    def _remember(self) -> None:
        super()._remember()
        self._seen_parameters = self._objectives = None
        if self._known is None:
            self._modules.pop(PARAMETERS, None)
        elif (parameters := self._modules.get(PARAMETERS)) is not None:
            assert isinstance(parameters, SubmodelParameters)
            with outside_inference_mode(), torch.no_grad():
                parameters.show(
                    self._known, self._inferred_noises(self._shown_noise), self._stacked
                )
                self._seen_parameters = Snapshot([], [*parameters.parameters()])

    @property
    def _is_being_trained(self) -> bool:
        seen = self._seen_parameters
        return seen is not None and not seen.has_values([*self._submodel_parameters().parameters()])

    def _notice_changes(self) -> None:
        if not self._is_being_trained:
            return super()._notice_changes()
        with outside_inference_mode(), torch.no_grad(), own_threads(self._observed.X.device):
            self._take_modules()
            if self._known is not None:
                self._known = self._reweighed(self._known)
            self._cache = None
            if is_fixed(self.likelihood) and not self._seen_noise.matches(*self._watched_noise()):
                self._take_noise()
            return self._show_noise(keep_frozen=True)

    def _rules(self) -> list[NoiseRule]:
        return noise_rules(self.likelihood, self._column_shape, self._places)

    def _task(self, place: Place, column: Observed, rule: NoiseRule, kept: Learned) -> Task:
        return Task(self._options_at(place), *column, kept.seed, rule, kept=kept)

    def _read(
        self, place: Place, learned: Learned, noise: Tensor | None, rule: NoiseRule, least: float
    ) -> list[Hyperparameters]:
        unit = float(learned.scaling.y_std) ** 2
        low = math.exp(rule.log_bounds(unit, least)[0])
        return self._submodel_parameters().read(place, learned, noise, (low, rule.high / unit))

    def _reweighed(self, known: list[Learned]) -> list[Learned]:
        """With the parameters' values, and the weights and calibration that suit them."""
        if not all(each.isfinite().all() for each in self._submodel_parameters().parameters()):
            self._seen_parameters = None
            self._show_noise()
            raise ValueError(
                "Training left NaN or infinity in `model.parameters()`, so they were put back; "
                "lower the learning rate, or call `model.fit()`."
            )
        noises, found = self._inferred_noises(self.likelihood.noise), []
        each = zip(self._places, self._columns(), self._rules(), known, noises, strict=True)
        for place, column, rule, learned, noise in each:
            task = self._task(place, column, rule, learned)
            trained = self._read(place, learned, noise, rule, task.least_nugget)
            if learned.has_given_kernel:
                kernel = self._frozen("covar_module", place)
                trained[0] = GivenKernel.of(kernel, trained[0].nugget, learned.scaling, column.X)
            task.kept = replace(learned, hyperparameters=tuple(trained))
            found.append(fit_aggregate(task, progress=False).learned)
        return found

    def _training_priors(self, X: Tensor) -> priors.SubmodelPriors:
        if self._updates:  # As in `fit`, what was conditioned on becomes training data.
            self._notice_changes()
            self._absorb_updates()
            self._cache = None
            self._show_noise(keep_frozen=True)
        (train_X,) = self.train_inputs
        if not any(X.shape == own.shape and X.equal(own) for own in (train_X, self._observed.X)):
            raise UnsupportedError(priors.NO_PRIOR)
        if not self._is_being_trained:
            self._notice_changes()
        self._submodel_parameters()
        assert self._known is not None
        known, inputs = self._known, self._training_inputs(self._observed.X)
        each = [inputs[place[: len(self._data_batch)]] for place in self._places]
        means = [
            learned.scaling.y_mean
            + learned.scaling.y_std * learned.scaling.points(x, self._live_mean(place)).prior_mean
            for place, learned, x in zip(self._places, known, each, strict=True)
        ]
        return priors.SubmodelPriors.of(
            train_X,
            self._stacked(means),
            lambda Y, noise: self._log_posterior(known, each, Y, noise),
        )

    def _live_mean(self, place: Place) -> Mean:
        if "mean_module" not in self._modules:
            return self._options.mean
        return GivenMean(priors.mean_at(self.mean_module, place, self._column_shape))

    def _log_posterior(
        self, known: list[Learned], inputs: list[Tensor], Y: Tensor, noise: Tensor
    ) -> Tensor:
        """For each column. `ExactMarginalLogLikelihood` goes on to add the modules' priors."""
        rules, places, shape = self._rules(), self._places, self._column_shape
        if self._objectives is None:
            with outside_inference_mode(), torch.no_grad():
                tasks = map(self._task, places, self._columns(), rules, known)
                self._objectives = [(LogPosterior(task), task.least_nugget) for task in tasks]
        totals = []
        for i, inferred in enumerate(self._inferred_noises(noise)):
            place, learned, (objective, least) = places[i], known[i], self._objectives[i]
            trained = self._read(place, learned, inferred, rules[i], least)
            if isinstance(first := trained[0], GivenKernel):
                kernel = priors.kernel_at(self._modules["covar_module"], place, shape)
                trained[0] = first.attached(kernel, learned.scaling)
            Yvar = noise.expand_as(Y)[place] if inferred is None else None
            if Yvar is None and learned.noise_surface is not None:
                Yvar = learned.noise_surface(inputs[i])
            mean, has_kernel = self._live_mean(place), learned.has_given_kernel
            data = Data.of(inputs[i], Y[place], Yvar, learned.scaling, mean, has_kernel)
            totals.append(objective(trained, data, rules[i])[None])
        total = self._stacked(totals).squeeze(-1)
        # Those priors must be scaled as the likelihoods are.
        return total + (self._objectives[0][0].share - 1) * priors.module_log_priors(self, total)
