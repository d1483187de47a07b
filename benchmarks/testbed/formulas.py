"""The families of formulas: `small`, `dense`, `embedded` and `cutest`."""

from functools import partial

import numpy as np
import torch
from botorch import test_functions
from numpy.random import Generator
from scipy.optimize import minimize

from benchmarks.testbed.case import Case, Function, pick, with_noise

_CUTEST = (
    *("AIRCRFTB", "BIGGS6", "BRATU1D", "BROWNAL", "CHNROSNB", "CYCLOOCFLS", "DEVGLA2B"),
    *("DIXMAANL", "EG2", "EXPLIN", "FMINSRF2", "FREUROTH", "HEART8LS", "JNLBRNGB", "KOWOSB"),
    *("LEVYMONT", "MCCORMCK", "NCVXBQP2", "NONDQUAR", "POWELLBC", "SANTALS", "SPARSINE"),
    *("TORSION3", "VARDIM", "COSINE", "EIGENBLS", "EXPQUAD", "GENHUMPS", "HATFLDB", "HS38"),
    *("LMINSURF", "NONCVXUN", "PALMER6A", "PENALTY1", "RAT43LS", "SCHMVETT", "SENSORS"),
    *("SINEALI", "SPIN2LS", "STRTCHDV", "TOINTGSS", "TQUARTIC"),
)
_EMBEDDED = (
    test_functions.Branin,
    partial(test_functions.Hartmann, 6),
    partial(test_functions.Levy, 8),
    partial(test_functions.StyblinskiTang, 5),
    test_functions.SixHumpCamel,
    partial(test_functions.Rosenbrock, 4),
    partial(test_functions.Ackley, 6),
    partial(test_functions.Hartmann, 3),
    partial(test_functions.DixonPrice, 10),
    test_functions.Shekel,
    partial(test_functions.Powell, 12),
    partial(test_functions.Griewank, 16),
)
_UNROTATED_BBOB = (1, 2, 3, 4, 5, 8, 20)  # COCO cannot rotate as many as 80 inputs.


def bbob(function: int, dim: int, rng: Generator) -> tuple[Function, np.ndarray]:
    """The regret of a random instance of one of COCO's functions, and where it is zero."""
    import cocoex

    f = cocoex.BareProblem("bbob", function, dim, int(rng.integers(20, 2000)))
    best = (np.asarray(f.best_parameter()) + 5) / 10
    return lambda x: float(f(10 * x - 5) - f.best_value()), best


def small(number: int, rng: Generator) -> Case:
    """COCO's 24 functions in 2 to 8 inputs."""
    function, dim = number % 24 + 1, pick(rng, 2, 3, 4, 6, 8)
    budget, noises = pick(rng, 25, 50) * dim, ("none", "relative", "constant")
    return with_noise(f"bbob {function}", bbob(function, dim, rng)[0], dim, budget, rng, noises)


def dense(number: int, rng: Generator) -> Case:
    """COCO's 24 functions in 12 to 80 inputs, all of which matter."""
    function = number % 24 + 1
    dim = pick(rng, 12, 20, 30, 40, 80 if function in _UNROTATED_BBOB else 40)
    budget = pick(rng, 200, 350, 500)
    noises = ("none", "relative", "relative", "constant", "root")
    return with_noise(f"bbob {function}", bbob(function, dim, rng)[0], dim, budget, rng, noises)


def embedded(number: int, rng: Generator) -> Case:
    """The paper's setting: a test function of a few of many inputs, or of a few mixtures."""
    f, dim = _EMBEDDED[number % len(_EMBEDDED)](), pick(rng, 30, 60, 100, 200)
    is_rotated = number // len(_EMBEDDED) % 2 and f.dim <= 8
    if is_rotated:
        axes = np.linalg.qr(rng.normal(size=(dim, f.dim)))[0]
    else:
        axes = np.eye(dim)[:, rng.permutation(dim)[: f.dim]]
    (low, high), shift = f.bounds.numpy(), rng.uniform(-0.15, 0.15, f.dim)
    # An optimum near a bound is not shifted, so that it stays inside the box.
    shift *= np.abs((f.optimizers[0].numpy() - low) / (high - low) - 0.5) < 0.3

    def regret(x: np.ndarray) -> float:
        z = low + (high - low) * ((x - 0.5) @ axes + 0.5 + shift).clip(0, 1)
        return max(float(f.evaluate_true(torch.tensor(z.clip(low, high)))) - f.optimal_value, 0.0)

    kind = f"{type(f).__name__} {f.dim}{', rotated' if is_rotated else ''}"
    noises = ("constant", "root", "root", "none")
    return with_noise(kind, regret, dim, pick(rng, 100, 200, 400), rng, noises)


def cutest(number: int, rng: Generator) -> Case:
    """A CUTEst problem, in a random box around the solution that L-BFGS-B finds from its start."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    name = _CUTEST[number % len(_CUTEST)]
    p = s2mpj_load(name)
    bounds = list(zip(p.xl, p.xu, strict=True))
    best = minimize(p.fun, p.x0, jac=p.grad, bounds=bounds, options={"maxfun": 300})
    travel = np.abs(p.x0 - best.x)
    width = 2 * np.maximum(travel, 0.3 * np.abs(best.x) + 0.3 * travel.mean() + 1e-3)
    low = best.x - width * rng.uniform(0.15, 0.85, p.n)
    low, high, free = np.maximum(low, p.xl), np.minimum(low + width, p.xu), p.xl < p.xu

    def regret(x: np.ndarray) -> float:
        z = low.copy()
        z[free] += (high - low)[free] * x
        return float(np.nan_to_num(p.fun(z) - best.fun, nan=1e30, posinf=1e30))

    dim, noises = int(free.sum()), ("none", "relative", "constant", "root")
    return with_noise(name, regret, dim, min(pick(rng, 15, 30) * dim, 500), rng, noises)
