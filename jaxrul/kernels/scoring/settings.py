"""The anomaly model's hand-set constants that can move a forecast. `AnomalyRates` has the rest."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AnomalySettings:
    """Sizes are in standard deviations of the innovation. A pair is a ramp from 0 to 1.

    The screen:
        alarm_innovation: One innovation of this size raises the alarm for good.
        alarm_cusum: So does a CUSUM of this size, in either direction.
        alarm_run: A CUSUM of this size toward failure raises it while it lasts.
        cusum_allowance: Half of the bias to which the CUSUM is most sensitive.

    The law of wear:
        tail_share: The share of steps that have a Laplace law in place of a normal one.
        least_tail_scale: The least scale of that law.
        tail_scales_in_jump: The fit's largest jump that is wear lies this many such scales out.
        student_widening: A Student-t innovation is widened by this over its degrees of freedom.
        skew_inflation: The variance inflation for wear that only grows, whose steps have a long tail.
        scale_memory: The discount, at each reading, on a unit's own variance of innovations.
        scale_clip: One squared innovation counts for at most this many of that variance.
        difference_variance: That variance is taken from successive differences, over this.
        ordinary_scales: Only what lies beyond these moves the scatter of the unit's life.

    Outliers, level shifts and renewals:
        jump_scale: The scale of the Cauchy law of an outlier or a level shift.
        least_anomaly: The least size of an outlier, a renewal or an abrupt change point.
        gate_slope: The slope of the logistic gate at that size, and at the other least sizes.
        p_new_error: The probability that an outlier is followed by one with another error.
        least_fault_code: An exact repeat is a fault code if it lies this far from the last level.
        outlier_recurrence: Each outlier of a unit adds this many times the prior rate to that of its next.
        most_outliers: No more of them count toward that.
        dropouts_per_renewal: Outliers that read like a new unit, for each renewal.
        recalibration_odds: How much likelier a level shift is for a unit that began off the fleet's scale.
        least_recovery: The least fall in the level at a renewal.
        start_spread: Some new units start this share of a life's wear away from where others did.
        most_false_starts: As many of a life's first readings may be outliers.
        most_false_start_odds: The greatest odds that those are the outliers, and not the reading after them.
        former_life: The weight of the life before a renewal or a level shift, until that is confirmed:
        confirming_wear: By so much wear since,
        confirming_rate: At this share of the fleet's rate.
        rescaled: A unit with so many times the fleet's variance may be in another unit of measure.

    Change points:
        change_mean, change_spread: The rate changes by a normal multiple of itself or of the fleet's.
        dense_rise: Where the wear between readings is less than this, the prior rate falls in proportion.
        abrupt_share: Change points at which the rate leaps by any factor, for each level shift.
        reversal_share: Such leaps away from failure, for each one toward it.
        change_recurrence: A recent change point adds this many times the prior rate to that of the next.
        change_memory: The discount, at each reading, on the count of recent change points.
        rate_variation: Just after a change point, the future rate has this further coefficient of variation.
        growing: A rate that is this many times its mean since it first changed will go on growing.
        least_growing_wear: The share of the way left that sets the scale of that growth, if it has worn less.
        erratic: After so many level shifts or recent change points, a rate is at least that mean.
        decoupling: The level's covariance with the rate decays as exp(−this × the count).

    Pruning and merging hypotheses:
        acceptance: The probability at which an alternative becomes the most probable hypothesis.
        merging_odds: Beyond these odds, the more probable of two absorbs the other with no trace.
        negligible: This much is taken off each probability, so that most units have just one hypothesis.
        most_in_forecast: The most hypotheses that a unit's life mixes.

    A life's starting level:
        line_misfit: The line through its first readings is trusted up to this mean squared residual.
        least_noisy_weight: It is used only if the members that have noise weigh this much.
    """

    alarm_innovation: tuple[float, float] = 4.5, 5.5
    alarm_cusum: tuple[float, float] = 10.0, 12.0
    alarm_run: tuple[float, float] = 5.0, 6.0
    cusum_allowance: float = 0.5

    tail_share: float = 0.1
    least_tail_scale: float = 0.6
    tail_scales_in_jump: float = 9.0
    student_widening: float = 4.0
    skew_inflation: float = 4.0
    scale_memory: float = 0.9
    scale_clip: float = 9.0
    difference_variance: float = 1.5
    ordinary_scales: tuple[float, float] = 0.1, 5.0

    jump_scale: float = 10.0
    least_anomaly: float = 4.0
    gate_slope: float = 3.0
    p_new_error: float = 0.1
    least_fault_code: float = 2.0
    outlier_recurrence: float = 2.0
    most_outliers: float = 10.0
    dropouts_per_renewal: float = 2.0
    recalibration_odds: float = 25.0
    least_recovery: float = 2.0
    start_spread: float = 0.1
    most_false_starts: int = 3
    most_false_start_odds: float = 100.0
    former_life: float = 0.2
    confirming_wear: tuple[float, float] = 2.0, 4.0
    confirming_rate: tuple[float, float] = 0.25, 0.5
    rescaled: tuple[float, float] = 20.0, 50.0

    change_mean: float = 0.75
    change_spread: float = 1.5
    dense_rise: float = 0.1
    abrupt_share: float = 0.75
    reversal_share: float = 0.2
    change_recurrence: float = 30.0
    change_memory: float = 0.95
    rate_variation: float = 0.3
    growing: tuple[float, float] = 1.1, 1.4
    least_growing_wear: float = 0.02
    erratic: tuple[float, float] = 1.3, 2.0
    decoupling: float = 50.0

    acceptance: tuple[float, float] = 0.85, 0.98
    merging_odds: float = 20.0
    negligible: float = 0.02
    most_in_forecast: int = 3

    line_misfit: float = 2.5
    least_noisy_weight: float = 0.25


SETTINGS = AnomalySettings()
