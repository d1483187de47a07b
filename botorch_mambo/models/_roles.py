"""The columns of X that hold categories, a task or fidelities. All others are ordinary."""

from numbers import Integral
from typing import Any, NamedTuple

import torch
from botorch.exceptions.errors import InputDataError
from torch import Tensor

_KEYWORDS = ("cat_dims", "task_feature", "data_fidelities")
_ROUNDING_ERROR = 1e-4


class Roles(NamedTuple):
    """Sorted indices of columns. There is at most one task column."""

    categories: tuple[int, ...] = ()
    tasks: tuple[int, ...] = ()
    fidelities: tuple[int, ...] = ()

    @classmethod
    def read(cls, d: int, cat_dims: Any, task_feature: Any, data_fidelities: Any) -> "Roles":
        """From the user's arguments, in which negative indices count from the end."""
        given = cat_dims, None if task_feature is None else [task_feature], data_fidelities
        named_by: dict[int, str] = {}
        for keyword, indices in zip(_KEYWORDS, given, strict=True):
            for column in _columns_of(keyword, indices, d):
                if column in named_by:
                    raise ValueError(
                        f"Column {column} is named twice, in `{named_by[column]}` and in "
                        f"`{keyword}`; name each column once."
                    )
                named_by[column] = keyword
        return cls(*(tuple(c for c in sorted(named_by) if named_by[c] == k) for k in _KEYWORDS))

    @property
    def coded(self) -> list[int]:
        """The columns whose values are labels, which are only compared for equality."""
        return [*self.categories, *self.tasks]

    @property
    def structured(self) -> list[int]:
        return [*self.coded, *self.fidelities]

    def ordinary(self, d: int) -> list[int]:
        return sorted(set(range(d)) - set(self.structured))

    def to_kinds(self, d: int) -> list[int]:
        """A number for each column: 0 if it is ordinary, else 1 plus the position of its field."""
        kinds = {column: kind for kind, columns in enumerate(self, 1) for column in columns}
        return [kinds.get(column, 0) for column in range(d)]

    @classmethod
    def from_kinds(cls, kinds: list[int]) -> "Roles":
        return cls(*(tuple(c for c, own in enumerate(kinds) if own == k) for k in (1, 2, 3)))

    def has_whole_codes(self, X: Tensor) -> bool:
        return not _is_fractional(X[..., self.coded]).any()

    def check_codes(self, name: str, X: Tensor) -> None:
        if self.has_whole_codes(X):
            return
        codes = X[..., self.coded].flatten(0, -2)
        row, place = _is_fractional(codes).nonzero()[0].tolist()
        keyword = "cat_dims" if place < len(self.categories) else "task_feature"
        raise InputDataError(
            f"`{name}` holds {codes[row, place].item():g} in column {self.coded[place]}, which "
            f"`{keyword}` names. Code that column with whole numbers, and search over it with "
            "`optimize_acqf_mixed` or `fixed_features`."
        )

    def with_rounded_codes(self, X: Tensor) -> Tensor:
        if not self.coded:
            return X
        columns = torch.tensor(self.coded, device=X.device)
        return X.index_copy(-1, columns, X[..., columns].round())


NO_ROLES = Roles()


def _is_fractional(codes: Tensor) -> Tensor:
    return (codes - codes.round()).abs() > _ROUNDING_ERROR


def _columns_of(keyword: str, indices: Any, d: int) -> list[int]:
    if indices is None:
        return []
    try:
        listed = [each.tolist() if hasattr(each, "tolist") else each for each in indices]
    except TypeError:
        raise TypeError(f"`{keyword}` is {indices!r}; pass a list of column indices.") from None
    for index in listed:
        if isinstance(index, bool) or not isinstance(index, Integral):
            raise TypeError(f"`{keyword}` has {index!r} where a column's index must be an integer.")
        if not -d <= int(index) < d:
            raise ValueError(
                f"`{keyword}` names column {index}, which is out of range for {d} inputs; "
                f"use an index from {-d} to {d - 1}."
            )
    return [int(index) % d for index in listed]
