"""Drawing many stars at once."""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._base.threads import in_parallel
from .._detection.cutouts import by_stamp_size, paste, resized
from .._detection.strips import CACHED_PIXELS
from .._field.local_psf import support
from .._field.psf_field import PSFField
from .._field.whole import joined, total_flux
from .._field.wings import JOIN_START, WING_ORDER, Wings
from .._numerics.arrays import REAL, Array, batches
from .._numerics.profiles import fwhm_px, radii, ring_means
from .._numerics.sampling import lanczos, lanczos_with_slope
from .._psf.model import RCAPSF, field_of, labels_of, model_of
from .star_list import StarList

PHASES = 512  # steps across a pixel: rounding to them moves a star by 0.0006 pixels RMS
GRID_SIDE = 49  # the coefficients are interpolated between this many positions along each axis
FAINTEST = 0.07  # a star is drawn out to where it sinks below this share of the sky's noise
CORE_SIGNAL = 0.997  # the share of a faint star's signal that the fitted square holds
COLOR_LEVELS = 9  # between which the PSF is interpolated in colour
WING_LEVEL = 0.003  # of the peak: the PSF's light below this is its wings
RING_SHARE = 0.25  # of the power: a gap between spikes is half as uncertain as its ring
GROWTH = 1.4  # from one size of stamp to the next


