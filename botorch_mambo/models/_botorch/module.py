"""Keeps the learned values, the user's modules and the cached aggregates in step."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor
from torch.nn import Module

from botorch_mambo._autograd import make_ordinary, outside_inference_mode
from botorch_mambo._random import derive_seed
from botorch_mambo.models._botorch import noise as likelihoods
from botorch_mambo.models._botorch import saving
from botorch_mambo.models._botorch.batches import Place, frozen_at
from botorch_mambo.models._botorch.checks import check_module
from botorch_mambo.models._botorch.columns import ColumnsModule, Observed, Update
from botorch_mambo.models._botorch.posterior import batch_slice, noise_at
from botorch_mambo.models._botorch.snapshot import Snapshot
from botorch_mambo.models._duplicates import with_groups
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.steps import unfitted
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._prediction.aggregate import Aggregate
from botorch_mambo.models._roles import Roles
from botorch_mambo.models._scaling import Data, GivenMean, Scaling
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import INITIAL_NUGGET
from botorch_mambo.models._submodels.submodel import join_rows

_TRAINABLE = ("covar_module", "mean_module", "input_transform")


def finish_loading(model: "AggregateModule", incompatible_keys: Any) -> None:
    """A hook that runs once the transforms are loaded too, also inside a container."""
    model._finish_loading()  # noqa: SLF001


class AggregateModule(ColumnsModule):
    """Holds one `Learned` for each column, and caches their aggregates."""

    @outside_inference_mode()
    def __init__(
        self,
        observed: Observed,
        modules: dict[str, Any],
        options: ModelOptions,
        seed: int | None,
        named_columns: tuple[Any, Any, Any],
    ) -> None:
        """`named_columns` holds the user's `cat_dims`, `task_feature` and `data_fidelities`."""
        super().__init__(observed)
        self._options = options
        self._known: list[Learned] | None = None
        self._cache: list[Aggregate] | None = None
        for name, module in modules.items():
            if module is not None:
                if not isinstance(module, Module):
                    raise TypeError(f"`{name}` must be an instance of a torch module, or `None`.")
                make_ordinary(module)
                setattr(self, name, module)
        # Transforms learn their statistics from a call in training mode.
        X = observed.X
        with torch.no_grad():
            if hasattr(self, "input_transform"):
                X = self.input_transform.to(X)(X)
            if hasattr(self, "outcome_transform"):
                self.outcome_transform.train()(observed.Y, observed.Yvar, X=X)
        # Repeatable under `torch.manual_seed`, without drawing from its stream.
        self._seed = derive_seed(torch.initial_seed(), X.shape[-2]) if seed is None else seed
        self._dim = self._one_input().shape[-1]
        self._take_roles(Roles.read(self._dim, *named_columns))
        self._take_modules()
        if hasattr(self, "likelihood"):
            self._take_noise()
        else:
            self.likelihood = self._default_likelihood()
        self._remember()
        self.register_load_state_dict_post_hook(finish_loading)

    def _take_roles(self, roles: Roles) -> None:
        """The codes must be whole numbers, either as given or after the input transform."""
        self._options = replace(self._options, roles=roles)
        if self._takes_whole_codes:
            self._observed = self._observed._replace(X=roles.with_rounded_codes(self._observed.X))
        elif roles.coded and not roles.has_whole_codes(transformed := self._transformed().X):
            same_columns = self._observed.X.shape[-1] == self._dim
            roles.check_codes("train_X", self._observed.X if same_columns else transformed)

    @property
    def _takes_whole_codes(self) -> bool:
        """Whether X holds codes as it is given. If not, any codes come from the input transform."""
        roles, X = self._options.roles, self._observed.X
        return bool(roles.coded) and X.shape[-1] == self._dim and roles.has_whole_codes(X)

    def _default_likelihood(self) -> Any:
        if self._observed.Yvar is not None:
            return likelihoods.fixed_noise_likelihood(self._known_noise())
        spreads = [Scaling.of(X, Y).y_std[None] for X, Y, _ in self._columns()]
        return likelihoods.inferred_noise_likelihood(INITIAL_NUGGET * self._stacked(spreads) ** 2)

    @property
    def _learned(self) -> list[Learned]:
        """What the last fit or load gave; before that, starting values, made on first use."""
        self._notice_changes()
        if self._known is None:
            with outside_inference_mode(), torch.no_grad():
                pairs = zip(self._places, self._columns(), strict=True)
                self._known = [self._unfitted(place, column) for place, column in pairs]
                if self._observed.Yvar is None:
                    self._impose_noise(self.likelihood.noise)
        return self._known

    def _unfitted(self, place: Place, column: Observed) -> Learned:
        def kernel(held: Tensor | None) -> tuple[Any, Tensor]:
            return self._frozen("covar_module", place), column.Y.new_zeros(())

        return unfitted(Task(self._options_at(place), *column, self._seed, NoiseRule(), kernel))

    def _frozen(self, name: str, place: Place) -> Any:
        return frozen_at(getattr(self, name), place, self._one_input())

    def _options_at(self, place: Place) -> ModelOptions:
        if "mean_module" not in self._modules:
            return self._options
        return replace(self._options, mean=GivenMean(self._frozen("mean_module", place)))

    def _aggregates(self) -> list[Aggregate]:
        self._notice_changes()
        if self._cache is None:
            with outside_inference_mode():
                each = zip(self._places, self._learned, self._columns(), strict=True)
                aggregates = [self._aggregate(*arguments) for arguments in each]
                for update in self._updates:
                    aggregates = self._updated(aggregates, update)
            self._cache = aggregates
        return self._cache

    def _aggregate(self, place: Place, learned: Learned, column: Observed) -> Aggregate:
        options, (first, *others) = self._options_at(place), learned.hyperparameters
        if isinstance(first, GivenKernel):
            first = first.attached(self._frozen("covar_module", place), learned.scaling)
            learned = replace(learned, hyperparameters=(first, *others))
        if column.Yvar is None and learned.noise_surface is not None:
            column = column._replace(Yvar=learned.noise_surface(column.X))
        data = Data.of(*column, learned.scaling, options.mean, options.has_given_kernel)
        return Aggregate(options, learned, with_groups(data) if learned.has_duplicates else data)

    def _updated(self, aggregates: list[Aggregate], update: Update) -> list[Aggregate]:
        X = self._training_inputs(update.X)
        # The cache must not keep a graph to the parameters of a transform.
        tensors = (X if update.X.requires_grad else X.detach(), update.Y, update.noise)
        updated = []
        for index, aggregate in enumerate(aggregates):
            output, batch = divmod(index, self._data_batch.numel())
            X, Y, noise = (batch_slice(each, self._data_batch, batch, 2) for each in tensors)
            updated.append(
                aggregate.conditioned(X, Y[..., output], noise[..., output], update.as_data)
            )
        return updated

    # Changes made by hand

    def _watched_modules(self) -> tuple[list[Any], list[Tensor]]:
        modules = [self._modules.get(name) for name in _TRAINABLE]
        return modules, [p for each in modules if each is not None for p in each.parameters()]

    def _watched_noise(self) -> tuple[list[Any], list[Tensor]]:
        likelihood: Any = self._modules["likelihood"]
        owner = getattr(likelihood, "noise_covar", None)
        if likelihoods.is_fixed(likelihood):
            return [owner], [likelihood.noise_covar.noise]
        return [owner, getattr(owner, "raw_noise_constraint", None)], [*likelihood.parameters()]

    def _remember(self) -> None:
        self._seen_modules = Snapshot(*self._watched_modules())
        self._seen_noise = Snapshot(*self._watched_noise())
        self._shown_noise = self.likelihood.noise.detach().clone()

    def _notice_changes(self) -> None:
        """Take up what the user has set or replaced in the modules since they were last seen."""
        objects, values = self._watched_noise()
        same_modules = self._seen_modules.matches(*self._watched_modules())
        same_noise = self._seen_noise.matches(objects, values)
        if same_modules and same_noise:
            return
        with outside_inference_mode(), torch.no_grad():
            if not same_modules:
                self._take_modules()
            if self._seen_noise.has_values(values) and not same_noise:
                # A new constraint reads the old raw value as another noise.
                self._show_inferred_noise(self._shown_noise)
            elif not same_noise:
                self._take_noise()
            self._cache = None
            self._remember()

    def _take_modules(self) -> None:
        for name in ("covar_module", "mean_module"):
            if (module := self._modules.get(name)) is not None:
                X = self._one_input()
                make_ordinary(module)
                check_module(name, module.to(X), X, self._column_shape)
        if "mean_module" in self._modules and self._options.mean != "constant":
            raise ValueError("`mean_module` takes the place of `mean`; pass one of them.")
        has_kernel = self._modules.get("covar_module") is not None
        if has_kernel != self._options.has_given_kernel:
            self._options, self._known = replace(self._options, has_given_kernel=has_kernel), None

    # The noise

    def _take_noise(self) -> None:
        """Use the noise that the likelihood holds."""
        X, Y, _ = self._observed
        if self._updates and likelihoods.is_fixed(self.likelihood):
            raise UnsupportedError("Set a known noise on the base model, before conditioning.")
        make_ordinary(self.likelihood)
        likelihoods.check_likelihood(self.likelihood.to(X), self._column_shape, X.shape[-2])
        noise = self.likelihood.noise.detach()
        if likelihoods.is_fixed(self.likelihood):
            Yvar = self._outputs_last(noise.expand(*self._column_shape, X.shape[-2])).clone()
            self._observed, self._noise_is_transformed = Observed(X, Y, Yvar), True
            self._match_noise()
            self._show_noise()
        else:
            self._observed = Observed(X, Y, None)
            self._impose_noise(noise)

    def _impose_noise(self, noise: Tensor) -> None:
        if self._known:
            noise = noise.detach().expand(*self._column_shape, 1)
            pairs = zip(self._known, self._places, strict=True)
            self._known = [learned.with_noise(noise[place][0]) for learned, place in pairs]
            self._cache = None

    def _match_noise(self) -> None:
        """Suit values that were learned with known noise to inferred noise, or the reverse."""
        if self._known:
            means = [None if Yvar is None else Yvar.mean() for _, _, Yvar in self._columns()]
            self._known = list(map(Learned.for_known_noise, self._known, means))

    def _known_noise(self) -> Tensor:
        parts: list[Any] = [self._transformed().Yvar, *(each.noise for each in self._updates)]
        return self._outputs_as_batch(join_rows(parts, -2).detach())

    def _show_noise(self, keep_frozen: bool = False) -> None:
        """Put the noise where BoTorch looks for it."""
        if self._observed.Yvar is not None:
            self.likelihood.noise_covar.noise = self._known_noise()
        elif self._known and (self.likelihood.raw_noise.requires_grad or not keep_frozen):
            noise = self._stacked([learned.noise_variance[None] for learned in self._known])
            self._show_inferred_noise(noise)
        self._remember()

    def _show_inferred_noise(self, noise: Tensor) -> None:
        allowed = likelihoods.within_bounds(self.likelihood, noise)
        if not torch.allclose(allowed, noise, rtol=0.01, atol=0):
            self._impose_noise(allowed)
        likelihoods.write_noise(self.likelihood, allowed)

    def _typical_noise(self) -> Tensor:
        """`batch_shape x 1 x outputs`: the mean given noise, or else the inferred one."""
        noise = self.likelihood.noise.detach().mean(-1, keepdim=True)
        shape = torch.broadcast_shapes(noise.shape, (*self._column_shape, 1))
        return self._outputs_last(noise.expand(shape))

    def _noise_at(self, X: Tensor) -> Tensor:
        """Of new values at transformed points. It broadcasts to `batch_shape x q x outputs`."""
        surfaces = [aggregate.noise_surface for aggregate in self._aggregates()]
        return noise_at(X, surfaces, self._typical_noise(), self._data_batch)

    # Moving and saving

    @outside_inference_mode()
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._notice_changes()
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
            self._remember()
        return self

    def _check_compatible(self, name: str, columns: list[Learned]) -> None:
        saving.check_compatible(name, columns, len(self._places), self._dim, self._options.roles)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for key, tensor in saving.to_entries(self._learned).items():
            destination[prefix + key] = tensor

    @outside_inference_mode()
    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._notice_changes()
        own = {key[len(prefix) :]: t for key, t in state_dict.items() if key.startswith(prefix)}
        columns = saving.from_entries(own, self._observed.X, self._num_outputs)
        self._check_compatible("state_dict", columns)
        if columns[0].has_given_kernel != self._options.has_given_kernel:
            raise ValueError(
                "Only one of `state_dict` and this model has a `covar_module`; build the model "
                "as the saved one was built."
            )
        self._known, self._cache = columns, None
        # The noise follows from the learned values, so the likelihoods need not be of one kind.
        for key in own:
            if key.startswith((*saving.OWN_ENTRIES, "likelihood.")):
                del state_dict[prefix + key]
        state_dict.update(self.likelihood.state_dict(prefix=prefix + "likelihood."))
        super()._load_from_state_dict(state_dict, prefix, *args)

    @outside_inference_mode()
    def _finish_loading(self) -> None:
        self._match_noise()
        self._show_noise()

    @outside_inference_mode()
    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load what a fit learned. The rows and the kind of noise may differ; the seed is replaced.

        The transforms are always kept, as the learned values make no sense without them.

        Args:
            state_dict: From a model with the same inputs and outputs. Its entries may have been
                expanded or stacked to this model's batch shape.
            strict: Whether the keys of the transforms and the given modules must match.
            keep_transforms: Not used.
            assign: Whether to take the dtype and device of `state_dict`.

        Returns:
            The missing and the unexpected keys.

        Raises:
            ValueError: If `state_dict` is incomplete, of a later format, or of another shape.
        """
        if assign and torch.is_tensor(template := state_dict.get("states.0.weights")):
            self.to(template)
        return Module.load_state_dict(self, state_dict, strict=strict)
