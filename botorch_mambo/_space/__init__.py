"""The inputs, their constraints and the unit cube. Nothing here knows of a run."""
