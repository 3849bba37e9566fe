"""The tuned constants of the Gaussian process. Run benchmarks/search.py and systems.py after changing one.

Lengths are fractions of a parameter's range. Variances refer to the standardised loss, whose variance is 1.
"""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class GPSettings:
    # Kernel
    length_scale: float = 0.5
    """The prior median of a length scale, divided by the square root of the number of parameters."""
    main_length_scale: float = 0.6
    """The length scale of a main effect."""
    main_share: float = 0.7
    """The prior share of the kernel's variance that belongs to the main effects."""
    max_fine_values: int = 32
    """Parameters with at most this many values get an extra kernel term with a short length scale, the fine term.
    It lets a value be good although its neighbours are not, as with sizes that fit the hardware."""
    fine_length_scale: float = 0.12
    """The length scale of the fine term."""
    fine_share: float = 0.5
    """The fine term's share of the main effect's variance."""
    categorical_distance: float = 0.5
    """The squared distance between two values of an unordered or two-valued parameter."""

    # Hyperparameter fit. Every hyperparameter has a log-normal prior, since a few trials cannot determine it.
    nugget: float = 0.01
    """The prior median of the nugget, as a fraction of the kernel's variance."""
    nugget_persistence: float = 0.9
    """The share of the nugget that repeats when a configuration is measured again. If all of it counted as noise, a
    measured spike would be smoothed away."""
    situation_variance: float = 0.2
    """The prior median of the variance that is specific to a situation, relative to the variance that all share."""
    length_prior_sd: float = 1.5
    """The prior standard deviation of the logarithm of an inverse squared length scale."""
    variance_prior_sds: tuple[float, ...] = (1.2, 1.2, 1.0, 2.0)
    """The same for the interaction variance, the main-effect variance, the situation variance and the nugget."""
    noise_prior_sds: tuple[float, float] = (0.1, 1.0)
    """The same for a factor on the measured noise: of trials, and of knowledge. The latter is wider, because a row of
    knowledge may pool situations that the study does not distinguish."""
    max_iterations: int = 25
    """The limit on L-BFGS-B iterations in one fit."""
    jitter: float = 1e-8
    """The fraction by which a covariance matrix's diagonal is raised, to keep it positive definite."""

    # Surrogate
    cold_level_variance: float = 0.3
    """The prior variance of the constant mean in a search without knowledge."""
    residual_variance: float = 0.1
    """The prior variance of what the knowledge does not explain, if the present situation is related to it."""
    slope_variance: float = 0.1
    """The prior variance of the slope of the present loss on the loss that the knowledge predicts."""
    trusted_slopes: tuple[tuple[float, float], ...] = ((1.0, 0.85), (0.0, 0.12), (-1.0, 0.03))
    """Hypotheses for that slope (alike, unrelated, reversed), each with its prior probability."""
    misled_slopes: tuple[tuple[float, float], ...] = ((1.0, 0.02), (0.0, 0.78), (-1.0, 0.2))
    """The same hypotheses once the knowledge has misled the search."""
    max_first_regret: float = 0.5
    """The knowledge has misled if its first choice is this many standard deviations worse than the baseline."""

    # Transfer prior
    level_variance: float = 4.0
    """The prior variance of a situation's constant mean, which carries no information about the parameters."""
    max_similarity: float = 0.7
    """The highest correlation between the specific parts of two situations. It is below 1 even for equal situations,
    because the knowledge may be old or come from a simulation."""
    curvature: float = 0.3
    """How far the loss is expected to dip in the middle of a range, relative to the parameter's effect."""
    curvature_sd: float = 0.3
    """The prior standard deviation of that dip."""
    reversal_curvature: float = 2.0
    """The weight of the extra dip for an effect whose sign differs between corners, which suggests a valley."""
    max_corners: int = 64
    """The most known configurations at which the sign of an effect is evaluated."""

    # Acquisition function
    harm_weight: float = 4.0
    """The cost, in trials, of a loss 100% above the baseline's. At 4, a trial that is 25% worse counts as two."""
    cautious_trials: int = 20
    """In a search of more trials than this, each is a smaller part of the traffic, so its cost counts for less."""
    harm_sd_factor: float = 1.5
    """Expected harm uses this multiple of the posterior standard deviation, since real systems are less smooth."""
    max_harm_sd: float = 2.0
    """The cap on that standard deviation. Without it, the far tail alone would keep the search at the baseline."""
    feasibility_power: float = 2.0
    """The exponent of the probability that a candidate stays within the guardrails and does not fail."""
    min_improvement: float = 1e-5
    """The floor on the expected improvement. Candidates below it are ranked by their expected harm alone."""
    duplicate_radius: float = 0.01
    """Two values of a float parameter that are this close count as the same."""
    refinements: int = 2
    """The rounds of local search around the best sampled candidates."""
    max_repeat_gap: float = 2.0
    """A configuration is measured again only if it is less than this many standard deviations behind the incumbent."""
    progress_errors: float = 2.0
    """A trial counts as progress if it beats the best so far by this many standard errors."""
    max_stagnation: int = 6
    """The count of consecutive trials without progress stops here."""
    exploration_step: float = 0.015
    """Each such trial raises the margin (xi) of the expected improvement by this many standard deviations."""

    kept_value: float = 0.9
    """A candidate is simplified and rounded as long as it keeps this fraction of its acquisition value."""

    # Kriging
    kriging_level_variance: float = 10.0
    """The prior variance of the constant mean. It is so wide that the data alone determine the mean."""
    max_fit_points: int = 250
    """The hyperparameters are fitted to a sample of at most this many points."""
    max_local_points: int = 500
    """With more points than this, a prediction comes from a local process on this many nearby points."""
    points_per_centre: int = 150
    """There is then one local process for this many points."""
    calibration_points: int = 6
    """The leave-one-out errors of this many nearest points rescale the predictive variance."""
    variance_inflation: float = 2.0
    """Fitted hyperparameters understate the predictive variance. It is multiplied by 1 + c * k / n, for this c, k
    hyperparameters and n points."""
    batch_size: int = 2000
    """The most positions that are predicted at once, which limits memory."""


GP = GPSettings()
