"""The trust region: fit a local model, step down it, and probe about the new centre.

In this folder points lie in the unit cube, in float64, and lower values are better. A radius is the
whitened distance of a typical probe. A sweep is one probe for each direction that matters.
"""

# Rows within this many radii are a region's own. BOBYQA too counts twice its radius as near.
NEAR = 2.0
# The nearest few rows count as near however far they are, so that the values have a scale.
LEAST_NEAR = 6
