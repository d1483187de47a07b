"""The search stage, which picks new points, and the allocation stage, which replicates old ones."""

from botorch_mambo.acquisition._allocation import allocate_ocba
from botorch_mambo.acquisition._trust_region import TrustRegion

__all__ = ["TrustRegion", "allocate_ocba"]
