"""The local model: an exact GP whose kernel is a Taylor series about a trust region.

Notation, in this folder:
    x: a point of the unit cube. z: its whitened offset, of length about 1 at a probe.
    t: warped and standardised values.
"""

from botorch_mambo.models._local.gp import LocalGP, Rows
from botorch_mambo.models._local.kernel import TaylorKernel
from botorch_mambo.models._local.metric import Metric
from botorch_mambo.models._local.model import LocalModel, UnitMap
from botorch_mambo.models._local.warp import Warp

__all__ = ["LocalGP", "LocalModel", "Metric", "Rows", "TaylorKernel", "UnitMap", "Warp"]
