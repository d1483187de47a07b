"""Every switch and threshold of the search.

Each is marked as derived (it follows from a formula), cited (it comes from the named source) or
tuned (it was chosen by experiment). A benchmark changes one with `dataclasses.replace`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """Distances are in radii of a region, and times in its sweeps."""

    closing_share: float = 0.04
    global_patience: float = 3.0
    most_reward: float = 24
    reward_half_life: float = 16
    clear_gain: float = 0.3
    slow_progress: float = 0.25
    grace_sweeps: float = 6.0
    challenger_weight: float = 0.3
    catch_up_sweeps: float = 4.0
    basin_distance: float = 0.2
    last_filling_share: float = 0.1
    most_last_filling: int = 60
    exact_hidden_gain: float = 0.01 / 20
    new_region_gain: float = 0.05
    branching_gain: float = 0.05
    filling_weight: float = 0.1
    open_filling_weight: float = 0.1 * 3
    first_width: float = 0.15
    rows_per_input: int = 10
    least_rows: int = 40
    most_rows: int = 400
    recent_rows: int = 24
    most_constraint_models: int = 3
    softness_range: tuple[float, float] = 0.25, 1e4
    caution: float = 0.5
    longest_step: float = 4.0
    longest_blind_step: float = 1.5
    shape_rate: float = 0.25
    largest_growth: float = 0.7
    centre_every: int = 12
    dip_horizon: float = 3.0
    risk: float = 0.005
    penalty: float = 4.0
    fastest_growth: float = 1.2
    shape_evidence: float = 6.0
    bias_share: float = 0.2
    least_progress: float = 0.1
    basin_radii: float = 8.0
    signal_to_noise: float = 2.0
    bend_to_noise: float = 4.0
    noisy_reach: float = 1.4
    limited_reach: float = 0.6
    repeated_design_points: int = 2
    refit_growth: float = 0.2
    contenders: int = 10

    def round_size(self, d: int) -> int:
        """The points that are worth one update: an eighth of a sweep, as a fit has a fixed cost."""
        return min(max(2, d // 8), 16)


DEFAULTS = SearchSettings()
