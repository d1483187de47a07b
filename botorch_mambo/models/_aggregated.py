"""`AggregatedEmbeddedGP`: the interface that BoTorch and users see."""

import copy
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import (
    BotorchTensorDimensionError,
    InputDataError,
    UnsupportedError,
)
from botorch.exceptions.warnings import InputDataWarning
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Size, Tensor

from botorch_mambo._arguments import check_count
from botorch_mambo._autograd import ordinary, outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.models._botorch.batches import keep_outputs
from botorch_mambo.models._botorch.checks import check_training_data, check_transforms
from botorch_mambo.models._botorch.columns import Observed, Update
from botorch_mambo.models._botorch.lengthscales import EffectiveKernel
from botorch_mambo.models._botorch.noise import is_customised
from botorch_mambo.models._botorch.pickling import PicklableModule
from botorch_mambo.models._botorch.posterior import (
    batch_normal,
    normal,
    output_moments,
    stacked_normal,
)
from botorch_mambo.models._botorch.priors import NO_PRIOR
from botorch_mambo.models._botorch.submodel_gp import SubmodelGP
from botorch_mambo.models._botorch.summary import describe
from botorch_mambo.models._botorch.trainable import PARAMETERS
from botorch_mambo.models._botorch.trainer import Trainer
from botorch_mambo.models._embeddings import EmbeddingFunction
from botorch_mambo.models._fitting.learned import like
from botorch_mambo.models._fitting.steps import fit_aggregate
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._fitting.weights import Weighting
from botorch_mambo.models._noise.fit import noise_of_repeats
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._prediction.aggregate import Aggregate
from botorch_mambo.models._prediction.importance import (
    FeatureImportance,
    effective_lengthscales,
    feature_importance,
)
from botorch_mambo.models._prediction.leave_one_out import every_row_left_out
from botorch_mambo.models._scaling import BasisMean
from botorch_mambo.models._subsets import Partition

_CONSTRUCTOR_NAMES = {"categorical_features": "cat_dims", "fidelity_features": "data_fidelities"}


