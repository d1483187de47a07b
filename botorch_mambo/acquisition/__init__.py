"""The search stage, which picks new points, and the allocation stage, which replicates old ones."""

from botorch_mambo.acquisition._allocation import allocate_ocba

__all__ = ["allocate_ocba"]
