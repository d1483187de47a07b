"""Three small models that train on scikit-learn's data sets, with conditional parameters.

Each is a generator. It asks an Optuna trial for its parameters, and yields the validation loss
after each epoch. Training has a fixed seed, so every study tunes the same function.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from optuna.trial import BaseTrial
from scipy.special import log_softmax
from sklearn.datasets import load_digits
from sklearn.tree import DecisionTreeRegressor

_TRAINING_ROWS = 400


@cache
def _digits() -> tuple[np.ndarray, ...]:
    """The training images and labels, then those for validation."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))[: 2 * _TRAINING_ROWS]
    images, labels = (images[order] / 16).astype(np.float32), labels[order]
    return *(each[:_TRAINING_ROWS] for each in (images, labels)), *(
        each[_TRAINING_ROWS:] for each in (images, labels)
    )


def _log_loss(scores: np.ndarray, labels: np.ndarray) -> float:
    return float(-log_softmax(scores, 1)[np.arange(len(labels)), labels].mean())


def _residuals(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The gradient of each row's log loss with respect to its scores."""
    odds = np.exp(scores - scores.max(1, keepdims=True))
    odds /= odds.sum(1, keepdims=True)
    odds[np.arange(len(labels)), labels] -= 1
    return odds


def _optimiser(trial: BaseTrial, weights: list[np.ndarray]) -> Callable[[list[np.ndarray]], None]:
    """Adam, or SGD with momentum, as a function that takes one step on the gradients."""
    is_adam = trial.suggest_categorical("optimiser", ["adam", "sgd"]) == "adam"
    rate = trial.suggest_float("rate", 1e-4, 1, log=True)
    decay = trial.suggest_float("decay", 1e-6, 1e-1, log=True)
    momentum = 0.9 if is_adam else trial.suggest_float("momentum", 0, 0.98)
    means, squares = ([np.zeros_like(each) for each in weights] for _ in range(2))
    steps = 0

    def step(gradients: list[np.ndarray]) -> None:
        nonlocal steps
        steps += 1
        for weight, gradient, mean, square in zip(weights, gradients, means, squares, strict=True):
            gradient += decay * weight
            mean *= momentum
            mean += gradient
            if is_adam:
                square += 0.01 * (gradient**2 - square)
                scale = (1 - momentum) / (1 - momentum**steps) * (1 - 0.99**steps) ** 0.5
                weight -= rate * scale * mean / (np.sqrt(square) + 1e-8)
            else:
                weight -= rate * mean

    return step


def network(trial: BaseTrial) -> Iterator[float]:
    """A ReLU network with one or two hidden layers, which classifies digits."""
    X, y, held_X, held_y = _digits()
    generator, layers = np.random.default_rng(0), trial.suggest_int("layers", 1, 2)
    sizes = [64, *(trial.suggest_int(f"width{i}", 8, 96, log=True) for i in range(layers)), 10]
    batch = trial.suggest_int("batch", 32, 200, log=True)
    weights = [
        (generator.normal(size=(a, b)) * (2 / a) ** 0.5).astype(np.float32)
        for a, b in zip(sizes, sizes[1:], strict=False)
    ]
    step = _optimiser(trial, weights)

    def forward(rows: np.ndarray) -> list[np.ndarray]:
        outputs = [rows - 0.3]
        for weight in weights[:-1]:
            outputs.append(np.maximum(outputs[-1] @ weight, 0))
        return [*outputs, outputs[-1] @ weights[-1]]

    while True:
        for rows in np.array_split(generator.permutation(len(X)), len(X) // batch):
            *inputs, scores = forward(X[rows])
            error, gradients = _residuals(scores, y[rows]) / len(rows), []
            for weight, given in zip(weights[::-1], inputs[::-1], strict=True):
                gradients.insert(0, given.T @ error)
                error = (error @ weight.T) * (given > 0)
            step(gradients)
        yield _log_loss(forward(held_X)[-1], held_y)


def factorisation(trial: BaseTrial) -> Iterator[float]:
    """A low-rank model of the digits' pixels, which predicts a hidden third of them."""
    pixels, generator = _digits()[0] - _digits()[0].mean(0), np.random.default_rng(0)
    is_seen = generator.random(pixels.shape) < 2 / 3
    rank = trial.suggest_int("rank", 2, 40, log=True)
    start = trial.suggest_float("start", 1e-3, 1, log=True)
    factors = [(start * generator.normal(size=(n, rank))).astype(np.float32) for n in pixels.shape]
    is_huber = trial.suggest_categorical("loss", ["squares", "huber"]) == "huber"
    cut = trial.suggest_float("cut", 0.02, 1, log=True) if is_huber else np.inf
    step = _optimiser(trial, factors)
    while True:
        for _ in range(2):
            errors = (factors[0] @ factors[1].T - pixels).clip(-cut, cut) * is_seen / 20
            step([errors @ factors[1], errors.T @ factors[0]])
        yield float(np.sqrt(np.square(factors[0] @ factors[1].T - pixels)[~is_seen].mean()))


def boosting(trial: BaseTrial) -> Iterator[float]:
    """Gradient-boosted trees that classify digits. An epoch adds one tree."""
    X, y, held_X, held_y = _digits()
    generator = np.random.RandomState(0)
    rate = trial.suggest_float("rate", 0.1, 30, log=True)
    options = {
        "min_samples_leaf": trial.suggest_int("leaf", 1, 40, log=True),
        "max_features": trial.suggest_int("features", 1, 16, log=True),
        "splitter": trial.suggest_categorical("splitter", ["best", "random"]),
    }
    if trial.suggest_categorical("growth", ["depth", "leaves"]) == "depth":
        options["max_depth"] = trial.suggest_int("depth", 1, 8)
    else:
        options["max_leaf_nodes"] = trial.suggest_int("leaves", 2, 64, log=True)
    count = int(len(X) * trial.suggest_float("share", 0.2, 1))
    scores, held_scores = np.zeros((2, len(X), 10))
    while True:
        rows = generator.permutation(len(X))[:count]
        tree = DecisionTreeRegressor(random_state=generator, **options)
        tree.fit(X[rows], _residuals(scores[rows], y[rows]), check_input=False)
        scores -= rate * tree.predict(X, check_input=False)
        held_scores -= rate * tree.predict(held_X, check_input=False)
        yield _log_loss(held_scores, held_y)


MODELS = {"network": network, "factorisation": factorisation, "boosting": boosting}