@dataclass(frozen=True, eq=False)
class Renderer:
    """A PSF, tabulated for one image. Fluxes are in ``unit``, which is about the sky's noise."""

    psf: RCAPSF
    shape: tuple[int, ...]
    unit: float = 1.0
    fit_size: int | None = None
    _interpolators: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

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

    @cached_property
    def core_half(self) -> int:
        """Half the side of the fitted square, which holds nearly all of a faint star's signal."""
        if self.fit_size:
            return self.fit_size // 2
        signal = np.bincount(self._rings(self.half).ravel(), self.typical.ravel() ** 2).cumsum()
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
        for name in ("_grid", "fwhm", "core_half", "_interpolators"):
            vars(other)[name] = getattr(self, name)
        return other

    def stamps(self, stars: StarList, half: int) -> Array:
        """Return stars of unit flux ``[star, y, x]``, about their `StarList.pixels`."""
        stamps = _padded(self._sample(stars, min(half, self.half), slopes=False), half)
        if self.wings:
            stamps += self._wings_of(stars, half)
        return stamps

    def jacobians(self, stars: StarList, half: int) -> Array:
        """Return ``[star, 3, y, x]``: stars of unit flux, and their derivatives by x and by y."""
        inner = min(half, self.half)
        side = 2 * inner + 1
        blocks = self._sample(stars, inner, slopes=True)
        parts = [blocks[:, :side, :side], blocks[:, :side, side:], blocks[:, side:, :side]]
        design = _padded(np.stack(parts, 1), half)
        if self.wings:
            light = self._wings_of(stars, half + 1)
            design[:, 0] += light[:, 1:-1, 1:-1]
            design[:, 1] += (light[:, 1:-1, :-2] - light[:, 1:-1, 2:]) / 2
            design[:, 2] += (light[:, :-2, 1:-1] - light[:, 2:, 1:-1]) / 2
        return design

    def _wings_of(self, stars: StarList, half: int) -> Array:
        """Return the wings' part of `stamps`. Under the core it is level, and one serves all."""
        assert self.wings
        if half < JOIN_START * self.wings.join_px:
            return resized(self.wings.light, half)[None]
        taps = lanczos((stars.pixels - stars.xy).T, 2 * WING_ORDER + 1, WING_ORDER).astype(REAL)
        light = resized(self.wings.light, half + WING_ORDER)
        side = 2 * half + 1
        rows = np.einsum("st,txy->syx", taps[1], sliding_window_view(light, side, 0))
        return np.einsum("st,sytx->syx", taps[0], sliding_window_view(rows, side, 2))

    def draw(self, stars: StarList) -> Array:
        """Return the image of the stars' light."""
        pixels = stars.pixels

        def light(batch: tuple[Array, int]) -> tuple[Array, Array]:
            members, half = batch
            flux = stars.flux[members, None, None].astype(REAL)
            return members, self.stamps(stars[members], half) * flux

        image = np.zeros(self.shape, REAL)
        for members, stamps in in_parallel(light, by_stamp_size(pixels, self.reach(stars.flux))):
            paste(image, pixels[members], stamps)
        return image

    def wing_power(self, stars: StarList) -> Array:
        """Return the sum of the squares of bright stars' wings, as an image."""
        faintest = min(1.0, 6 / np.sqrt(self.area))  # a wide PSF finds fainter light
        stars = stars[np.abs(stars.flux) * WING_LEVEL * self._wing_profile[0] > faintest]
        image = np.zeros(self.shape, REAL)
        for members, half in by_stamp_size(stars.pixels, self.reach(stars.flux, faintest)):
            squares = stars.flux[members, None, None].astype(REAL) ** 2
            paste(image, stars.pixels[members], squares * resized(self._wing_squares, half))
        return image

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

    def reach(self, flux: Array, faintest: float = FAINTEST) -> Array:
        """Return the half side of the square beyond which each star is below ``faintest``."""
        halves, beyond = self._sizes
        return halves[np.searchsorted(faintest / beyond, np.abs(flux))]

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """The sizes of stamp, and the PSF's level just beyond each but the largest."""
        widest = len(self.whole) // 2
        halves = [self.core_half]
        while halves[-1] < widest:
            halves.append(min(round(GROWTH * halves[-1] + 0.5), widest))
        return np.array(halves), self._wing_profile[np.array(halves[:-1], int) + 1]

    @staticmethod
    def _rings(half: int) -> Array:
        return np.abs(np.indices((2 * half + 1,) * 2) - half).max(0)

    def _sample(self, stars: StarList, half: int, slopes: bool) -> Array:
        rows, columns, (ys, xs) = self._interpolator(half, slopes)
        components = self._field.components[:, ys, xs].astype(REAL)
        components = components.reshape(len(components), -1)
        phase_x, phase_y = np.rint((stars.xy - stars.pixels + 0.5) * PHASES).astype(int).T
        coefficients = self._coefficients(stars)
        stamps = np.empty((len(stars), rows.shape[1], columns.shape[2]), REAL)
        for part in batches(len(stars), CACHED_PIXELS // components.shape[1]):
            images = (coefficients[part] @ components).reshape(-1, rows.shape[2], columns.shape[1])
            stamps[part] = rows[phase_y[part]] @ images @ columns[phase_x[part]]
        return stamps

    def _coefficients(self, stars: StarList) -> Array:
        labels = labels_of(self.psf)
        points = [stars.xy[:, 1], stars.xy[:, 0]]
        if labels.fluxes:
            points.insert(0, stars.flux * self.unit)
        if labels.colors:
            points.insert(0, np.nan_to_num(stars.color, nan=labels.colors[1]))
        axes, tables = self._grid
        places = [
            np.interp(at, axis, range(len(axis))) for at, axis in zip(points, axes, strict=True)
        ]
        values = [ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in tables]
        return np.array(values, REAL).T

    @cached_property
    def _grid(self) -> tuple[tuple[Array, ...], Array]:
        """The axes of colour and flux, if any, and of y and x, and each component's table."""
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
        return axes, np.moveaxis(np.reshape(values, (*map(len, axes), -1)), -1, 0).copy()

    def _interpolator(self, half: int, slopes: bool) -> tuple[Array, Array, tuple[slice, ...]]:
        """Return the rows' and columns' weights, and the part of the components that they reach."""
        if (half, slopes) not in self._interpolators:
            field = self._field
            widest = max(self.half, (self.fit_size or 0) // 2, 2)
            weights, spans = [], []
            for size in field.components.shape[1:]:
                table = _weights(widest, size, field.oversampling, field.lanczos_order)
                table = table[: 1 + slopes, :, widest - half : widest + half + 1]
                reached = np.flatnonzero(table[:, [0, 1, -2, -1]].any((0, 1, 2)))
                spans.append(slice(reached[0], reached[-1] + 1))
                weights.append(np.concatenate(table[..., spans[-1]], 1))
            columns = np.ascontiguousarray(weights[1].swapaxes(1, 2))
            self._interpolators[half, slopes] = weights[0], columns, tuple(spans)
        return self._interpolators[half, slopes]


def _padded(stamps: Array, half: int) -> Array:
    margin = half - stamps.shape[-1] // 2
    widths = [(0, 0)] * (stamps.ndim - 2) + [(margin, margin)] * 2
    return np.pad(stamps, widths) if margin else stamps


@lru_cache(maxsize=2)  # a night's frames mostly share one
def _weights(half: int, size: int, oversampling: float, order: int) -> Array:
    """Return Lanczos weights ``[value or slope, phase, pixel, sample]`` along one axis."""
    offsets = np.arange(-half, half + 1) - np.linspace(-0.5, 0.5, PHASES + 1)[:, None]
    table = lanczos_with_slope(offsets * oversampling, size, order)
    table[1] *= -oversampling  # by the star's position, and not the pixel's
    table[:, np.abs(offsets) > size / oversampling / 2] = 0
    return table.astype(REAL)
