"""The model's pickled state, which names no private class, so that the code is free to move."""

import copy
from typing import Any, Self

import torch

from botorch_mambo import _old_pickles
from botorch_mambo._autograd import make_ordinary, ordinary, outside_inference_mode
from botorch_mambo.models._botorch import saving
from botorch_mambo.models._botorch.columns import Observed, Update
from botorch_mambo.models._botorch.module import finish_loading
from botorch_mambo.models._botorch.noise import use_default_constraint
from botorch_mambo.models._botorch.trainable import PARAMETERS, TrainableModule
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._roles import Roles

PICKLE_VERSION = 2  # It adds the roles of the columns, and which parameters are frozen.
# Stored under other keys, or worked out again. All else is kept as torch has it.
_OWN = {
    *("_observed", "_updates", "_noise_is_transformed", "_num_outputs", "_dim", "_options"),
    *("_seed", "_known", "_cache", "_objectives", "_load_state_dict_post_hooks"),
    *("_seen_modules", "_seen_noise", "_shown_noise", "_seen_parameters", "_frozen_names"),
}


class PicklableModule(TrainableModule):
    """Copies take every attribute as it is, caches included."""

    def __copy__(self) -> Self:
        model = type(self).__new__(type(self))
        model.__dict__.update(vars(self))
        return model

    @outside_inference_mode()
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        model = memo[id(self)] = type(self).__new__(type(self))
        model.__dict__.update(copy.deepcopy(vars(self), memo))
        for child in model.children():  # A container may have copied them in inference mode.
            make_ordinary(child)
        return model

    def __getstate__(self) -> dict[str, Any]:
        self._notice_changes()
        module = {name: value for name, value in super().__getstate__().items() if name not in _OWN}
        module["_modules"] = {k: child for k, child in self._modules.items() if k != PARAMETERS}
        hooks = self._load_state_dict_post_hooks.values()
        return {
            "version": PICKLE_VERSION,
            "data": tuple(self._observed),
            "noise_is_transformed": self._noise_is_transformed,
            "updates": [(*(each.detach() for each in u[:3]), u.as_data) for u in self._updates],
            "options": vars(self._options) | {"roles": tuple(self._options.roles)},
            "seed": self._seed,
            "learned": self._known and saving.to_entries(self._known),
            "module": module,
            "frozen": self._frozen_parameters(),
            "hooks": [each for each in hooks if each is not finish_loading],
        }

    @outside_inference_mode()
    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = _old_pickles.model_state(state)
        _old_pickles.check_version("model", state["version"], PICKLE_VERSION)
        super().__setstate__(state["module"])  # It makes an empty table of hooks.
        for hook in (finish_loading, *state["hooks"]):
            self.register_load_state_dict_post_hook(hook)
        if state.get("has_old_default_likelihood"):
            use_default_constraint(self.likelihood)
        for child in self.children():
            make_ordinary(child)
        self._observed = Observed(*map(_ordinary, state["data"]))
        self._updates = tuple(Update(*map(_ordinary, each)) for each in state["updates"])
        self._noise_is_transformed, self._seed = state["noise_is_transformed"], state["seed"]
        self._num_outputs, self._dim = self._observed.Y.shape[-1], self._one_input().shape[-1]
        roles = Roles(*state["options"].get("roles", ()))
        self._options, self._cache = ModelOptions(**state["options"] | {"roles": roles}), None
        entries, X = state["learned"], self._observed.X
        self._known = entries and saving.from_entries(entries, X, self._num_outputs)
        self._take_modules()
        self._match_noise()
        if state.get("noise_was_set"):
            self._take_noise()
        self._show_noise(keep_frozen=True)
        self._frozen_names = tuple(state.get("frozen", ()))


def _ordinary(value: Any) -> Any:
    return ordinary(value) if torch.is_tensor(value) else value
