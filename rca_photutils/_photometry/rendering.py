"""Drawing many sources at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from .._detection.cutouts import by_stamp_size, paste, resized
from .._field.local_psf import support
from .._field.psf_field import PSFField
from .._field.whole import joined, total_flux
from .._field.wings import JOIN_START, WING_ORDER, Wings
from .._numerics.arrays import REAL, Array
from .._numerics.profiles import fwhm_px, radii, ring_means
from .._psf.model import RCAPSF, field_of, labels_of, model_of
from .galaxy_profile import convolved
from .phases import PhaseTable, interpolate, shifted_copies
from .star_list import StarList

GRID_SIDE = 49  # the coefficients are interpolated between this many positions along each axis
FAINTEST = 0.07  # a star is drawn out to where it sinks below this share of the sky's noise
CORE_SIGNAL = 0.997  # the share of a faint star's signal that the fitted square holds
COLOR_LEVELS = 9  # between which the PSF is interpolated in colour
WING_LEVEL = 0.003  # of the peak: the PSF's light below this is its wings
RING_SHARE = 0.25  # of the power: a gap between spikes is half as uncertain as its ring
GROWTH = 1.4  # from one size of stamp to the next
GALAXY_SIGMAS = 4.0  # along its major axis, a square holds 98% of an exponential disc


@dataclass(frozen=True, eq=False)
class Renderer:
    """A PSF, tabulated for one image. Fluxes are in ``unit``, which is about the sky's noise."""

    psf: RCAPSF
    shape: tuple[int, ...]
    unit: float = 1.0
    fit_size: int | None = None

    @cached_property
    def _field(self) -> PSFField:
        return joined(field_of(self.psf))

    @property
    def wings(self) -> Wings | None:
        """The PSF's light beyond its stamps, if that is known."""
        return self._field.wings

    @cached_property
    def half(self) -> int:
        """Half the side of the largest stamp that the model covers, wherever the star lies."""
        return max(1, int(support(self._field).min() - 0.5))

    @cached_property
    def typical(self) -> Array:
        """The PSF in mid-field, averaged over a star's places within its pixel."""
        phases = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4
        middle = np.array(self.shape[::-1]) // 2
        return self.stamps(StarList.at(middle + phases), self.half).mean(0)

    @cached_property
    def area(self) -> float:
        """The noise-equivalent area, in pixels."""
        return float(self.typical.sum() ** 2 / (self.typical**2).sum())

    @cached_property
    def fwhm(self) -> float:
        """The width of a round core that has the PSF's area above half its peak."""
        images = field_of(self.psf).images(np.array([self.shape[::-1]]) / 2)
        return float(fwhm_px(images, self._field.oversampling)[0])

    @property
    def variance(self) -> float:
        """That of a Gaussian of this FWHM, along one axis."""
        return self.fwhm**2 / (8 * np.log(2))

    @cached_property
    def core_half(self) -> int:
        """Half the side of the fitted square, which holds nearly all of a faint star's signal."""
        if self.fit_size:
            return self.fit_size // 2
        rings = np.abs(np.indices(self.typical.shape) - self.half).max(0)
        signal = np.bincount(rings.ravel(), self.typical.ravel() ** 2).cumsum()
        half = int(np.searchsorted(signal, CORE_SIGNAL * signal[-1]))
        return max(2, min(half, round(np.sqrt(self.area))))

    @cached_property
    def total(self) -> float:
        """All the light of a star of unit flux, its wings included."""
        return total_flux(field_of(self.psf))

    def with_wings(self, wings: Wings | None) -> "Renderer":
        """Return a renderer of the same core with other wings, which shares this one's tables."""
        psf = model_of(replace(field_of(self.psf), wings=wings), self.psf.meta)
        other = replace(self, psf=psf)
        vars(other).update(_grid=self._grid, fwhm=self.fwhm, core_half=self.core_half)
        if wings and self.wings and wings.join_px == self.wings.join_px:
            vars(other)["_table"] = self._table
        return other

    def stamps(self, stars: StarList, half: int) -> Array:
        """Return sources of unit flux ``[source, y, x]``, about their `StarList.pixels`."""
        return self._sources(stars, half, 1)[:, 0]

    def jacobians(self, stars: StarList, half: int) -> Array:
        """Return ``[source, 3, y, x]``: the `stamps`, and their derivatives by x and by y."""
        return self._sources(stars, half, 3)

    def _sources(self, stars: StarList, half: int, terms: int) -> Array:
        stamps = self.points(stars, half, terms)
        rows = np.flatnonzero(stars.is_galaxy)
        if not len(rows):
            return stamps
        galaxies = stars[rows]
        halves = self.extent(galaxies).clip(half)  # so that little light wraps round
        for wide in np.unique(halves).tolist():
            some, inner = galaxies[halves == wide], slice(wide - half, wide + half + 1)
            light = convolved(self.points(some, wide, terms), some)
            stamps[rows[halves == wide]] = light[..., inner, inner]
        return stamps

    def points(self, stars: StarList, half: int, terms: int = 1) -> Array:
        """Return the PSFs ``[source, term, y, x]``: one term, or the three of `jacobians`."""
        phases = stars.xy - stars.pixels
        stamps = np.zeros((len(stars), terms, 2 * half + 1, 2 * half + 1), REAL)
        if self.wings and half < JOIN_START * self.wings.join_px:
            stamps[:, 0] = resized(self.wings.light, half)  # under the core they are level
        elif self.wings:
            light = shifted_copies(resized(self.wings.light, half + 1 + WING_ORDER), phases)
            stamps[:, 0] = light[:, 1:-1, 1:-1]
            if terms > 1:
                stamps[:, 1] = (light[:, 1:-1, :-2] - light[:, 1:-1, 2:]) / 2
                stamps[:, 2] = (light[:, :-2, 1:-1] - light[:, 2:, 1:-1]) / 2
        self._table.add_to(stamps, phases, self._coefficients(stars))
        return stamps

    def lights(self, stars: StarList) -> Iterator[tuple[Array, Array]]:
        """Yield the pixels and the stamps of some sources at a time, each as far as it shows."""
        pixels = stars.pixels
        for members, half in by_stamp_size(pixels, self.reach(stars)):
            stamps = self.stamps(stars[members], half)
            stamps *= stars.flux[members, None, None].astype(REAL)
            yield pixels[members], stamps

    def draw(self, stars: StarList, image: Array | None = None, sign: int = 1) -> Array:
        """Return the sources' light, or add it with this ``sign`` to an ``image``."""
        image = np.zeros(self.shape, REAL) if image is None else image
        for pixels, stamps in self.lights(stars):
            paste(image, pixels, stamps if sign > 0 else -stamps)
        return image

    def wing_power(self, stars: StarList, share: float) -> Array:
        """Return the sum of the squares of this share of bright stars' wings, as an image."""
        image = np.zeros(self.shape, REAL)
        for pixels, squares in self._wing_stamps(stars):
            paste(image, pixels, REAL(share**2) * squares)
        return image

    def wing_power_at(self, stars: StarList) -> Array:
        """Return the whole `wing_power` at the stars' own pixels."""
        places, values = stars.pixels, np.zeros((len(stars), 1, 1), REAL)
        for pixels, squares in self._wing_stamps(stars):
            low, high = pixels[[0, -1], 1] + [-squares.shape[1], squares.shape[1]]
            rows = np.flatnonzero((low < places[:, 1]) & (places[:, 1] < high))
            paste(near := values[rows], pixels, squares, places[rows])
            values[rows] = near
        return values.ravel()

    def _wing_stamps(self, stars: StarList) -> Iterator[tuple[Array, Array]]:
        faintest = min(1.0, 6 / np.sqrt(self.area))  # a wide PSF finds fainter light
        is_bright = np.abs(stars.flux) * WING_LEVEL * self._wing_profile[0] > faintest
        stars = stars[is_bright & ~stars.is_galaxy]
        for members, half in by_stamp_size(stars.pixels, self.reach(stars, faintest)):
            squares = stars.flux[members, None, None].astype(REAL) ** 2
            yield stars.pixels[members], squares * resized(self._wing_squares, half)

    @cached_property
    def _wing_squares(self) -> Array:
        """The PSF's mean square near each pixel, level within the core.

        Spikes change over the field, so the gaps between them keep a part of their ring's.
        """
        profile = self._wing_profile
        ring = np.interp(radii(self.whole.shape), range(len(profile)), profile**2)
        nearby = ndimage.uniform_filter(self.whole.astype(float) ** 2, 3) if self.wings else ring
        squares = (1 - RING_SHARE) * nearby + RING_SHARE * ring
        return squares.clip(0, (WING_LEVEL * profile[0]) ** 2).astype(REAL)

    @cached_property
    def _wing_profile(self) -> Array:
        """The PSF's RMS at each whole radius, never rising outwards."""
        levels = np.sqrt(ring_means(self.whole**2))
        return np.maximum.accumulate(levels[::-1])[::-1].clip(1e-12)

    @cached_property
    def whole(self) -> Array:
        """The PSF in mid-field with all its wings, centred on a pixel."""
        half = self.wings.radius_px if self.wings else self.half
        return self.stamps(StarList.at(np.array([self.shape[::-1]]) // 2), half)[0]

    def reach(self, stars: StarList, faintest: float = FAINTEST) -> Array:
        """Return the half side of the square beyond which each source is below ``faintest``."""
        halves, beyond = self._sizes
        reach = halves[np.searchsorted(faintest / beyond, np.abs(stars.flux))]
        return np.maximum(reach, self.extent(stars))

    def extent(self, stars: StarList) -> Array:
        """Return the half side of a square that holds each galaxy, or the core of a star."""
        needed = GALAXY_SIGMAS * np.sqrt(stars.variances[1] + self.variance) * stars.is_galaxy
        return self._halves[np.searchsorted(self._halves[:-1], needed)]

    @cached_property
    def _halves(self) -> Array:
        """The sizes of stamp. There are few, so that many stamps are drawn together."""
        halves = [self.core_half]
        while halves[-1] < max(self.shape):
            halves.append(round(GROWTH * halves[-1] + 0.5))
        return np.array(halves)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """A star's sizes of stamp, and the PSF's level just beyond each but the largest."""
        widest = len(self.whole) // 2
        inner = self._halves[self._halves < widest]
        return np.append(inner, max(widest, self.core_half)), self._wing_profile[inner + 1]

    @cached_property
    def _table(self) -> PhaseTable:
        return PhaseTable.of(self._field, self.half, self.fwhm)

    def _coefficients(self, stars: StarList) -> Array:
        labels = labels_of(self.psf)
        points = [stars.xy[:, 1], stars.xy[:, 0]]
        if labels.fluxes:
            points.insert(0, stars.flux * self.unit)
        if labels.colors:
            points.insert(0, np.nan_to_num(stars.color, nan=labels.colors[1]))
        axes, grid = self._grid
        places = [
            np.interp(at, axis, range(len(axis))) for at, axis in zip(points, axes, strict=True)
        ]
        return interpolate(grid, np.array([len(axis) for axis in axes]), np.stack(places, 1))

    @cached_property
    def _grid(self) -> tuple[tuple[Array, ...], Array]:
        """The axes of colour and flux, if any, and of y and x, and the coefficients there."""
        labels = labels_of(self.psf)
        levels = {}
        if labels.colors:
            levels["color"] = np.linspace(labels.colors[0], labels.colors[-1], COLOR_LEVELS)
        if labels.fluxes:
            levels["flux"] = np.array(labels.fluxes)
        ys, xs = (np.linspace(0, length - 1, GRID_SIDE) for length in self.shape)
        xy = np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)
        values = [
            field_of(self.psf.select(**dict(zip(levels, choice, strict=True)))).coefficients(xy)
            for choice in product(*levels.values())
        ]
        axes = (*levels.values(), ys, xs)
        return axes, np.concatenate(values).astype(REAL, order="C")
