"""The family `tables`: 6 to 9 settings of a model, each from a short list, in 100 calls.

In each model's table of settings, a list is ordered and a tuple is not.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from benchmarks.testbed.case import Case, simulated, whole
from benchmarks.testbed.learning import Data, squared_error

_PERCEPTRON = {
    "rate": [5e-4, 1e-3, 5e-3, 1e-2, 5e-2, 1e-1],
    "batch": [4, 8, 16, 32],
    "schedule": ("constant", "cosine"),
    "first_units": [2, 4, 8, 16, 32, 48],
    "second_units": [2, 4, 8, 16, 32, 48],
    "first_activation": ("relu", "tanh"),
    "second_activation": ("relu", "tanh"),
    "first_dropout": [0.0, 0.3, 0.6],
    "second_dropout": [0.0, 0.3, 0.6],
}
_KERNEL_MACHINE = {
    "distance": ("euclidean", "cityblock", "cosine", "chebyshev"),
    "shape": ("gaussian", "exponential", "rational"),
    "lengthscale": [0.1, 0.2, 0.5, 1, 2, 5, 10, 30],
    "ridge": [1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1, 10],
    "features": [0.05, 0.1, 0.2, 0.4, 0.7, 1.0],
    "transform": ("none", "tanh", "sign", "weighted"),
}
_TREE = {
    "criterion": ("gini", "entropy"),
    "splitter": ("best", "random"),
    "max_depth": [1, 2, 3, 5, 8, 13],
    "min_samples_leaf": [1, 2, 4, 8, 16, 32],
    "max_features": [0.05, 0.1, 0.25, 0.5, 1.0],
    "ccp_alpha": [0.0, 0.003, 0.01, 0.03, 0.1],
    "class_weight": (None, "balanced"),
}
_STEPS = 25


def _perceptron(data: Data, stream: int, **settings: Any) -> float:
    """The squared error of a network with two hidden layers, trained by Adam on a fixed split."""
    (X, Y, test_X, test_Y), rng = data.split(0), np.random.default_rng(stream)
    layers = "first", "second"
    sizes = [X.shape[1], *(settings[f"{layer}_units"] for layer in layers), Y.shape[1]]
    W = [rng.normal(size=(a, b)) / a**0.5 for a, b in zip(sizes, sizes[1:], strict=False)]

    def forward(inputs: np.ndarray, is_training: bool) -> tuple[list, list]:
        outputs, slopes = [inputs], []
        for layer, weights in zip(layers, W, strict=False):
            z, dropout = outputs[-1] @ weights, settings[f"{layer}_dropout"] * is_training
            kept = (rng.random(z.shape) >= dropout) / (1 - dropout)
            is_relu = settings[f"{layer}_activation"] == "relu"
            hidden = z.clip(0) if is_relu else np.tanh(z)
            outputs.append(hidden * kept)
            slopes.append((z > 0 if is_relu else 1 - hidden**2) * kept)
        return outputs, slopes

    means, squares = [0.0] * 3, [0.0] * 3
    for step in range(1, _STEPS + 1):
        rows = rng.integers(len(X), size=settings["batch"])
        outputs, slopes = forward(X[rows], True)
        errors = [outputs[2] @ W[2] + Y.mean(0) - Y[rows]]
        for i in (2, 1):
            errors.insert(0, errors[0] @ W[i].T * slopes[i - 1])
        rate = settings["rate"] * (1 - 0.99**step) ** 0.5 / (1 - 0.8**step)
        if settings["schedule"] == "cosine":
            rate *= (1 + np.cos(np.pi * step / _STEPS)) / 2
        for i in range(3):
            gradient = outputs[i].T @ errors[i]
            means[i] = 0.8 * means[i] + 0.2 * gradient
            squares[i] = 0.99 * squares[i] + 0.01 * gradient**2
            W[i] -= rate * means[i] / (squares[i] ** 0.5 + 1e-8)
    return float(np.mean((forward(test_X, False)[0][2] @ W[2] + Y.mean(0) - test_Y) ** 2))


def _kernel_machine(data: Data, stream: int, **settings: Any) -> float:
    """The squared error of kernel ridge regression on the features most related to the labels."""
    X, Y, test_X, test_Y = data.split(stream)
    scores = np.linalg.norm(X.T @ (Y - Y.mean(0)), axis=1)
    kept = scores.argsort()[-max(2, round(settings["features"] * len(scores))) :]
    Z = np.vstack([X, test_X])[:, kept]
    transformed = {"tanh": np.tanh(Z), "sign": np.sign(Z), "weighted": Z * scores[kept]}
    Z = transformed.get(settings["transform"], Z)
    distances = np.nan_to_num(cdist(Z, Z[: len(X)], settings["distance"]))
    r = distances / (distances.mean() * settings["lengthscale"] + 1e-12)
    if settings["shape"] == "rational":
        K = 1 / (1 + r**2)
    else:
        K = np.exp(-(r**2) if settings["shape"] == "gaussian" else -r)
    error = squared_error(K[: len(X)] + settings["ridge"] * np.eye(len(X)), K[len(X) :], Y, test_Y)
    return min(error, 1.0)  # Some of these kernels are indefinite, and their error has no bound.


def _tree(data: Data, stream: int, **settings: Any) -> float:
    """The Brier score of a decision tree."""
    from sklearn.tree import DecisionTreeClassifier

    X, Y, test_X, test_Y = data.split(stream)
    tree = DecisionTreeClassifier(random_state=stream, **settings).fit(X, Y.argmax(1))
    chances = np.zeros_like(test_Y)
    chances[:, tree.classes_] = tree.predict_proba(test_X)
    return float(np.mean((chances - test_Y) ** 2))


def tables(number: int, rng: Generator) -> Case:
    models = (_perceptron, _PERCEPTRON), (_kernel_machine, _KERNEL_MACHINE), (_tree, _TREE)
    (loss, table), data = models[number % 3], Data.drawn(rng)
    levels = [len(values) for values in table.values()]
    unordered = [i for i, values in enumerate(table.values()) if isinstance(values, tuple)]

    def draw(x: np.ndarray, stream: int) -> float:
        places = zip(table.items(), whole(x, levels), strict=True)
        return loss(data, stream, **{name: values[i] for (name, values), i in places})

    kind = f"{loss.__name__[1:].replace('_', ' ')} on {data.name}"
    return simulated(kind, len(table), 100, draw, 60, levels=levels, unordered=unordered)
