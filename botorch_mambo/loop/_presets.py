"""What each preset means for the loop. The aggregate has its own table, under the same names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """
    Attributes:
        replications, floor: The defaults of those options.
        most_initial_points: The default size of the design, if the budget allows.
        sizes_design_by_inputs: Few inputs get a smaller design.
        starts_on_diagonal: The design has points on the box's diagonal.
        repeated_initial_points: How many design points are called twice, to measure the noise.
        searches_locally: There is a trust region beside the global search, and its model ranks
            the points. Otherwise their sample means do.
        asks_in_batches: Quick calls are planned several at a time.
        replicates_sparingly: Replications are a small share of the calls, and fewer without
            noise. Otherwise each new point brings one.
        contenders: The most points that share replications; `None` for all.
        measures_answer: The last calls choose the answer, and then measure it afresh.
        robust_targets: The aggregate's values are cleared of a glitch and warped, and their
            variances are shrunk to the pooled one.
        thins_data: The aggregate gets ever fewer of a long search's points.
        refit_growth: The share by which the data grow between refits.
        refits_afresh: A fit that the data have outgrown is no warm start.
    """

    name: str
    replications: int
    floor: float
    most_initial_points: int
    sizes_design_by_inputs: bool
    starts_on_diagonal: bool
    repeated_initial_points: int
    searches_locally: bool
    asks_in_batches: bool
    replicates_sparingly: bool
    contenders: int | None
    measures_answer: bool
    robust_targets: bool
    thins_data: bool
    refit_growth: float
    refits_afresh: bool

    def initial_points(self, inputs: int) -> int:
        most = self.most_initial_points
        return min(4 + 2 * inputs, most) if self.sizes_design_by_inputs else most


ADAPTIVE = Preset(
    name="adaptive",
    replications=1,
    floor=0.0,
    most_initial_points=30,
    sizes_design_by_inputs=True,
    starts_on_diagonal=True,
    repeated_initial_points=2,
    searches_locally=True,
    asks_in_batches=True,
    replicates_sparingly=True,
    contenders=10,
    measures_answer=True,
    robust_targets=True,
    thins_data=True,
    refit_growth=0.2,
    refits_afresh=True,
)
PAPER = Preset(
    name="paper",
    replications=3,
    floor=0.1,
    most_initial_points=20,
    sizes_design_by_inputs=False,
    starts_on_diagonal=False,
    repeated_initial_points=0,
    searches_locally=False,
    asks_in_batches=False,
    replicates_sparingly=False,
    contenders=None,
    measures_answer=False,
    robust_targets=False,
    thins_data=False,
    refit_growth=0.0,
    refits_afresh=False,
)
PRESETS = {preset.name: preset for preset in (ADAPTIVE, PAPER)}
