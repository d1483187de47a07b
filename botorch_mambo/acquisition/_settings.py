"""The search's switches and thresholds, in the order of the numbered steps of `docs/search.md`.

Each is marked as derived (it follows from a formula), cited (it comes from the named source) or
tuned (it was chosen by experiment). A benchmark changes one by passing its own `SearchSettings`.
A radius is the distance of a typical probe from its centre. A sweep is one probe for each direction
that matters.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class SearchSettings:
    # Step 1: the design.
    repeated_design_points: int = 2  # Derived: two equal repeats prove that there is no noise.
    awaited_design: float = 1 / 6  # Tuned: the models take over with this share of its values.
    diagonal_from: int = 12  # Tuned: from this many inputs, the design has three diagonal points.
    further_diagonal: tuple[float, ...] = (1.25, 1.5, 1.75)  # Tuned: multiples of the best one.
    diagonal_preference: float = 0.5  # Tuned: the rank that a random start loses to the diagonal.
    first_width: float = 0.15  # Tuned: the deviation of the first probes in each input.
    least_first_width: float = 0.05  # Tuned: the same near the bounds.

    # Step 2: the local model.
    rows_per_input: int = 10  # Tuned.
    least_rows: int = 40  # Tuned.
    most_rows: int = 400  # Tuned, for speed.
    recent_rows: int = 24  # Tuned: these newest near rows set the scale of the values.
    saturation_radii: float = 8.0  # Tuned: rows beyond this are dropped if they have levelled off.
    softness_range: tuple[float, float] = 0.25, 1e4  # Tuned: from a strong warp to none.
    learns_noisy_warp: bool = False  # Tuned: whether the softness is learned under noise too.
    most_constraint_models: int = 3  # Tuned, for speed.

    # Step 3: the aggregate and its weight.
    uses_aggregate: bool = True  # A switch for the ablation: without it only regions search.
    refit_growth: float = 0.2  # Tuned: the aggregate is refitted once the calls grow by this.
    stacking_prior: float = 4.0  # Tuned: the rows' worth of belief that both models are equal.
    stacking_memory: float = 0.5  # Tuned: the share of older errors that each refit keeps.
    least_aggregate_weight: float = 0.1  # Tuned, for speed: a smaller weight counts as none.
    hedges_step: bool = True  # Tuned: the step follows both models.
    shape_evidence: float = 4.0  # Tuned: the log likelihood ratio, per log input, for a new shape.
    sparse_share: float = 1 / 3  # Tuned: a shape is adopted only if it leaves this few directions.

    # Step 4: the step.
    longest_step: float = 4.0  # Tuned: in radii, once the rows identify the curvature.
    longest_blind_step: float = 1.5  # Tuned: in radii for each sweep, before then.
    caution: float = 0.1  # Tuned: the deviations that are added to a step's predicted mean.
    exact_caution: float = 0.1  # Tuned: the same without noise.
    step_changes: float = 4.0  # Tuned: a step can always change this many discrete inputs.
    step_to_bound: float = 0.5  # Tuned: under noise and limits, the share of the way to a bound.
    risk: float = 0.005  # Tuned: the chance that the centre breaks any outcome constraint.
    penalty: float = 4.0  # Tuned: the exact penalty, over the objective's slope.
    dip_sweeps: float = 3.0  # Tuned: a dip must be deeper than this many sweeps' gain.
    basin_radii: float = 8.0  # Tuned: a better point beyond this lies in another basin.
    restart_width: float = 0.05  # Tuned: the width of a region that has moved to such a point.

    # Step 5: the width and the shape.
    least_progress: float = 0.1  # Tuned: with less, a region counts as stalled.
    noisy_reach: float = 1.4  # Tuned: under noise, the width over the centre's recent path.
    limited_reach: float = 0.6  # Tuned: the same under exact outcome constraints.
    signal_to_noise: float = 1.5  # Tuned: probes differ from the centre by this many deviations.
    bend_to_noise: float = 3.0  # Tuned: and on average they rise by at most this many.
    noisy_width: float = 0.35  # Tuned: the largest width under noise, at first.
    width_decay: float = 0.35  # Cited: it falls as a power of the sweeps (Kiefer-Wolfowitz); tuned.
    largest_growth: float = 0.7  # Tuned: the most that the log width changes in one round.
    fastest_growth: float = 1.2  # Tuned: the same once changes compound.
    shape_rate: float = 0.25  # Tuned: the share of the way to the Hessian's shape in one sweep.

    # Step 6: the shares of the strategies.
    averaging_sweeps: float = 6.0  # Tuned: a region keeps its full weight for this long.
    plateau_deviations: float = 2.5  # Derived: about twice the quartile range of normal noise.
    slow_progress: float = 0.25  # Tuned: with less, asks grow and a challenger may start.
    global_patience: float = 5.0  # Tuned: the successes that the global search is assumed to have.
    most_reward: float = 24  # Tuned: the most local calls that one global success is worth.
    reward_half_life: float = 16  # Tuned: in global calls.
    global_horizon: float = 1.0  # Tuned: its weight falls below this ratio of points left to used.
    change_weight: float = 2.0  # Tuned: the weight of single changes if all inputs are coarse.
    challenger_weight: float = 0.3  # Tuned: that of the first challenger.
    catch_up_sweeps: float = 4.0  # Tuned: a challenger must close the gap in this many.
    basin_distance: float = 0.2  # Tuned: a challenger starts this far from known basins.

    # Step 7: new points.
    centre_every: int = 12  # Tuned: the centre is evaluated at least once in this many points.
    radius_range: tuple[float, float] = 0.43, 1.43  # Tuned: under noise, a probe's radius varies.
    anticipation: float = 0.5  # Tuned: without noise, the log width expected to go in a sweep.
    most_anticipated: float = 6.0  # Tuned: at most this many sweeps in flight count for that.
    probe_changes: float = 1.0  # Tuned: probes change at least this many discrete inputs.
    probe_to_bound: float = 0.6  # Tuned: as `step_to_bound`, for a probe.
    clear_gain: float = 0.3  # Tuned: the global search asks for up to this much more than the best.
    discrete_moves: int = 3  # Tuned: the rounds of single changes that raise an acquisition value.
    change_share: float = 0.25  # Tuned: the most of the discrete inputs that one point changes.

    # Step 8: replications and the answer.
    routine_share: float = 0.03  # Tuned: the calls that OCBA gets along the way.
    checking_share: float = 0.05  # Tuned: with the repeats that check a value or the noise.
    refreshes_noise: bool = True  # Tuned: a recent point is repeated if none lately was.
    surprise: float = 3.5  # Tuned: a value this many deviations below the model is repeated.
    stragglers: int = 3  # Tuned: the answer is chosen once at most this many requests are open.
    contenders: int = 10  # Tuned: the leaders among which OCBA shares.
    averaged_share: float = 0.1  # Tuned: the answer averages at most this share of the points.
    averaged_deviations: float = 1.0  # Tuned: they lie within this much noise of the leader.

    # Fronts. Gains are shares of the front's extent in a sweep.
    last_filling_share: float = 0.1  # Tuned: this end of the budget only fills gaps.
    most_last_filling: int = 60  # Tuned.
    exact_hidden_gain: float = 0.0005  # Tuned: without noise, the gain that any region is credited.
    new_region_gain: float = 0.05  # Tuned: the gain that is assumed of a new region.
    branching_gain: float = 0.05  # Tuned: below this gain, further regions begin.
    filling_weight: float = 0.1  # Tuned.
    open_filling_weight: float = 0.3  # Tuned: the same in a run that has no budget.

    def for_front(self) -> "SearchSettings":
        """These settings gave better fronts, and no better answers for one objective.

        A late find of the global search joins a front without being refined, so its weight does
        not fade there.
        """
        return replace(
            self, learns_noisy_warp=True, caution=0.0, exact_caution=0.5, global_horizon=0.0
        )


DEFAULTS = SearchSettings()


def round_size(d: int) -> int:
    """The points that are worth one update: an eighth of a sweep, since a fit has a fixed cost."""
    return min(max(2, d // 8), 16)
