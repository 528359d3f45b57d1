"""The hand-set constants of `auto` that can move a forecast. docs/default-model.md explains them."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class SelectionSettings:
    """A fleet is young while most of its units have yet to fail."""

    # Units that are unlike their fleet.
    unlike_sizes: float = 2.0
    """Units that typically differ by this factor, in scatter and in rate, are each taken in their size."""
    odd_size: float = 10.0
    """So are all where any one differs by this factor. The model allows for one so many times the largest."""
    straying: float = 5.0
    """A unit that strays from the median path by this many times the median unit is left out of the fit."""
    rare_share: float = 0.05
    """But if more than two units speed up, and more than this share, those are kept."""

    # Cross-validation.
    folds: int = 5
    most_units_for_folds: int = 30
    """Among more, one unit has too little sway on a fit to be worth leaving out."""
    validation_units: int = 64
    forecast_origins: tuple[float, ...] = (0.3, 0.5, 0.7, 0.9)
    """Shares of a life. The first is used only by forecasts that end short of the threshold."""
    training_ages: float = 0.65
    """The share of the span of ages that a young fleet's second fit sees."""

    # Candidates.
    readings_per_parameter: int = 3
    most_before_failure: float = 0.9
    """With a smaller share of the readings before failure, each candidate is also fitted to those alone."""
    curve_parameters: int = 5
    """What a measured curve counts as. Its points are means, and vary little."""
    curve_tail: float = 0.25
    """The last share of ages, whose slope carries a measured curve on."""
    least_margin: float = 0.05
    """In standard deviations of the noise."""
    margin_score: float = 0.95
    """A margin moves failure from the level to the readings, so it must lower the CRPS to this share."""
    evidence: float = 4.0
    """The AIC by which wear must beat no wear, and a lone unit's curve its line. Few do by chance."""

    # Weights.
    most_candidates: int = 3
    least_relative_weight: float = 0.1
    least_weight: float = 0.01
    """Of an added member. A lighter one is not worth its time."""
    parameter_penalty: float = 0.1
    """In the log of the weight."""
    young_parameter_penalty: float = 0.3
    """Greater, since validation forecasts are then short beside the lives to come."""
    tempering: float = 3.0
    """For one unit, log-likelihood ratios beyond this count less than in full, since no shape is exact."""
    readings_for_line: tuple[int, int] = (32, 64)
    """With fewer than the first, one unit cannot show that it is straight. With the second it can."""
    strong_evidence: float = 10.0
    """In AIC. A second phase needs it, since one can be fitted to any last few readings."""
    harmless_diffusion_ratio: float = 3.0
    """A candidate without noise is penalised where that inflates its diffusion by more."""
    single_member_score: float = 1.03
    """In a large fleet, a candidate whose CRPS is within this factor of the mixture's stands alone."""

    # Variance inflation: the multiple of the mean drift's variance that is added to that of a unit's drift.
    inflation: float = 4.0
    """It about matches a Student-t interval."""
    young_inflation: float = 2.0
    """The added members carry the rest."""
    lone_inflation: float = 10.0
    rate_spread: float = 0.25
    """The coefficient of variation of rates, where a candidate has none or units are too few to show it."""
    lone_misfit: float = 0.2
    """How far one unit strays from its trend in as long again, as a share of its wear so far."""

    # Added members.
    most_units_for_wide: int = 9
    wide_variance: float = 3.0
    slowing_ratio: float = 0.95
    """Wear slows if its present rate is under this share of its mean rate so far."""
    tangent_share: float = 0.25
    """Of the weight of wear that slows, the share that goes on at its present rate."""
    lone_tangent_share: float = 0.5
    bend: float = 2.0
    """The rate grows by this many times itself over as much wear as a typical unit has."""
    lone_bend: float = 1.3
    least_wear: float = 0.02
    """The share of the way to the threshold that sets the scale of a bend, where units have worn less."""
    bend_weights: tuple[float, float] = (0.18, 0.3)
    """Where straight candidates have all the weight, and where curves have."""
    unseen_for_full_bend: float = 0.6
    """The share of the way to the threshold."""
    threshold_slack: float = 0.25
    """The share of the way by which a threshold may be further than that of the fit."""

    # The Gaussian-process regression on units that failed.
    regression_noises: tuple[float, ...] = (0.01, 0.1, 1.0, 10.0)
    flexibility_penalty: float = 0.3
    regression_width: float = 0.87
    """Its intervals are a little narrow, since a mixture is wider than its members by their disagreement."""
    stacking_sharpness: float = 6.0
    """A weight's support falls with this power of its CRPS, for each unit that failed."""
    regression_weights: tuple[float, float] = (0.1, 0.9)
    """It is left out below the first, and held to the second."""
    regression_score: float = 0.97
    """In a large fleet it must lower the CRPS to this share."""


SETTINGS = SelectionSettings()
