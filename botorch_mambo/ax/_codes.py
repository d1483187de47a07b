"""Giving each unordered choice and each task one column of whole numbers."""

from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.core.parameter import ChoiceParameter, Parameter


class ChoicesToCodes(ChoiceToNumericChoice):
    """Ax's own leaves out tasks and numbers. Snapshots refer to this class by name."""

    def _should_encode(self, p: Parameter) -> bool:
        if not isinstance(p, ChoiceParameter):
            return False
        return p.is_task or not p.is_ordered or not p.is_numeric
