"""The builder: photutils' stars in, a PSF model out."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._base import limits
from .._base.errors import RCAError, warn, whole_number
from .._field.labels import Labels, StarLabels
from .._psf_io.provenance import creator
from .._solvers.rca.settings import BAND_LIMITS, Settings
from .._solvers.rca.solver import solve
from .._solvers.stamps import Solution, Stamps
from .footprint import Footprint, placed
from .model import model_of
from .result import RCAResult
from .selection import star_labels
from .star_table import fit_reserved, fit_table, reserved_stars
from .stars import Cutouts, as_stars, footprints_of, to_cutouts, to_stamps

if TYPE_CHECKING:
    from photutils.psf import EPSFStars

FEW_STARS = 12  # below this, no variation over the field can be measured


@dataclass(frozen=True, kw_only=True)
class RCABuilder:
    """Build a super-resolved PSF that varies over the field.

    No setting is required: each one left at None is chosen from the stars.

    Parameters
    ----------
    oversampling : int, optional
        Samples per pixel of the model.
    n_components : int, optional
        Number of components, the mean PSF included: 1 gives a constant PSF. Those for which the
        stars hold no evidence are zero.
    band_limit : float, optional
        Highest spatial frequency of the PSF in cycles per pixel, at most ``oversampling / 2``.
    fit_sky : bool, optional
        Whether each star has a sky level of its own.
    brightness : bool, optional
        Whether the PSF depends on a star's flux. If it does, the model is that of a faint source,
        and `RCAPSF.select` gives any other.
    maxiters : int, optional
        Most iterations. The fit stops sooner once its steps are well within its uncertainty.
    optics : bool, optional
        Whether to fit a wavefront too, and leave to RCA only what that misses. It pays for space
        telescopes, above all with few or faint stars, and takes about ten times as long. If it
        does not help, the model is the default one and a warning says so. See :doc:`/optics`.
    reserve : float, optional
        The share of the stars to keep out of the fit, to test it on. They are spread evenly over
        the chips and in brightness, and the same stars give the same choice.
    progress_bar : bool, optional
        Whether to show progress.

    Examples
    --------
    >>> from rca_photutils import RCABuilder, find_stars, simulate_image
    >>> image, catalog = simulate_image(40, shape=(250, 250), rng=1)
    >>> result = RCABuilder(oversampling=3, progress_bar=False)(find_stars(image))
    >>> result.converged, result.psf.oversampling
    (True, 3)
    """

    oversampling: int | None = None
    n_components: int | None = None
    band_limit: float | None = None
    fit_sky: bool | None = None
    brightness: bool | None = None
    maxiters: int | None = None
    optics: bool = False
    reserve: float | None = None
    progress_bar: bool = True

    def __post_init__(self) -> None:
        pair: Any = self.oversampling
        if np.shape(pair) == (2,) and pair[0] == pair[1]:  # as EPSFBuilder holds it
            object.__setattr__(self, "oversampling", pair[0])
        for name, most in (
            ("oversampling", limits.MAX_OVERSAMPLING),
            ("n_components", limits.MAX_COMPONENTS),
            ("maxiters", 10**6),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, 1, most))
        for name in ("fit_sky", "brightness"):
            value = getattr(self, name)
            if isinstance(value, np.ndarray) or value not in (None, True, False):
                raise RCAError(f"`{name}` is {value!r}. Give True, False or None.")
        if not isinstance(self.optics, bool | np.bool_):
            raise RCAError(f"`optics` is {self.optics!r}. Give True or False.")
        share: Any = self.reserve
        if share is not None and not (isinstance(share, Real) and 0 <= float(share) < 1):
            raise RCAError(f"`reserve` is {share!r}. Give a share from 0 to below 1, such as 0.2.")
        low, high = BAND_LIMITS
        high = min(high, (self.oversampling or np.inf) / 2)
        limit: Any = self.band_limit
        if limit is not None and not (isinstance(limit, Real) and low <= float(limit) <= high):
            raise RCAError(
                f"`band_limit` is {limit!r}. Give {low} to {high} cycles per pixel (at most "
                "`oversampling` / 2), or None to choose it from the stars."
            )

    @classmethod
    def published(
        cls,
        *,
        oversampling: int = 2,
        n_components: int = 4,
        maxiters: int | None = None,
        progress_bar: bool = True,
    ) -> "RCABuilder":
        """Return a builder that follows Schmitz et al. 2020, for comparison with the paper.

        It takes no labels, and its model carries no uncertainty.

        Parameters
        ----------
        oversampling : int, optional
            Samples per pixel of the model.
        n_components : int, optional
            Number of components.
        maxiters : int, optional
            Most iterations.
        progress_bar : bool, optional
            Whether to show progress.

        Returns
        -------
        RCABuilder
            The builder.

        Examples
        --------
        >>> from rca_photutils import RCABuilder
        >>> RCABuilder.published(n_components=3).oversampling
        2
        """
        if oversampling is None or n_components is None:
            raise RCAError(
                "The published recipe chooses nothing by itself. Give numbers, not None."
            )
        return _PublishedBuilder(
            oversampling=oversampling,
            n_components=n_components,
            maxiters=maxiters,
            progress_bar=progress_bar,
        )

    def __call__(
        self, stars: "EPSFStars", *, color: Any = None, chip: Any = None, exposure: Any = None
    ) -> RCAResult:
        """Fit a model to stars.

        Parameters
        ----------
        stars : photutils.psf.EPSFStars
            Sky-subtracted stamps of one size. They are not changed.
        color : array_like, optional
            A number for each of ``stars.all_stars``; NaN where it is unknown. A few
            placeholders far from the rest, such as 99, count as unknown too.
        chip, exposure : array_like, optional
            A number or a name for each of ``stars.all_stars``.

        Returns
        -------
        RCAResult
            The model, and the details of its fit.
        """
        stars = as_stars(stars)
        cutouts = to_cutouts(stars)
        footprints = footprints_of(stars, star_labels(len(cutouts), None, chip, exposure))
        return replace(self._fit(cutouts, color, chip, exposure, footprints), _given=stars)

    def _fit(
        self,
        cutouts: Cutouts,
        color: Any = None,
        chip: Any = None,
        exposure: Any = None,
        footprints: Sequence[Footprint] = (),
    ) -> RCAResult:
        """Fit plain arrays, so that photutils need not load."""
        stamps = to_stamps(cutouts)
        labels = star_labels(len(stamps.data), color, chip, exposure, footprints)
        reserve = reserved_stars(stamps, labels, self.reserve or 0)
        if reserve.any():
            if (left := sum(~reserve)) < limits.MIN_STARS:
                raise RCAError(f"`reserve` leaves {left} of {len(reserve)} stars to fit. Lower it.")
            stamps = to_stamps(cutouts[~reserve])
        # The products are small, and a threaded BLAS only slows them down.
        with (
            tqdm(desc="RCA", unit=" iterations", disable=not self.progress_bar) as bar,
            threadpool_limits(1, "blas"),
        ):
            solution = self._solve(stamps, labels.of_stars(~reserve), bar.update)
        cautions = _cautions(solution)
        for message in cautions:
            warn(message)
        meta: dict[str, Any] = {
            "creator": creator(),
            "settings": self._given_settings(),
            "choices": deepcopy(solution.choices),
        }
        if cautions:
            meta["warnings"] = cautions
        if solution.optics:
            meta["optics"] = solution.optics
        field = replace(solution.field, stars=stamps.origins + solution.centres)
        psf = model_of(placed(field, footprints, labels.names), meta)
        table = fit_table(cutouts, labels, solution, stamps.unit, reserve)
        if reserve.any():
            fit_reserved(table, cutouts, psf)
        return RCAResult(
            psf, solution.converged, solution.iterations, solution.choices, table, cutouts
        )

    def _given_settings(self) -> dict[str, Any]:
        given = [part.name for part in fields(self) if getattr(self, part.name) != part.default]
        return {name: getattr(self, name) for name in given if name != "progress_bar"}

    def _solve(self, stamps: Stamps, labels: StarLabels, progress: Any) -> Solution:
        shared = {part.name for part in fields(Settings)} & vars(self).keys()
        settings = Settings(**{name: getattr(self, name) for name in shared})
        if self.optics:
            from .._solvers.wavefront.solver import solve_with_optics

            return solve_with_optics(stamps, labels, settings, progress)
        return solve(stamps, labels, settings, progress)


class _PublishedBuilder(RCABuilder):
    """The paper's recipe. It is a subclass so that `dataclasses.replace` and ``==`` keep it."""

    def __repr__(self) -> str:
        return (
            f"RCABuilder.published(oversampling={self.oversampling}, "
            f"n_components={self.n_components}, maxiters={self.maxiters}, "
            f"progress_bar={self.progress_bar})"
        )

    def _given_settings(self) -> dict[str, Any]:
        return {"recipe": "published"} | super()._given_settings()

    def _solve(self, stamps: Stamps, labels: StarLabels, progress: Any) -> Solution:
        if labels.names != Labels():
            raise RCAError("The published recipe takes no labels. Use RCABuilder() for them.")
        if self.optics:
            raise RCAError("The published recipe has no `optics`. Use RCABuilder() for them.")
        from .._solvers.schmitz2020 import solver

        assert self.oversampling and self.n_components
        return solver.solve(
            stamps,
            oversampling=self.oversampling,
            n_components=self.n_components,
            maxiters=self.maxiters,
            progress=progress,
        )


def _cautions(solution: Solution) -> list[str]:
    messages = list(solution.warnings)
    if not solution.converged and not messages:
        messages.append(
            f"The fit had not converged after {solution.iterations} iterations. Raise `maxiters`."
        )
    used = int((solution.dropped == "").sum())
    if used < FEW_STARS:
        messages.append(
            f"Only {used} stars were usable, so the PSF is noisy and nearly constant over the "
            "field. Add stars, or pool several exposures."
        )
    if solution.optics and not solution.optics["used"]:
        messages.append(solution.optics["note"])
    return messages