class AggregatedEmbeddedGP(PicklableModule, FantasizeMixin):
    """A weighted sum of exact GPs, each on its own rows and embedding.

    The posterior has mean `Σ w_i m_i` and covariance `Σ w_i² C_i`. Options left at `None` come
    from the preset.

    Args:
        train_X: `batch_shape x n x d` inputs, on any scale.
        train_Y: `batch_shape x n x outputs` targets. Outputs are modelled independently.
        train_Yvar: The noise variance of each target. If it is not given it is inferred, and may
            then vary with the input where repeated rows show that it does.
        outcome_transform: As in `SingleTaskGP`; `Standardize` by default.
        input_transform: As in `SingleTaskGP`. Its parameters, if any, are learned.
        likelihood: A `GaussianLikelihood`, whose constraint and prior hold for all submodels, or
            a `FixedNoiseGaussianLikelihood`. It takes the place of `train_Yvar`.
        covar_module: A GPyTorch kernel, which makes one more submodel. It is fitted in place.
        mean_module: A GPyTorch mean for all submodels, in place of `mean`. It is fitted in place.
        cat_dims: The columns that hold unordered categories, coded as whole numbers.
        task_feature: The column that holds each row's task, coded as a whole number.
        data_fidelities: The columns that hold fidelities. These three kinds of column are not
            embedded. Indices count the transformed inputs, from the end if they are negative.
        preset: `"adaptive"` learns its embeddings; `"paper"` follows the paper.
        seed: Fixes every random choice. By default it follows from `torch.initial_seed()`.
        embedding: A name, a function, or a list of them for the submodels to take in turn.
        partition: `"overlapping"`, `"disjoint"` or a function.
        weighting: `"stacking"`, `"bayes"`, `"uniform"`, `"likelihood"`, `"bic"` or a function.
        kernel: `"rbf"` or `"matern"` (5/2) for all embedded submodels.
        mean: `"constant"`, `"linear"` or a `BasisMean`.
        num_submodels: A number, or a range to draw it from.
        embedding_dim: The same, for the Gaussian, PCA and count-sketch embeddings.
        max_rows: The most rows in one submodel. Fewer take less memory and predict more quickly,
            but do not shorten a fit.

    Raises:
        InputDataError: If the data are not finite or differ in dtype or device, or if a category
            or a task is not a whole number.
        BotorchTensorDimensionError: If the shapes of the data or of the modules do not agree.
        ValueError: If an option is unknown or out of range, or a column is named twice.

    Example:
        >>> import torch
        >>> from botorch_mambo import AggregatedEmbeddedGP
        >>> X = torch.rand(30, 10, dtype=torch.double)
        >>> model = AggregatedEmbeddedGP(X, (3 * X[:, :1]).sin()).fit()
        >>> model.posterior(X[:5]).mean.shape
        torch.Size([5, 1])
        >>> int(model.feature_importance().importance.argmax())
        0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        outcome_transform: OutcomeTransform | Any | None = DEFAULT,
        input_transform: InputTransform | None = None,
        *,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        cat_dims: Sequence[int] | None = None,
        task_feature: int | None = None,
        data_fidelities: Sequence[int] | None = None,
        preset: str = "adaptive",
        seed: int | None = None,
        embedding: str | EmbeddingFunction | Sequence[str | EmbeddingFunction] | None = None,
        partition: str | Partition | None = None,
        weighting: str | Weighting | None = None,
        kernel: str | None = None,
        mean: str | BasisMean = "constant",
        num_submodels: int | tuple[int, int] | None = None,
        embedding_dim: int | tuple[int, int] = (2, 20),
        max_rows: int = 2000,
    ) -> None:
        check_training_data(train_X, train_Y, train_Yvar)
        check_transforms(outcome_transform, input_transform)
        if seed is not None:
            check_count("seed", seed, 0)
            seed = int(seed) % 2**63
        options = ModelOptions.of(
            preset,
            embedding,
            partition,
            weighting,
            kernel,
            mean,
            num_submodels,
            embedding_dim,
            max_rows,
        )
        if outcome_transform is DEFAULT:
            tiny = torch.finfo(train_Y.dtype).tiny ** 0.5
            outcome_transform = Standardize(train_Y.shape[-1], None, train_X.shape[:-2], tiny)
        if likelihood is not None and train_Yvar is not None:
            warnings.warn(
                "`train_Yvar` is not used, as `likelihood` sets the noise; pass one of them.",
                InputDataWarning,
                stacklevel=2,
            )
            train_Yvar = None
        X, Y = ordinary(train_X).detach(), ordinary(train_Y).detach()
        Yvar = None if train_Yvar is None else ordinary(train_Yvar).detach().expand_as(Y)
        modules = {
            "input_transform": input_transform,
            "outcome_transform": outcome_transform,
            "likelihood": likelihood,
            "covar_module": covar_module,
            "mean_module": mean_module,
        }
        named_columns = cat_dims, task_feature, data_fidelities
        super().__init__(Observed(X, Y, Yvar), modules, options, seed, named_columns)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments for a dataset; this is how Ax passes `model_options`.

        Args:
            training_data: The inputs, the targets and any known noise.
            **options: Further arguments of the constructor. As in BoTorch's own models,
                `categorical_features` stands for `cat_dims`, and `fidelity_features` for
                `data_fidelities`.

        Returns:
            The arguments, by name.
        """
        renamed = {_CONSTRUCTOR_NAMES.get(name, name): value for name, value in options.items()}
        return super().construct_inputs(training_data) | renamed

    def fit(
        self, *, warm_start: "AggregatedEmbeddedGP | None" = None, progress: bool = True
    ) -> Self:
        """Learn the embeddings, hyperparameters and weights. `fit_gpytorch_mll` calls this.

        Args:
            warm_start: An earlier model to start from, whose rows come first in this one's. By
                default a model that was fitted or loaded starts from itself.
            progress: Show a bar once the fit has taken five seconds.

        Returns:
            The model itself, in eval mode.

        Raises:
            ValueError: If `warm_start` has other numbers of inputs, outputs or batches.
            UnsupportedError: If the model is a batch of fantasies.

        Example:
            >>> import torch
            >>> from botorch_mambo import AggregatedEmbeddedGP
            >>> X = torch.rand(25, 3, dtype=torch.double)
            >>> Y = X.square().sum(-1, keepdim=True)
            >>> earlier = AggregatedEmbeddedGP(X[:20], Y[:20]).fit()
            >>> model = AggregatedEmbeddedGP(X, Y).fit(warm_start=earlier)
            >>> round(float(model.weights.sum()), 6)
            1.0
        """
        return self._fit(warm_start, progress, rough=False)

    @outside_inference_mode()
    def _fit(self, warm_start: "AggregatedEmbeddedGP | None", progress: bool, rough: bool) -> Self:
        self._notice_changes()
        starts = self._known
        if warm_start is not None:
            if not isinstance(warm_start, AggregatedEmbeddedGP):
                raise TypeError("`warm_start` must be an `AggregatedEmbeddedGP`.")
            self._check_compatible("warm_start", warm_start._learned)
            starts, X, theirs = warm_start._learned, self._observed.X, warm_start._observed.X
            if (X.dtype, X.device) != (theirs.dtype, theirs.device):
                starts = [each.converted(like(X)) for each in starts]
        self._absorb_updates()
        self._cache = None
        seed = self._known[0].seed if self._known else self._seed
        trainer = Trainer(self, self._observed.X, *self._transformed()[1:], seed)
        trainer.fit()
        rules, aggregates = self._rules(), []
        for i, (place, column) in enumerate(zip(self._places, self._columns(), strict=True)):
            kernel, start = partial(trainer.kernel_at, place), starts[i] if starts else None
            make_task = partial(
                Task, self._options_at(place), *column, seed, rules[i], kernel, start
            )
            with own_threads(column.X.device):
                task = make_task()
                is_free = column.Yvar is None and not is_customised(self.likelihood)
                if is_free and (surface := noise_of_repeats(task, column.X)):
                    task = make_task(noise_surface=surface)
                aggregates.append(fit_aggregate(task, progress, rough))
        self._known = [aggregate.learned for aggregate in aggregates]
        # A later output's fit may have found a better optimum for a kernel that all share.
        self._cache = None if self._known[0].has_given_kernel else aggregates
        self._show_noise(keep_frozen=True)
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls: `fit`, or its optimiser if it was given a `closure`.

        Args:
            mll: A marginal log likelihood of this model.
            **kwargs: The arguments of `fit_gpytorch_mll`. Without a `closure` none is used.

        Returns:
            `mll`, in eval mode.
        """
        if kwargs.get("closure") is None:
            self.fit()
        else:
            optimizer: Any = kwargs.get("optimizer") or fit_gpytorch_mll_scipy
            closure = {name: kwargs.get(name) for name in ("closure", "closure_kwargs")}
            optimizer(mll.train(), **closure, **(kwargs.get("optimizer_kwargs") or {}))
        return mll.eval()

    @property
    def weights(self) -> Tensor:
        """The `m` weights; `batch_shape x outputs x m` where there are batches or outputs."""
        return self._stacked([learned.weights for learned in self._learned])

    @property
    def covar_module(self) -> Kernel:
        """The kernel given; without one, a kernel that only shows the effective `lengthscale`."""
        if (given := self._modules.get("covar_module")) is not None:
            return given
        lengthscales = [effective_lengthscales(each) for each in self._aggregates()]
        return EffectiveKernel(self._stacked(lengthscales).unsqueeze(-2))

    @property
    def submodels(self) -> list[SubmodelGP]:
        """Snapshots of the `ExactGP`s. Changing them does not change this model."""
        aggregate = self._only_aggregate("`submodels`")
        return [SubmodelGP(aggregate, i) for i in range(len(aggregate.learned.hyperparameters))]

    def _only_aggregate(self, what: str) -> Aggregate:
        self._require_unbatched(what, "build a model on one batch")
        if self._num_outputs > 1:
            raise UnsupportedError(f"{what} needs one output; use `model.subset_output([i])`.")
        return self._aggregates()[0]

    def feature_importance(self) -> FeatureImportance:
        """Each input's share of the model's variation, and how far the submodels differ on it.

        Returns:
            The named tuple `(importance, disagreement)`, of `d` values each.

        Raises:
            UnsupportedError: If the model has batches or several outputs.
        """
        return feature_importance(self._only_aggregate("`feature_importance`"))

    def submodel_posteriors(self, X: Tensor) -> list[GPyTorchPosterior]:
        """The submodels' posteriors `(m_i, C_i)`, before they are weighted.

        Args:
            X: `batch_shape x q x d` points.

        Returns:
            `m` posteriors in the units of `train_Y`, in the order of `weights`.
        """
        return [
            self._posterior(
                [aggregate.alone(i) for aggregate in self._aggregates()], X, None, False
            )
            for i in range(len(self._learned[0].hyperparameters))
        ]

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior, as `SingleTaskGP` gives it.

        Args:
            X: `batch_shape x q x d` points, with any category, task and fidelity columns. In a
                batch, as optimisers pass them, codes are rounded to the nearest whole number.
            output_indices: The outputs to include; by default all.
            observation_noise: `True` adds the noise of a new value. It depends on `X` if repeated
                rows or `train_Yvar` show that it does, and is their mean noise otherwise. A
                `batch_shape x q x outputs` tensor adds itself, in the outcome-transformed space.
            posterior_transform: Applied to the result.

        Returns:
            The posterior over `batch_shape x q x outputs` values, in the units of `train_Y`. A
            non-linear outcome transform makes it a `TransformedPosterior`.

        Raises:
            BotorchTensorDimensionError: If `X` has another number of inputs.
            InputDataError: If `X` has no batch dimension, and a code is not a whole number.
        """
        posterior = self._posterior(self._aggregates(), X, output_indices, observation_noise)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=self.transform_inputs(X))

    def _posterior(
        self,
        aggregates: list[Aggregate],
        X: Tensor,
        output_indices: list[int] | None,
        observation_noise: bool | Tensor,
    ) -> GPyTorchPosterior:
        if self.training:
            self.eval()
        X = self.transform_inputs(self._checked_points(X))
        outputs = list(output_indices or range(self._num_outputs))
        noise = None
        if observation_noise is not False:
            noise = self._noise_at(X) if observation_noise is True else observation_noise
            noise = noise.expand(*noise.shape[:-1], self._num_outputs)[..., outputs]
        transform = getattr(self, "outcome_transform", None)
        if type(transform) is Standardize and getattr(transform, "_outputs", ()) is None:
            # The same as its `untransform_posterior`, without the lazy products.
            affine = transform.means[..., outputs], transform.stdvs[..., outputs]
            return GPyTorchPosterior(self._normal(aggregates, X, outputs, noise, affine))
        posterior = GPyTorchPosterior(self._normal(aggregates, X, outputs, noise, None))
        if transform is None:
            return posterior
        if outputs != list(range(self._num_outputs)):
            transform = transform.subset_output(outputs)
        return transform.untransform_posterior(posterior, X=X)

    def _normal(
        self,
        aggregates: list[Aggregate],
        X: Tensor,
        outputs: Sequence[int],
        noise: Tensor | None,
        affine: tuple[Tensor, Tensor] | None,
    ) -> MultivariateNormal:
        batches, unbatched = self._data_batch.numel(), not self.batch_shape
        at_once = stacked_normal(aggregates, X, outputs, noise, affine) if unbatched else None
        if at_once is not None:
            return at_once
        moments = [
            output_moments(aggregates[i * batches :][:batches], self._data_batch, X, unbatched)
            for i in outputs
        ]
        return normal(moments, noise, affine)

    def _checked_points(self, X: Tensor) -> Tensor:
        train_X = self._observed.X
        d = train_X.shape[-1]
        if X.ndim == 1:  # As in GPyTorch, several points if there is one input.
            X = X.unsqueeze(-1 if d == 1 else 0)
        # A transform may append the inputs that X lacks.
        if X.ndim < 1 or (X.shape[-1] != d and not self._appends_inputs()):
            raise BotorchTensorDimensionError(
                f"`X` has shape {tuple(X.shape)}; it must be `batch_shape x q x {d}`."
            )
        if not self._takes_whole_codes:
            return X.to(train_X.dtype)
        # BoTorch's mixed optimisers start from batches of relaxed points, which they later round.
        if X.ndim == 2:
            self._options.roles.check_codes("X", X)
        return self._options.roles.with_rounded_codes(X.to(train_X.dtype))

    def _appends_inputs(self) -> bool:
        return hasattr(self, "input_transform") and self.input_transform.is_one_to_many

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """The posterior between the transforms, as an `ExactGP` in eval mode gives it.

        As in `SingleTaskGP`, several outputs are the last batch dimension, of `X` too.

        Args:
            X: `batch_shape x q x d` points; in training mode, the training inputs.

        Returns:
            That normal distribution. In training mode, what `ExactMarginalLogLikelihood` needs to
            give the submodels' mean log posterior for each row.

        Raises:
            UnsupportedError: In training mode, if `X` is not the training inputs.
        """
        X = X.unsqueeze(-1) if X.ndim == 1 else X
        if self.training:
            return self._training_priors(X)
        aggregates, outputs = self._aggregates(), range(self._num_outputs)
        if self._num_outputs == 1:
            return self._normal(aggregates, X, outputs, None, None)
        each = X.expand(*X.shape[:-3], self._num_outputs, *X.shape[-2:]).unbind(-3)
        return batch_normal([self._normal(aggregates, each[i], [i], None, None) for i in outputs])

    def forward(self, X: Tensor) -> MultivariateNormal:
        """At `train_inputs`, the prediction of each row from all others, as independent normals.

        The aggregate has no single prior. This stands in for one in `loo_cv`, whose formulas
        give back the mean and the variance of an independent normal.

        Args:
            X: `train_inputs[0]`.

        Returns:
            The leave-one-out predictions, between the transforms.

        Raises:
            UnsupportedError: At any other points.
        """
        (train_X,) = self.train_inputs
        if X.shape != train_X.shape or not torch.equal(X, train_X):
            raise UnsupportedError(NO_PRIOR)
        model = self
        if self._updates:
            model = self._copy()
            model._absorb_updates()
            model._cache = None
        residuals, variances = zip(*map(every_row_left_out, model._aggregates()), strict=True)
        mean = self.train_targets - self._stacked(residuals)
        return MultivariateNormal(mean, DiagLinearOperator(self._stacked(variances)))

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """A model that has also seen new values, without refitting.

        Args:
            X: `batch_shape x k x d` points.
            Y: Their `batch_shape x k x outputs` values, in the units of `train_Y`.
            noise: Their variances, in the outcome-transformed space as in `SingleTaskGP`. By
                default, what `observation_noise=True` adds at `X`.

        Returns:
            A new model. This one is unchanged.

        Raises:
            BotorchTensorDimensionError: If the shapes of `X` and `Y` do not agree.
            InputDataError: If a value is not finite, or a variance is negative.

        Example:
            >>> import torch
            >>> from botorch_mambo import AggregatedEmbeddedGP
            >>> X = torch.rand(12, 2, dtype=torch.double)
            >>> model = AggregatedEmbeddedGP(X, (5 * X[:, :1]).sin()).fit()
            >>> x = X[:1] + 1
            >>> after = model.condition_on_observations(x, torch.zeros_like(X[:1, :1]))
            >>> bool(after.posterior(x).variance < model.posterior(x).variance)
            True
        """
        X = self._checked_points(X)
        if Y.ndim == 1 and self._num_outputs == 1:
            Y = Y.unsqueeze(-1)
            noise = noise if noise is None or noise.ndim != 1 else noise.unsqueeze(-1)
        if Y.ndim < 2 or Y.shape[-2:] != (X.shape[-2], self._num_outputs):
            raise BotorchTensorDimensionError(
                f"`Y` has shape {tuple(Y.shape)}; it must end in "
                f"{(X.shape[-2], self._num_outputs)}."
            )
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform.eval()(Y, X=X)[0]
        return self._conditioned(X, Y, noise, as_data=False)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """A batch of models, each conditioned on a draw of noisy values at `X`.

        Args:
            X: `batch_shape x k x d` points.
            sampler: Draws the values.
            observation_noise: Their variances, in the outcome-transformed space. By default, what
                `observation_noise=True` adds at `X`.
            **kwargs: As in BoTorch.

        Returns:
            A new model, with the sampler's shape before `batch_shape`.
        """
        if observation_noise is None and any(each.noise_surface for each in self._aggregates()):
            # BoTorch would take the mean of a known noise.
            observation_noise = self._new_noise(self._checked_points(X))
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def get_fantasy_model(
        self, inputs: Tensor | Sequence[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's form of conditioning, on transformed targets; `ModelListGP` calls it.

        Args:
            inputs: `batch_shape x k x d` points, or a sequence that holds them.
            targets: Their `batch_shape x k` values, in the outcome-transformed space.
            noise: Their variances, likewise.

        Returns:
            A new model. This one is unchanged.

        Raises:
            UnsupportedError: If the model has several outputs.
        """
        if self._num_outputs > 1:
            raise UnsupportedError("With several outputs, use `condition_on_observations`.")
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        # BoTorch's outcome transforms leave a leading 1 on a single row of targets.
        if X.ndim == targets.ndim == 2 and len(targets) == 1:
            targets = targets[0]
        noise = None if noise is None else noise.unsqueeze(-1)
        return self._conditioned(X, targets.unsqueeze(-1), noise, as_data=False)

    @outside_inference_mode()
    def _conditioned(self, X: Tensor, Y: Tensor, noise: Tensor | None, as_data: bool) -> Self:
        model = self._copy()
        X, Y = self._checked_points(ordinary(X)), ordinary(Y)
        noise = self._new_noise(X) if noise is None else ordinary(noise)
        if not (X.isfinite().all() and Y.isfinite().all() and (noise >= 0).all()):
            raise InputDataError("`X` and `Y` must be finite, and `noise` zero or more.")
        update = Update(X, Y, noise.expand(*noise.shape[:-2], *Y.shape[-2:]), as_data)
        if X.shape[-2]:
            model._cache = self._updated(self._aggregates(), update)
            model._updates = (*self._updates, update)
            if self._observed.Yvar is not None:
                model._show_noise()
        return model.eval()

    def _new_noise(self, X: Tensor) -> Tensor:
        """The noise of new rows at untransformed points."""
        noise = self._noise_at(self._training_inputs(X))
        # The cache must not keep a graph to the parameters of a transform.
        return noise if X.requires_grad else noise.detach()

    def _copy(self) -> Self:
        self._notice_changes()
        model = copy.copy(self)
        shared = {name: child for name, child in self._modules.items() if name != PARAMETERS}
        model._modules, model._frozen_names = copy.deepcopy(shared), self._frozen_parameters()
        model._remember()
        return model

    @outside_inference_mode()
    def subset_output(self, idcs: list[int]) -> Self:
        """The model of some outputs alone.

        Args:
            idcs: The positions of those outputs.

        Returns:
            A new model, with what this one has learned of them.
        """
        model, batches = self._copy(), self._data_batch.numel()
        idcs = [range(self._num_outputs)[i] for i in idcs]
        X, Y, Yvar = self._observed
        model._observed = Observed(X, Y[..., idcs], None if Yvar is None else Yvar[..., idcs])
        model._updates = tuple(
            update._replace(Y=update.Y[..., idcs], noise=update.noise[..., idcs])
            for update in self._updates
        )
        kept = [i * batches + batch for i in idcs for batch in range(batches)]
        model._known = [self._learned[i] for i in kept]
        model._cache = None if self._cache is None else [self._cache[i] for i in kept]
        model._num_outputs = len(idcs)
        if hasattr(self, "outcome_transform"):
            model.outcome_transform = self.outcome_transform.subset_output(idcs)
        for name in ("likelihood", "covar_module", "mean_module"):
            if self._num_outputs > 1 and name in self._modules:
                keep_outputs(getattr(model, name), idcs, self._one_input())
        model._show_noise(keep_frozen=True)
        return model

    def __repr__(self) -> str:
        shape = Size([*self.batch_shape, *self.train_inputs[0].shape[-2:]])
        return describe(self._options, self._learned, shape, self._num_outputs)
