"""What a caller may fix, and the strength of each part of the method."""

from dataclasses import dataclass

BAND_LIMITS = (0.05, 2.0)  # cycles per pixel; beyond two, the pixel itself passes under 1%


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of `RCABuilder`, then strengths whose effect benchmarks/ablation.py measures."""

    oversampling: int | None = None  # None leaves a choice to the stars
    n_components: int | None = None
    band_limit: float | None = None
    fit_sky: bool | None = None
    brightness: bool | None = None
    maxiters: int | None = None

    shift_prior_px: float = 1.0  # damps the steps of stars that are too faint to centre
    least_starlet_snr: float = 0.01  # keeps the filter invertible, so an empty region can refill
    pooled_samples: float = 50.0  # that the other components' starlet energy counts for
    local_periods: float = 1.5  # of the band limit, over which energy is averaged in an annulus
    turbulence: bool = True
    # The full correction shrinks real variation twice, once in each factor.
    variational_share: float = 0.6
    skill_per_dof: float = 0.0  # asked of a component besides, for each of its degrees of freedom
    wing_error: float = 0.3  # of the peak's: a model that is wrong in the core is so in the wings
    model_error_share: float = 0.15  # of its variance that counts as noise; measured on real stars
    flux_radius_widths: float = 12.0  # within which the flux is the same at every position
