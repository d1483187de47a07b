"""The model's data, transforms and learned values, as a torch module holds and moves them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP
from torch import Size, Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._random import derive_seed
from botorch_mambo.models._botorch.posterior import batch_slice
from botorch_mambo.models._botorch.submodel_gp import fixed_noise_likelihood
from botorch_mambo.models._fitting.learned import FORMAT_VERSION, Learned, like
from botorch_mambo.models._fitting.steps import unfitted
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._prediction.aggregate import Aggregate
from botorch_mambo.models._scaling import Data, Scaling
from botorch_mambo.models._submodels.hyperparameters import INITIAL_NUGGET
from botorch_mambo.models._submodels.submodel import join_rows


class Observed(NamedTuple):
    X: Tensor
    Y: Tensor
    Yvar: Tensor | None


class Update(NamedTuple):
    """Observations conditioned on: X as given, Y and its noise already transformed."""

    X: Tensor
    Y: Tensor
    noise: Tensor
    as_data: bool


class AggregateModule(GP, GPyTorchModel):
    """Holds one `Learned` for each output and batch, outputs first, and caches their aggregates."""

    def __init__(
        self,
        observed: Observed,
        outcome_transform: OutcomeTransform | None,
        input_transform: InputTransform | None,
        options: ModelOptions,
        seed: int | None,
    ) -> None:
        super().__init__()
        self._observed, self._options = observed, options
        self._updates: tuple[Update, ...] = ()
        self._cache: list[Aggregate] | None = None
        self._num_outputs = observed.Y.shape[-1]
        # Transforms learn their statistics from a call in training mode.
        X = observed.X
        if input_transform is not None:
            self.input_transform = input_transform.to(X)
            with torch.no_grad():
                X = input_transform(X)
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform
            outcome_transform.train()(observed.Y, observed.Yvar, X=X)
        if seed is None:  # Repeatable under `torch.manual_seed`, without drawing from its stream.
            seed = derive_seed(torch.initial_seed(), X.shape[-2])
        self._seed, self._dim = seed, self._training_inputs(observed.X[..., :1, :]).shape[-1]
        self._known: list[Learned] | None = None
        self._reset_likelihood()

    @property
    def _learned(self) -> list[Learned]:
        """What the last fit or load gave; before that, starting values, made on first use."""
        if self._known is None:
            with outside_inference_mode():
                tasks = (Task(self._options, *column, self._seed) for column in self._columns())
                self._known = [unfitted(task) for task in tasks]
        return self._known

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (join_rows([self._observed.X, *(update.X for update in self._updates)], -2),)

    @property
    def train_targets(self) -> Tensor:
        Y = join_rows([self._transformed().Y, *(update.Y for update in self._updates)], -2)
        return Y.squeeze(-1) if self._num_outputs == 1 else Y.mT

    @property
    def batch_shape(self) -> Size:
        shapes = [tensor.shape[:-2] for update in self._updates for tensor in update[:3]]
        return torch.broadcast_shapes(self._data_batch, *shapes) if shapes else self._data_batch

    @property
    def _data_batch(self) -> Size:
        return self._observed.X.shape[:-2]

    def _set_transformed_inputs(self) -> None:
        """`train_inputs` stays as given; the aggregates hold the transformed copy."""

    def set_train_data(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "The data cannot be replaced. Use `condition_on_observations`, or build a new model "
            "and call `fit(warm_start=model)`."
        )

    def _require_unbatched(self, what: str, alternative: str) -> None:
        if self.batch_shape:
            raise UnsupportedError(f"{what} needs a model without batch dimensions; {alternative}.")

    def _training_inputs(self, X: Tensor) -> Tensor:
        if not hasattr(self, "input_transform"):
            return X
        return self.input_transform.eval().preprocess_transform(X)

    @torch.no_grad()
    def _transformed(self) -> Observed:
        X, Y, Yvar = self._observed
        X = self._training_inputs(X)
        if hasattr(self, "outcome_transform"):
            Y, Yvar = self.outcome_transform.eval()(Y, Yvar, X=X)
        return Observed(X, Y, Yvar)

    def _columns(self) -> Iterator[Observed]:
        """The transformed data of each output and batch."""
        X, Y, Yvar = self._transformed()
        X, Y = X.reshape(-1, *X.shape[-2:]), Y.reshape(-1, *Y.shape[-2:])
        Yvar = None if Yvar is None else Yvar.reshape(Y.shape)
        for output in range(self._num_outputs):
            for batch in range(len(X)):
                noise = None if Yvar is None else Yvar[batch, :, output]
                yield Observed(X[batch], Y[batch, :, output], noise)

    def _aggregates(self) -> list[Aggregate]:
        if self._cache is None:
            options = self._options
            with torch.inference_mode(False):
                aggregates = [
                    Aggregate(options, learned, Data.of(*column, learned.scaling, options.mean))
                    for learned, column in zip(self._learned, self._columns(), strict=True)
                ]
                for update in self._updates:
                    aggregates = self._updated(aggregates, update)
            self._cache = aggregates
        return self._cache

    def _updated(self, aggregates: list[Aggregate], update: Update) -> list[Aggregate]:
        tensors = (self._training_inputs(update.X), update.Y, update.noise)
        updated = []
        for index, aggregate in enumerate(aggregates):
            output, batch = divmod(index, self._data_batch.numel())
            X, Y, noise = (batch_slice(each, self._data_batch, batch, 2) for each in tensors)
            updated.append(
                aggregate.conditioned(X, Y[..., output], noise[..., output], update.as_data)
            )
        return updated

    def _typical_noise(self) -> Tensor:
        """`batch_shape x 1 x outputs`: the mean given noise, or else the inferred one."""
        noise = self.likelihood.noise.detach().mean(-1, keepdim=True)
        return noise.unsqueeze(-1) if self._num_outputs == 1 else noise.mT

    def _inferred_noise(self) -> list[Tensor]:
        if self._known is None:
            return [INITIAL_NUGGET * Scaling.of(X, Y).y_std ** 2 for X, Y, _ in self._columns()]
        return [learned.noise_variance for learned in self._known]

    def _reset_likelihood(self) -> None:
        """Put the noise where BoTorch looks for it."""
        Yvar = None if self._observed.Yvar is None else self._transformed().Yvar
        if Yvar is not None:
            noise = Yvar.mT
        else:
            nuggets = torch.stack(self._inferred_noise())
            noise = nuggets.view(self._num_outputs, *self._data_batch, 1).movedim(0, -2)
        noise = noise.squeeze(-2) if self._num_outputs == 1 else noise
        if Yvar is not None:
            self.likelihood = fixed_noise_likelihood(noise)
            return
        if not hasattr(self, "likelihood") or self.likelihood.noise.shape != noise.shape:
            untransformed = GreaterThan(0.0, transform=None)
            self.likelihood = GaussianLikelihood(None, untransformed, noise.shape[:-1]).to(noise)
        self.likelihood.raw_noise.data = noise.clone()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        X, Y, Yvar = self._observed
        moved = fn(X)
        if (moved.dtype, moved.device) != (X.dtype, X.device):
            self._observed = Observed(moved, fn(Y), None if Yvar is None else fn(Yvar))
            self._updates = tuple(
                Update(fn(u.X), fn(u.Y), fn(u.noise), u.as_data) for u in self._updates
            )
            self._known = self._known and [learned.converted(fn) for learned in self._known]
            self._cache = None
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        device = self._observed.X.device
        for i, learned in enumerate(self._learned):
            for key, tensor in learned.to_tensors().items():
                destination[f"{prefix}states.{i}.{key}"] = tensor.clone()
        destination[prefix + "format_version"] = torch.tensor(FORMAT_VERSION, device=device)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = {key[len(prefix) :]: t for key, t in state_dict.items() if key.startswith(prefix)}
        self._known, self._cache = self._read_states(own), None
        ours = (prefix + "states.", prefix + "format_version")
        rest = {key: tensor for key, tensor in state_dict.items() if not key.startswith(ours)}
        super()._load_from_state_dict(rest, prefix, *args)

    def _read_states(self, saved: Mapping[str, Tensor]) -> list[Learned]:
        if "format_version" not in saved:
            raise ValueError("`state_dict` has no format version; pass one saved by this class.")
        if (version := int(saved["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"`state_dict` has format {version}, and this botorch_mambo reads up to "
                f"{FORMAT_VERSION}; upgrade the package."
            )
        grouped: dict[int, dict[str, Tensor]] = {}
        for key, tensor in saved.items():
            if key.startswith("states."):
                _, index, name = key.split(".", 2)
                grouped.setdefault(int(index), {})[name] = like(self._observed.X)(tensor)
        try:
            states = [Learned.from_tensors(grouped[i]) for i in range(len(grouped))]
        except KeyError as missing:
            raise ValueError(f"`state_dict` lacks the entry {missing}; pass it whole.") from None
        self._check_compatible("state_dict", states)
        return states

    def _check_compatible(self, name: str, states: list[Learned]) -> None:
        columns = self._num_outputs * self._data_batch.numel()
        if [len(learned.scaling.centre) for learned in states] != [self._dim] * columns:
            raise ValueError(
                f"`{name}` comes from a model with other numbers of inputs, outputs or batches; "
                "fit this model afresh."
            )

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load what a fit learned. The rows may differ, and the seed is replaced.

        The transforms are always kept, as the learned values make no sense without them.
        """
        if assign and torch.is_tensor(template := state_dict.get("states.0.weights")):
            self.to(template)
        result = torch.nn.Module.load_state_dict(self, state_dict, strict=strict)
        self._reset_likelihood()
        return result
