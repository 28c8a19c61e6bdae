"""One comparison of stars with models, and the errors that it shows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._field.psf_field import PSFField
from .._numerics.arrays import PSF_BATCH, Array, batches
from .._psf.model import RCAPSF, field_of
from .._psf.star_fit import StarFits, star_psfs, unbiased_fits
from .coherence import Estimate, neighbour_pairs, shared_error, typical_residual
from .sample import Sample

# RMS errors that a model may have. Each costs a flux, or a small galaxy's shear, of order 1%.
LIMITS = {"flux": 0.02, "size": 0.02, "ellipticity": 0.015, "profile": 0.04}
# To pass, an error must also be shown to be under these. Size is much the noisiest measure.
PASS_BOUNDS = LIMITS | {"size": 0.03}
OUTLIER_MEDIANS = 5.0  # noise alone passes this for under one star in a thousand
NEIGHBOUR_STEPS = (5, 15, 45)  # more average down the noise, but miss small-scale errors


def compare(sample: Sample, models: list[tuple[RCAPSF, Array]], window: float) -> StarFits:
    """Fit each model to its rows of the sample. The other stars' fits are NaN."""
    whole: dict[str, Array] = {}
    for psf, rows in models:
        for frame in np.unique(sample.frame[rows]):
            field = field_of(sample.select(psf, frame))
            in_frame = rows[sample.frame[rows] == frame]
            for batch in (in_frame[run] for run in batches(len(in_frame), PSF_BATCH)):
                for name, values in vars(_fit(sample, field, batch, window)).items():
                    if name not in whole:
                        whole[name] = np.full((len(sample.frame), *values.shape[1:]), np.nan)
                    whole[name][batch] = values
    return StarFits(**whole)


def _fit(sample: Sample, field: PSFField, rows: Array, window: float) -> StarFits:
    stamps = sample.stamps
    pixels = (stamps.data[rows], stamps.weights[rows] > 0, stamps.centres[rows], window)
    flux = np.zeros(len(rows))
    for _ in range(2 if field.labels.fluxes else 1):  # the first fit gives the flux to select
        images = star_psfs(field, sample.xy[rows], sample.labels.color[rows], flux)
        fits = unbiased_fits(field, images, *pixels)
        flux = fits.flux * stamps.unit
    return fits


@dataclass(frozen=True)
class Comparison:
    """Stars against models. Arrays of residuals have a row for each star in ``rows``."""

    sample: Sample
    psf: RCAPSF  # the model that is judged, which refits may stand in for
    held_out: bool  # whether the stars are known to be new to their models
    account: str  # which stars and models were used, in words
    fits: StarFits
    fold: Array  # which model each star was compared with
    dropped: Array  # why the build left each star out, or empty
    stated: dict[str, float]  # the RMS errors that the model expects, if it knows them

    @cached_property
    def reasons(self) -> Array:
        """Why each star is left out of the errors, or empty."""
        fits = self.fits
        stamps = self.sample.stamps
        reasons = np.full(len(fits.flux), "", object)
        moved = np.linalg.norm(fits.centres - stamps.centres, axis=1)
        reasons[moved > min(stamps.data.shape[1:]) / 4] = "set aside: the fit left the centre"
        reasons[fits.flux <= 0] = "set aside: no flux"
        reasons[self.dropped != ""] = self.dropped[self.dropped != ""]
        rows = np.flatnonzero((reasons == "") & np.isfinite(fits.flux))
        for kind, values in self._residuals(rows).items() if len(rows) else ():
            fence = OUTLIER_MEDIANS * self._scatter(kind, values, rows)
            far = np.linalg.norm(values, axis=1) > fence.clip(PASS_BOUNDS[kind])
            reasons[rows[far]] = f"set aside: its {kind} residual is an outlier"
        return reasons

    @cached_property
    def rows(self) -> Array:
        """The stars that count."""
        return np.flatnonzero((self.reasons == "") & np.isfinite(self.fits.flux))

    def _residuals(self, rows: Array) -> dict[str, Array]:
        norm = np.linalg.norm(self.fits.model_profile[rows].mean(0))
        return {
            "flux": self.fits.missed[rows],
            "size": self.fits.size[rows],
            "ellipticity": self.fits.ellipticity[rows] / np.sqrt(2),  # per component
            "profile": self.fits.profile[rows] / norm,
        }

    def _scatter(self, kind: str, residuals: Array, rows: Array) -> Array:
        """Return the residual to expect of each star, from its brightness and its pixel phase."""
        size, ellipticity = self.fits.noise[rows].T
        noise = {"size": size, "ellipticity": ellipticity}.get(kind, np.ones(len(rows)))
        return noise * typical_residual(residuals / noise[:, None], self.fits.snr[rows])

    @cached_property
    def residuals(self) -> dict[str, Array]:
        """Residuals ``[star, value]`` whose length is the error of each kind in `LIMITS`."""
        return self._residuals(self.rows)

    @cached_property
    def weights(self) -> dict[str, Array]:
        """Inverse variances of the residuals, up to a factor."""
        return {kind: self._scatter(kind, r, self.rows) ** -2 for kind, r in self.residuals.items()}

    @cached_property
    def group(self) -> Array:
        """Stars that share a frame and a model.

        Only these are paired: of two stars in different folds, each was used in the other's model.
        """
        return (self.sample.frame * (self.fold.max() + 1) + self.fold)[self.rows]

    @cached_property
    def pairs(self) -> dict[str, Array]:
        """Pairs of neighbours for each kind of error. More are used while noise hides it."""
        chosen: dict[str, Array] = {}
        unsettled = list(LIMITS)
        for neighbours in NEIGHBOUR_STEPS:
            pairs = neighbour_pairs(self.sample.xy[self.rows], self.group, neighbours)
            chosen |= dict.fromkeys(unsettled, pairs)
            unsettled = [kind for kind in unsettled if self._lost_in_noise(kind, pairs)]
            if not unsettled:
                break
        return chosen

    def _lost_in_noise(self, kind: str, pairs: Array) -> bool:
        error = shared_error(self.residuals[kind], self.weights[kind], pairs)
        return not error.detected and error.noise > (PASS_BOUNDS[kind] / 3) ** 2

    def errors(self, frame: int | None = None) -> dict[str, Estimate]:
        """Estimate the errors that follow position, in one frame or in all."""
        errors = {}
        for kind, pairs in self.pairs.items():
            if frame is not None:
                pairs = pairs[self.sample.frame[self.rows[pairs[:, 0]]] == frame]
            errors[kind] = shared_error(self.residuals[kind], self.weights[kind], pairs)
        return errors

    def size_trend(self, values: Array) -> Estimate:
        """Estimate the size error that follows one value per star, such as flux or colour."""
        known = np.isfinite(values[self.rows])
        size = self.residuals["size"][known]
        if len(size) < 2:
            return Estimate(0.0, np.inf, np.inf)
        # The usual weights would take a trend for noise, so use the steps between like stars.
        order = np.argsort(values[self.rows][known])
        steps = np.empty_like(size)
        steps[order] = np.diff(size[order], axis=0, prepend=size[order[1:2]])
        noise = self.fits.noise[self.rows, 0][known]
        snr = self.fits.snr[self.rows][known]
        weights = (noise * typical_residual(steps / noise[:, None], snr)) ** -2
        group = np.unique(self.group[known], return_inverse=True)[1]
        means = np.bincount(group, weights * size[:, 0]) / np.bincount(group, weights)
        pairs = neighbour_pairs(values[self.rows][known, None], group)
        return shared_error(size - means[group, None], weights, pairs)
