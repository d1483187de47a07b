"""The paper's search stage: every point maximises the aggregate's acquisition function."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_mambo.acquisition._strategies.protocol import Ask, Strategy


@dataclass
class PaperStage(Strategy):
    def weight(self, ask: Ask) -> float:
        return 1.0

    def propose(self, q: int, ask: Ask) -> Tensor:
        # So that seeded runs repeat across versions, pins are applied only after the climb.
        domain = replace(ask.domain, pinned=torch.zeros_like(ask.domain.pinned))
        return ask.maximiser().propose(q, domain, ask.pending, ask.generator)
