"""The constants of the search for a front. Lengths are shares of the front's extent."""

# Of the smooth Chebyshev scalarisation. To hold a place on a quarter circle it must exceed √2.
SHARPNESS = 3.0
# A region at an end of the front settles where the trade-off is `exp(SHARPNESS (END - 1))` to 1.
END = 1.6
# Differences below this do not matter to a front of `MOST_POINTS`.
RESOLUTION = 0.01
# The most points that a person is asked to choose from.
MOST_POINTS = 30
# Regions open at the ends once the first gains less than this in a sweep.
SPREADING = 0.05
# What filling gaps earns, where all regions together earn 1.
FILLING = 0.1
# The last share of a budget's points all fill gaps, between centres that no longer move.
LAST_FILLING = 0.1
