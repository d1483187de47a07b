"""Seeded draws that leave the global streams alone and are the same on every device."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor


def derive_seed(*keys: int) -> int:
    """A 32-bit seed that is independent for every tuple of keys."""
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


def make_generator(*keys: int) -> Generator:
    return Generator().manual_seed(derive_seed(*keys))


def normal(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, device="cpu", dtype=torch.double).to(like)


def uniform(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, device="cpu", dtype=torch.double).to(like)


def permutation(generator: Generator, like: Tensor, n: int) -> Tensor:
    return torch.randperm(n, generator=generator, device="cpu").to(like.device)


def between(generator: Generator, low: int, high: int) -> int:
    return int(torch.randint(low, high + 1, (), generator=generator, device="cpu"))


@contextmanager
def seeded_globally(generator: Generator, device: torch.device) -> Iterator[None]:
    """Seed torch's global streams for code that takes no generator, then put them back."""
    seed, gpus = between(generator, 0, 2**31), [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
