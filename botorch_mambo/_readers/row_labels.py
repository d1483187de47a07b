"""Pairing the rows of `Y` with those of `X`, where pandas has labelled both."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.tables import is_frame, is_series

_FIX = "To pair them by label, pass `Y.loc[X.index]`; to pair them in order, `Y.to_numpy()`"


def in_order_of(X: Any, Y: Any) -> Any:
    """`Y`, with its rows in the order of those of `X`."""
    if isinstance(Y, Mapping):
        return {key: in_order_of(X, column) for key, column in Y.items()}
    rows, labels = _index_of(X), _index_of(Y)
    if rows is None or labels is None or len(rows) != len(labels):
        return Y
    if is_frame(X) and all(name is not None and name in X.columns for name in labels.names):
        # A `groupby` has labelled the values with their points.
        return _by_label(X.set_index(list(labels.names)).index, labels, Y)
    if rows.equals(labels):
        return Y
    if not (_is_count(rows) or _is_count(labels)):
        return _by_label(rows, labels, Y)
    if set(rows) == set(labels):
        # 0, 1, 2, ... may be the rows' true labels, or those that pandas gives any new table.
        raise ValueError(f"`X` and `Y` have the same index in different orders. {_FIX}.")
    if not _is_count(labels) and any(labels.names):
        warnings.warn(
            f"`Y` has an index of {list(labels.names)}, which `X` lacks, so their rows were paired "
            "in order. A `groupby` sorts its rows. If the order is right, pass `Y.to_numpy()`.",
            BotorchWarning,
            stacklevel=2,
        )
    return Y


def _index_of(table: Any) -> Any:
    if isinstance(table, Mapping):
        return next((column.index for column in table.values() if is_series(column)), None)
    return table.index if is_frame(table) or is_series(table) else None


def _is_count(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _by_label(rows: Any, labels: Any, Y: Any) -> Any:
    if rows.equals(labels):
        return Y
    if rows.is_unique and labels.is_unique and (places := labels.get_indexer(rows)).min() >= 0:
        return Y.iloc[places]
    raise ValueError(f"The index of `Y` does not match the rows of `X` one to one. {_FIX}.")
