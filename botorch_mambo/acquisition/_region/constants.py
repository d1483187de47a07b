"""The trust region's constants. `docs/search.md` has the ablation of those without a source."""

# The first probes. Two deviations cover 60% of each range, between CMA-ES's and BOBYQA's defaults.
FIRST_WIDTH = 0.15
# Rows within this many radii are the region's own: twice the radius, as in BOBYQA.
NEAR = 2.0
# The nearest few count as near however far they are, so that the values have a scale.
LEAST_NEAR = 6
# The rows of a model: ten for each input, and at least a full quadratic's twice over. Time grows
# with the cube of the most.
ROWS_PER_INPUT, LEAST_ROWS, MOST_ROWS = 10, 40, 400
# The newest near rows set the scale of the values. Their deviation is then known to 15%.
RECENT = 24
# Models for any number of outcome constraints; time grows with each.
MOST_CONSTRAINT_MODELS = 3
# The warp's range, in typical heights of a probe: from nearly a logarithm to linear.
SOFTNESS = 0.25, 1e4
# A step minimises the mean plus this many deviations of its change (MinUCB, arXiv 2405.15285).
CAUTION = 0.5
# The longest step, in radii, since the model cannot know of what no probe has come near.
LONGEST_STEP = 4.0
# Until the rows can tell the whole curvature, it is this times the root of the round's sweeps.
LONGEST_BLIND_STEP = 1.5
# The share of the way, in logarithms, that the shape goes toward the curvature in one sweep.
SHAPE_RATE = 0.25
# The width changes by at most this logarithm in a round: it halves or doubles, as in BOBYQA.
LARGEST_GROWTH = 0.7
# The centre is evaluated at least once in this many points, so that it can be the answer.
CENTRE_EVERY = 12
# A point draws the centre if it is lower than this many sweeps of recent gain would reach.
HORIZON = 3.0
# The chance that the centre may have of breaking some outcome constraint.
RISK = 0.005
# The exact penalty for a radius beyond a constraint, where the objective falls by 1 in a radius.
PENALTY = 4.0
# While the width is far off, it changes ever faster, up to this logarithm in a round. Any faster,
# and no probes would be left at the scales that it passes.
FASTEST = 1.2
# The aggregate chose its shape on the same rows, which alone is worth up to this many times `log d`
# in log density. A shape must gain more to be taken.
EVIDENCE = 6.0
# Probes that never return are forgotten beyond this many.
MOST_PENDING = 2000
# The share of the series' misfit that is a bias of the slope.
BIAS = 0.2
# Progress below this is none.
PAYING = 0.1
# Rows within this many radii are in the region's basin: two of the longest steps.
BASIN = 2 * LONGEST_STEP
# Probes differ from the centre by at least this many deviations of the noise.
SIGNAL_TO_NOISE = 2.0
# Unless the centre moves further, their mean rises above it by at most this many.
BEND_TO_NOISE = 4.0
# Probes reach as far as the centre has lately moved, times this under noise, which they must
# outweigh; and times the second at exact limits, whose margins grow with the probes' misfit.
NOISY_REACH, LIMITED_REACH = 1.4, 0.6
