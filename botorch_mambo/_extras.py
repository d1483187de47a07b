"""Importing optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs `{error.name}`, from botorch_mambo's `{extra}` extra. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
