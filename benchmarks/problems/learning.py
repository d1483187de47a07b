"""Hyperparameters of models of the data that comes with scikit-learn."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import zscore
from torch import Tensor

from benchmarks.problems.base import Problem, simulated


def weighted_lasso(seed: int) -> Problem:
    """A penalty from 0.003 to 1 for each of the diabetes data's 10 features and 45 products.

    A call fits 100 random patients, and gives the per cent of variance unexplained in the rest.
    """
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import Lasso
    from sklearn.preprocessing import PolynomialFeatures

    X, y = map(zscore, load_diabetes(return_X_y=True))
    X = zscore(PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(X))

    def simulate(x: Tensor, stream: int) -> float:
        train, test = np.split(np.random.default_rng(stream).permutation(len(y)), [100])
        scaled = X / 10 ** (2.5 * (x.cpu().numpy() - 1))
        model = Lasso(alpha=1).fit(scaled[train], y[train])
        return 100 * float(np.mean((scaled[test] @ model.coef_ + model.intercept_ - y[test]) ** 2))

    return simulated(X.shape[1], simulate, seed, 100)


def kernel_ridge(seed: int) -> Problem:
    """30 lengthscales from 0.3 to 100 and a ridge from 1e-4 to 1, without noise.

    The value is 100 times the leave-one-out squared error on every third breast cancer case.
    """
    from sklearn.datasets import load_breast_cancer

    X, y = (zscore(part[::3]) for part in load_breast_cancer(return_X_y=True))

    def error(x: Tensor) -> float:
        Z = X / 10 ** (2.5 * x[:-1].cpu().numpy() - 0.5)
        ridge = 10 ** (4 * float(x[-1]) - 4)
        inverse = np.linalg.inv(np.exp(-cdist(Z, Z, "sqeuclidean") / 2) + ridge * np.eye(len(y)))
        return 100 * float(np.mean((inverse @ y / inverse.diagonal()) ** 2))

    return Problem(X.shape[1] + 1, X.shape[1] + 1, error, error)
