"""Keeping the search's state in the newest generator run, which all of Ax's storage saves."""

import warnings
from collections.abc import Iterator

from ax.core.generator_run import GeneratorRun
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.sqa_store import db
from botorch.exceptions.warnings import BotorchWarning

_KEY = "mambo_search"
_MYSQL_TEXT_LENGTH = 65_000


def _holders(strategy: GenerationStrategy) -> Iterator[dict[str, str]]:
    """Newest first. After loading, the trials' runs are copies of the strategy's."""
    of_trials = [run for t in strategy.experiment.trials.values() for run in t.generator_runs]
    for run in reversed(of_trials + strategy._generator_runs):  # noqa: SLF001  Ax has no public way.
        if run.gen_metadata and _KEY in run.gen_metadata:
            yield run.gen_metadata


def stored_snapshot(strategy: GenerationStrategy) -> str | None:
    return next((metadata[_KEY] for metadata in _holders(strategy)), None)


def store_snapshot(strategy: GenerationStrategy, run: GeneratorRun, snapshot: str) -> None:
    """Put it in a new run, and take the last one out of its own."""
    for metadata in _holders(strategy):
        del metadata[_KEY]
    if len(snapshot) > _MYSQL_TEXT_LENGTH and _saves_to_mysql():
        warnings.warn(
            "The search's state is too long for Ax's column in MySQL, and is not saved. A loaded "
            "client will start its search again from the best trial.",
            BotorchWarning,
            stacklevel=2,
        )
    elif run.gen_metadata is not None:
        run.gen_metadata[_KEY] = snapshot


def _saves_to_mysql() -> bool:
    return db.SESSION_FACTORY is not None and db.get_engine().dialect.name in ("mysql", "mariadb")
