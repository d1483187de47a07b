"""A submodel's hyperparameters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_mambo.models._embeddings import Additive, Embedding

INITIAL_NUGGET = 0.05


def noise_floor(variance: Tensor) -> Tensor:
    """The least noise at which a kernel matrix still factorises in this precision."""
    return (1 + variance) * (1e-10 if variance.dtype == torch.double else 3e-5)


@dataclass(frozen=True)
class Hyperparameters:
    """A nugget of zero stays zero: that submodel trusts the given noise alone."""

    embedding: Embedding
    kernel: str
    variance: Tensor
    nugget: Tensor
    log_likelihood: float = 0.0

    @classmethod
    def initial(cls, embedding: Embedding, kernel: str, learn_nugget: bool) -> "Hyperparameters":
        variance = embedding.theta.new_tensor(typical_variance(embedding))
        return cls(embedding, kernel, variance, variance.new_tensor(INITIAL_NUGGET * learn_nugget))

    def noise(self, given: Tensor) -> Tensor:
        return (given + self.nugget).clamp_min(noise_floor(self.variance))

    @property
    def name(self) -> str:
        return self.embedding.name

    @property
    def parameter_count(self) -> int:
        return self.embedding.parameter_count + 1 + bool(self.nugget > 0)

    @property
    def evidence(self) -> float:
        return self.log_likelihood - self.embedding.complexity()

    @property
    def log_posterior(self) -> float:
        return self.log_likelihood - float(self.embedding.penalty(self.embedding.theta))


def typical_variance(embedding: Embedding) -> float:
    # A large variance with long lengthscales is what makes the kernel nearly additive.
    return 10.0 if isinstance(embedding, Additive) else 1.0
