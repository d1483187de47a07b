"""The best point for inputs that are given anew at each ask."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_mambo.acquisition._strategies.protocol import Ask, Strategy


@dataclass
class ContextSearch(Strategy):
    """The optimum moves with each ask. A region cannot follow it, but the aggregate can."""

    def weight(self, ask: Ask) -> float:
        return torch.inf if ask.domain.is_context(ask.dataset.X) else 0.0

    def propose(self, q: int, ask: Ask) -> Tensor:
        # A value that is out of reach under these inputs would make every point look hopeless.
        maximiser = ask.maximiser()
        best, mean = maximiser.best_mean(ask.domain, ask.generator)
        maximiser = replace(maximiser, leaders=best[None], best_f=mean)
        return ask.distinct(maximiser.propose(q, ask.domain, ask.pending, ask.generator).double())
