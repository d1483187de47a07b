"""The loop inside a host, Ax or Optuna, which keeps the record of the trials."""

from botorch_mambo.loop._hosted.loop import ExhaustedError, HostedLoop

# The sampler's pickles of version 0.2 name `Settings` in this package.
from botorch_mambo.loop._hosted.problem import Input, Problem, Settings, Trial

__all__ = ["ExhaustedError", "HostedLoop", "Input", "Problem", "Settings", "Trial"]
