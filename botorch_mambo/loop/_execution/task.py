"""One call of the objective, in a form that any worker can run."""

import inspect
import uuid
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from botorch_mambo.loop._execution import on_worker
from botorch_mambo.loop._execution.unpacking import unpack

_UNPACK = "exec(source, scope) or partial(scope['call_remotely'], *arguments)"


class Finished(NamedTuple):
    """`error` is a caught exception or a timeout, and `returned` is then `None`."""

    returned: Any
    error: BaseException | None
    started: float  # in POSIX time, by the worker's clock
    seconds: float

    @classmethod
    def of(cls, result: tuple | bytes) -> "Finished":
        """From a task's result. Raises what the objective raised on a worker, if not caught."""
        if not isinstance(result, bytes):
            return cls(*result)
        returned, error, started, seconds, is_fatal = unpack(result)
        if is_fatal and error is not None:
            raise error
        return cls(returned, error, started, seconds)


def takes_seed(objective: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Whether it has a `seed` parameter that neither the point nor `args` fills."""
    try:
        parameters = list(inspect.signature(objective).parameters.values())
    except (TypeError, ValueError):
        return False
    unfilled = [p for i, p in enumerate(parameters) if i > len(args) or p.kind is p.KEYWORD_ONLY]
    return any(p.name == "seed" and (p.default is p.empty or p.default is None) for p in unfilled)


@cache
def _source() -> str:
    return inspect.getsource(on_worker)


class Task:
    """Calling it gives what `Finished.of` reads."""

    __name__ = "objective"  # what Dask's dashboard shows

    def __init__(
        self,
        objective: Callable[..., Any],
        arguments: tuple[Any, ...],
        keywords: dict[str, int],
        catch: tuple[type[BaseException], ...],
        timeout: float | None,
    ) -> None:
        self._arguments = objective, arguments, keywords, catch, timeout
        self._places: tuple[int, ...] = ()

    def split(self, is_remote: Callable[[Any], bool]) -> tuple[Any, ...]:
        """A copy without the arguments that an executor must fetch, followed by those arguments."""
        objective, arguments, *rest = self._arguments
        places = tuple(i for i, each in enumerate(arguments) if is_remote(each))
        kept = tuple(None if i in places else each for i, each in enumerate(arguments))
        task = Task(objective, kept, *rest)  # type: ignore[arg-type]
        task._places = places
        return task, *(arguments[i] for i in places)

    def __call__(self, *data: Any) -> tuple:
        return on_worker.call(*on_worker.with_data(self._arguments, self._places, data))

    def __reduce__(self) -> tuple:
        # A pickle names a function by its module, and importing ours would load torch.
        scope = {"__name__": "mambo_call"}
        names = {"source": _source(), "scope": scope, "partial": partial}
        return eval, (_UNPACK, names | {"arguments": (self._arguments, self._places)})

    def __dask_tokenize__(self) -> str:
        # Dask runs tasks with equal tokens once, and gives them all that value.
        return uuid.uuid4().hex
