"""The model's data and transforms, cut into columns: one for each output and batch."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.models import GP
from torch import Size, Tensor

from botorch_mambo.models._botorch.batches import Place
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


class ColumnsModule(GP, BatchedMultiOutputGPyTorchModel):
    """Shows the data in `SingleTaskGP`'s shapes. Lists of columns go by output, then by batch."""

    # As in BoTorch, a transform that was not given is absent.
    input_transform: InputTransform
    outcome_transform: OutcomeTransform

    def __init__(self, observed: Observed) -> None:
        super().__init__()
        self._observed = observed
        self._noise_is_transformed = False  # As it is when it comes from a likelihood.
        self._updates: tuple[Update, ...] = ()
        self._num_outputs = observed.Y.shape[-1]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        X = join_rows([self._observed.X, *(update.X for update in self._updates)], -2)
        if self._num_outputs > 1:
            X = X.unsqueeze(-3)
        return (X.expand(*self._aug_batch_shape, -1, -1),)

    @property
    def train_targets(self) -> Tensor:
        Y = join_rows([self._transformed().Y, *(update.Y for update in self._updates)], -2)
        return self._outputs_as_batch(Y).expand(*self._aug_batch_shape, -1)

    @property
    def batch_shape(self) -> Size:
        shapes = [tensor.shape[:-2] for update in self._updates for tensor in update[:3]]
        return torch.broadcast_shapes(self._data_batch, *shapes) if shapes else self._data_batch

    @property
    def _input_batch_shape(self) -> Size:  # type: ignore[override]
        return self.batch_shape

    @property
    def _aug_batch_shape(self) -> Size:  # type: ignore[override]
        return self._with_outputs(self.batch_shape)

    @property
    def _data_batch(self) -> Size:
        return self._observed.X.shape[:-2]

    @property
    def _column_shape(self) -> Size:
        return self._with_outputs(self._data_batch)

    def _with_outputs(self, batch: Size) -> Size:
        return Size([*batch, self._num_outputs]) if self._num_outputs > 1 else batch

    @property
    def _places(self) -> list[Place]:
        """Where each column lies in `_column_shape`."""
        batches = list(product(*map(range, self._data_batch)))
        if self._num_outputs == 1:
            return batches
        return [(*batch, output) for output in range(self._num_outputs) for batch in batches]

    def _outputs_as_batch(self, table: Tensor) -> Tensor:
        return table.squeeze(-1) if self._num_outputs == 1 else table.mT

    def _outputs_last(self, vectors: Tensor) -> Tensor:
        return vectors.unsqueeze(-1) if self._num_outputs == 1 else vectors.mT

    def _stacked(self, vectors: Sequence[Tensor]) -> Tensor:
        """A vector for each column, as one tensor with batch shape `_column_shape`."""
        stacked = torch.stack(list(vectors)).unflatten(0, (self._num_outputs, *self._data_batch))
        return stacked[0] if self._num_outputs == 1 else stacked.movedim(0, -2)

    def _set_transformed_inputs(self) -> None:
        """`train_inputs` stays as given; the aggregates hold the transformed copy."""

    def set_train_data(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "The data cannot be replaced. Use `condition_on_observations`, or build a new model "
            "and call `fit(warm_start=model)`."
        )

    def _absorb_updates(self) -> None:
        """Make the observations conditioned on into training rows."""
        if self.batch_shape != self._data_batch:
            raise UnsupportedError(
                "A batch of fantasies cannot be refitted or cross-validated; use the base model."
            )
        for update in self._updates:
            X, Y, Yvar = self._observed
            noise: Any = update.noise.expand_as(update.Y)
            new_Y = update.Y
            if hasattr(self, "outcome_transform"):
                untransform = partial(self.outcome_transform.untransform, X=update.X)
                if Yvar is None or self._noise_is_transformed:
                    new_Y = untransform(new_Y)[0]
                else:
                    new_Y, noise = untransform(new_Y, noise)
            if Yvar is not None:
                Yvar = join_rows([Yvar, noise.detach()], -2)
            X, Y = join_rows([X, update.X.detach()], -2), join_rows([Y, new_Y.detach()], -2)
            self._observed = Observed(X, Y, Yvar)
        self._updates = ()

    def _require_unbatched(self, what: str, alternative: str) -> None:
        if self.batch_shape:
            raise UnsupportedError(f"{what} needs a model without batch dimensions; {alternative}.")

    def _training_inputs(self, X: Tensor) -> Tensor:
        if not hasattr(self, "input_transform"):
            return X
        return self.input_transform.eval().preprocess_transform(X)

    @torch.no_grad()
    def _one_input(self) -> Tensor:
        """A transformed training point, `1 x d`."""
        return self._training_inputs(self._observed.X[..., :1, :]).flatten(0, -2)[:1]

    @torch.no_grad()
    def _transformed(self) -> Observed:
        X, Y, Yvar = self._observed
        X = self._training_inputs(X)
        if hasattr(self, "outcome_transform"):
            if self._noise_is_transformed:
                Y = self.outcome_transform.eval()(Y, X=X)[0]
            else:
                Y, Yvar = self.outcome_transform.eval()(Y, Yvar, X=X)
        return Observed(X, Y, Yvar)

    def _columns(self) -> Iterator[Observed]:
        """The transformed data of each column."""
        X, Y, Yvar = self._transformed()
        X, Y = X.reshape(-1, *X.shape[-2:]), Y.reshape(-1, *Y.shape[-2:])
        Yvar = None if Yvar is None else Yvar.reshape(Y.shape)
        for output in range(self._num_outputs):
            for batch in range(len(X)):
                noise = None if Yvar is None else Yvar[batch, :, output]
                yield Observed(X[batch], Y[batch, :, output], noise)
