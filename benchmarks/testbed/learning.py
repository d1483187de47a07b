"""The family `learning`: tuning small models on scikit-learn's data. A call has a random split."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from benchmarks.testbed.case import Case, pick, simulated

_STEPS, _BATCH = 30, 32


@dataclass
class Data:
    """Standardised features with some columns of noise, and one-hot labels."""

    name: str
    X: np.ndarray
    Y: np.ndarray

    @classmethod
    def drawn(cls, rng: Generator) -> "Data":
        from sklearn import datasets

        name = pick(rng, "digits", "breast_cancer", "wine", "diabetes")
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        if name == "diabetes":
            y = (y > np.median(y)).astype(int)
        X = (X - X.mean(0)) / (X.std(0) + 1e-9)
        X = np.hstack([X, rng.normal(size=(len(X), pick(rng, 0, 10, 40)))])
        return cls(name, X, np.eye(y.max() + 1)[y])

    def split(self, stream: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The features and labels for training, and then those for testing."""
        n = min(len(self.X) // 2, 120)
        order = np.random.default_rng(stream).permutation(len(self.X))
        train, test = order[:n], order[n : n + 200]
        return self.X[train], self.Y[train], self.X[test], self.Y[test]


def squared_error(K: np.ndarray, cross: np.ndarray, Y: np.ndarray, test_Y: np.ndarray) -> float:
    """The test error of kernel ridge regression, where `K` includes the ridge."""
    predicted = cross @ np.linalg.solve(K, Y - Y.mean(0)) + Y.mean(0)
    return float(np.mean((predicted - test_Y) ** 2))


def _penalties(data: Data, x: np.ndarray, stream: int) -> float:
    """Ridge regression with a penalty for each feature."""
    (X, Y, test_X, test_Y), prior = data.split(stream), 10 ** (1 - 5 * x)
    return squared_error((X * prior) @ X.T + np.eye(len(X)), (test_X * prior) @ X.T, Y, test_Y)


def _lengthscales(data: Data, x: np.ndarray, stream: int) -> float:
    """Kernel ridge regression with a ridge, and a lengthscale for each feature."""
    (X, Y, test_X, test_Y), scales = data.split(stream), 10 ** (-2.5 * x[1:])
    Z = X * scales

    def kernel(A: np.ndarray) -> np.ndarray:
        return np.exp(A @ Z.T - (A * A).sum(1)[:, None] / 2 - (Z * Z).sum(1) / 2)

    K = kernel(Z) + 10 ** (1 - 6 * x[0]) * np.eye(len(X))
    return squared_error(K, kernel(test_X * scales), Y, test_Y)


@np.errstate(all="ignore")
def _network(data: Data, x: np.ndarray, stream: int) -> float:
    """The test log loss of a network with one hidden layer, trained by SGD with momentum."""
    (X, Y, test_X, test_Y), rng = data.split(stream), np.random.default_rng(stream)
    units, rates, decays = int(4 * 12 ** x[0]), 10 ** (4 * x[1:3] - 3), 10 ** (5 * x[3:5] - 5)
    scales, momentum = 10 ** (3 * x[5:7] - 2.5), 1 - 0.01 ** x[7]
    input_noise, smoothing, slowing = x[8], 0.3 * x[9], x[10]
    shapes = (X.shape[1], units), (units, Y.shape[1])
    W = [scale * rng.normal(size=shape) for scale, shape in zip(scales, shapes, strict=True)]
    velocities = [0, 0]
    for step in range(_STEPS):
        rows = rng.integers(len(X), size=_BATCH)
        inputs = X[rows] + input_noise * rng.normal(size=(_BATCH, X.shape[1]))
        hidden = np.maximum(inputs @ W[0], 0)
        error = softmax(hidden @ W[1], 1) - Y[rows] * (1 - smoothing) - smoothing / Y.shape[1]
        error /= _BATCH
        for i, gradient in enumerate(
            [inputs.T @ (error @ W[1].T * (hidden > 0)), hidden.T @ error]
        ):
            velocities[i] = momentum * velocities[i] + gradient + decays[i] * W[i]
            W[i] = W[i] - rates[i] * (1 - slowing * step / _STEPS) * velocities[i]
    chances = np.nan_to_num((softmax(np.maximum(test_X @ W[0], 0) @ W[1], 1) * test_Y).sum(1))
    return float(-np.log(chances + 1e-4).mean())


def learning(number: int, rng: Generator) -> Case:
    data = Data.drawn(rng)
    d = data.X.shape[1]
    loss, dim = [(_penalties, d), (_lengthscales, d + 1), (_network, 11)][number % 3]
    kind, budget = f"{loss.__name__[1:]} on {data.name}", pick(rng, 100, 200, 400)
    return simulated(kind, dim, budget, lambda x, stream: loss(data, x, stream), 150)
