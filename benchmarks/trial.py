"""One run of one method: counts its calls, times it and scores its recommendations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import clock
from benchmarks.problems import Problem
from botorch_mambo import Choice

CHECKPOINTS = (80, 120, 160, 200, 280, 360, 480, 600, 720, 880)


class Trial:
    """A method sees the problem only through `observe`, and answers through `recommend`."""

    def __init__(
        self,
        problem: Problem,
        budget: int,
        seed: int,
        device: str = "cpu",
        checkpoints: Sequence[int] = CHECKPOINTS,
    ) -> None:
        self.dim, self.active_dim, self.is_noisy = problem.dim, problem.active_dim, problem.is_noisy
        self.levels, self.categorical = problem.levels, problem.categorical
        self.limits = problem.limits
        self._checkpoints = sorted({*checkpoints, budget})
        self.budget, self.seed = budget, seed
        self.bounds = torch.tensor([[0.0], [1.0]], dtype=torch.double, device=device).repeat(
            1, self.dim
        )
        self.calls = 0
        self.reported: tuple[float, float] | None = None  # the mean and sem claimed at the end
        self._problem = problem
        self._answers: dict[int, Tensor] = {}
        self._points: set[int] = set()
        self._started = clock()

    @property
    def remaining(self) -> int:
        return self.budget - self.calls

    @property
    def checkpoint_due(self) -> bool:
        return bool(self._open_checkpoints(self.calls))

    def declared_space(self) -> dict[str, Any]:
        """`bounds` and `integer` as a user would give them, with levels counted from zero."""
        bounds = self.bounds.clone()
        for i, count in self.levels.items():
            bounds[1, i] = count - 1
        if self.categorical:
            bounds = {
                f"x{i}": Choice(range(self.levels[i])) if i in self.categorical else tuple(ends)
                for i, ends in enumerate(bounds.T.tolist())
            }
        return {"bounds": bounds, "integer": [i for i in self.levels if i not in self.categorical]}

    def in_cube(self, x: Tensor | dict[str, float]) -> Tensor:
        """A point of the declared space, with each level at the middle of its cell."""
        x = self.bounds.new_tensor(list(x.values())) if isinstance(x, dict) else x
        counts = x.new_tensor([self.levels.get(i, 0) for i in range(self.dim)])
        return ((x + 0.5) / counts).where(counts > 0, x)

    def observe(self, x: Tensor, replications: int = 1) -> Tensor:
        return x.new_tensor([self._call(self._problem.observe, x) for _ in range(replications)])

    def measure(self, x: Tensor) -> dict[str, float]:
        """One call's `cost` and limited metrics, for a method that takes `limits`."""
        return self._call(self._problem.measure, x)

    def _call(self, function: Callable[[Tensor], Any], x: Tensor) -> Any:
        if not self.remaining:
            raise RuntimeError("The method overspent its budget.")
        started = clock()
        outcome = function(x.detach().cpu())
        self.calls += 1
        self._points.add(hash(tuple(x.tolist())))
        self._started += clock() - started
        return outcome

    def recommend(self, x: Tensor, only_last: bool = False) -> None:
        """Answer the checkpoints that the calls so far have reached."""
        for checkpoint in self._open_checkpoints(self.calls)[-1 if only_last else 0 :]:
            self._answers[checkpoint] = x.detach().cpu().clone()

    def _open_checkpoints(self, calls: int) -> list[int]:
        return [c for c in self._checkpoints if c <= calls and c not in self._answers]

    def summary(self) -> dict[str, Any]:
        seconds = clock() - self._started
        summary: dict[str, Any] = {
            "calls": self.calls,
            "points": len(self._points),
            "seconds": round(seconds, 2),
            "score": {c: self._problem.score(x) for c, x in self._answers.items()},
        }
        if self._problem.test_score:
            summary["test_score"] = {
                c: self._problem.test_score(x) for c, x in self._answers.items()
            }
        if self.reported:
            mean, summary["sem"] = self.reported
            truth = summary["score"][self.budget] + self._problem.offset
            summary["reported_error"] = mean - truth
        return summary
