"""An adapter that is fitted when it is first used."""

from collections.abc import Callable
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.torch import TorchAdapter


class DeferredAdapter(TorchAdapter):
    """Turns into what `fit` returns.

    Ax asks a strategy for its adapter at every save, only to note that there is one.
    """

    def __init__(self, fit: Callable[[], Adapter]) -> None:
        self._deferred_fit = fit

    def __getattribute__(self, name: str) -> Any:
        fitted = object.__getattribute__(self, "_deferred_fit")()
        self.__dict__, self.__class__ = fitted.__dict__, type(fitted)
        return getattr(self, name)
