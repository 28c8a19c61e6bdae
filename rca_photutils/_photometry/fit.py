"""One frame's model, and its cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._base.compiled import compiled
from .._detection.cutouts import cut, paste
from .._detection.strips import by_strips
from .._numerics.arrays import REAL, Array
from .exposure import Exposure
from .noise import ONES, Noise
from .normal_equations import NormalEquations, normal_equations
from .rendering import Renderer
from .sky import Sky
from .star_list import NO_STARS, StarList

WING_ERROR = 0.2  # of their light, until it is measured; twice that of simulated mirrors
GALAXY_ERROR = 0.1  # the share of a galaxy's light, in each pixel, that its profile may miss
NO_IMAGE = np.empty((0, 0), REAL)


@dataclass(eq=False)
class Fit:
    """A frame and the present model of it. Its methods update the images in place."""

    exposure: Exposure  # whose pixels have become the residual
    renderer: Renderer
    residual: Array  # the frame less the sky and the sources; zero where it is unusable
    light: Array  # of the sources
    sky: Sky
    noise: Noise
    stars: StarList = NO_STARS
    glare: Array = field(default_factory=NO_IMAGE.copy)  # variance from wings and galaxies
    _weights: Array = field(default_factory=NO_IMAGE.copy)
    _terms: tuple[float, ...] = ()  # of the weights, if they are yet to be computed

    @classmethod
    def start(cls, exposure: Exposure, renderer: Renderer, stars: StarList) -> "Fit":
        """Take over an exposure's pixels, and subtract these sources and a rough sky."""
        residual, exposure = exposure.data, replace(exposure, data=NO_IMAGE)
        sky = Sky(np.zeros((2, 2), REAL), residual.shape)
        per_count = exposure.per_count or 0.0
        noise = Noise(NO_IMAGE, ONES, ONES, per_count, per_count)
        fit = cls(exposure, renderer, residual, NO_IMAGE, sky, noise)
        fit.put(stars)
        fit.restart_sky()
        return fit

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the frame."""
        return self.residual.shape

    @property
    def faint_error(self) -> float:
        """The error of a lone faint star's flux, on typical sky."""
        variance = np.median(self.noise.level) * self.noise.correlation
        return float(np.sqrt(variance * self.renderer.area))

    def put(self, stars: StarList) -> None:
        """Put other sources in place of the present ones."""
        images = self.residual, self.exposure.is_usable
        if self.light.size:
            by_strips(partial(_add, REAL(1)), self.light, *images)
            self.light[:] = 0
        self.light = self.renderer.draw(stars, self.light if self.light.size else None)
        by_strips(partial(_add, REAL(-1)), self.light, *images)
        self.stars = stars

    def update(self, stars: StarList) -> None:
        """Do as `put` does, but draw only the sources that are gone or new."""
        for sign, some in ((-1, self.stars.without(stars)), (1, stars.without(self.stars))):
            for pixels, stamps in self.renderer.lights(some):
                paste(self.light, pixels, np.multiply(stamps, sign, stamps))
                stamps *= cut(self.exposure.is_usable, pixels, stamps.shape[1] // 2)
                paste(self.residual, pixels, np.negative(stamps, stamps))
        self.stars = stars

    def put_psf(self, renderer: Renderer) -> None:
        """Draw the sources with another PSF."""
        self.renderer = renderer
        self.put(self.stars)

    def mask(self, pixels: tuple[Array, ...], bit: int, name: str, count: int) -> None:
        """Leave out the rows and columns of ``count`` artefacts, of the kind with this ``bit``."""
        if not count:
            return
        exposure, is_bad = self.exposure, np.zeros(self.shape, bool)
        is_bad[pixels] = True
        artefacts = exposure.artefacts.with_pixels(is_bad, bit, name, count)
        self.exposure = replace(exposure, artefacts=artefacts)
        exposure.is_usable[pixels] = self.residual[pixels] = self.weights[pixels] = 0
        self.noise.sky[pixels] = np.inf

    @contextmanager
    def with_sky(self) -> Iterator[Array]:
        """Lend the residual with its sky put back, and NaN where it is unusable."""
        is_usable = self.exposure.is_usable
        replace(self.sky, mesh=-self.sky.mesh).subtract_from(self.residual, is_usable)
        self.residual[~is_usable] = np.nan
        yield self.residual
        self.residual[~is_usable] = 0
        self.sky.subtract_from(self.residual, is_usable)

    def restart_sky(self) -> None:
        """Measure the sky afresh, without the sources that have been found."""
        with self.with_sky() as image:
            self.sky = Sky.of_medians(image, self.renderer.fwhm)

    def refit_sky(self) -> None:
        """Move the sky towards the residual, as far as each pixel's weight allows."""
        sky = self.sky.improved(self.residual, self.weights, self.light, self.noise)
        change = replace(sky, mesh=sky.mesh - self.sky.mesh)
        change.subtract_from(self.residual, self.exposure.is_usable)
        self.sky = sky

    @property
    def wing_error(self) -> float:
        """The share by which one star's wings differ from the model's."""
        return self.renderer.wings.scatter if self.renderer.wings else WING_ERROR

    def measure_glare(self) -> None:
        """Count as noise the errors of bright stars' wings, and of galaxies' profiles."""
        self.glare = NO_IMAGE  # so that two are never held
        glare = self.renderer.wing_power(self.stars, self.wing_error)
        for pixels, stamps in self.renderer.lights(self.stars[self.stars.is_galaxy]):
            paste(glare, pixels, (REAL(GALAXY_ERROR) * stamps) ** 2)
        self.glare = glare

    def weigh(self, model_error: float | None = None, glare_scale: float = 1.0) -> None:
        """Have the weights follow the model, when next read: the data would favour low pixels."""
        noise = self.noise
        share = noise.model_error if model_error is None else model_error
        factor = noise.correlation
        self.weigh_by(factor, factor * noise.per_count, share**2, glare_scale**2)

    def weigh_by(self, *terms: float) -> None:
        """Weigh for these multiples of the sky's variance, the light, its square and the glare."""
        self._terms = terms

    @property
    def weights(self) -> Array:
        """The inverse variances. They stay as they are until `weigh` is called again."""
        if terms := self._terms:
            if terms[-1] and not self.glare.size:
                self.measure_glare()
            if not self._weights.size:
                self._weights = np.empty(self.shape, REAL)
            glare = self.glare if terms[-1] else self.light
            weigh = partial(_weigh, np.array(terms, REAL))
            by_strips(weigh, self._weights, self.noise.sky, self.light, glare)
            self._terms = ()
        return self._weights

    def without_stars(self) -> "Fit":
        """Return a copy that is smaller to keep. It needs `put` and `weigh` before it is used."""
        residual = self.residual + self.light * self.exposure.is_usable
        return Fit(self.exposure, self.renderer, residual, NO_IMAGE, self.sky, self.noise)

    def equations(self, stars: StarList | None = None) -> NormalEquations:
        """Return the equations for one step of its sources, or of these ``stars``."""
        stars = self.stars if stars is None else stars
        return normal_equations(self.renderer, stars, self.residual, self.weights)

    def chi2(self) -> float:
        """Return the chi-square of the whole frame."""
        whole = np.zeros((1, 2), int), np.array([max(self.shape)])
        return sum(by_strips(lambda *rows: _chi2(*rows, *whole)[0], self.residual, self.weights))

    def chi2_around(self, pixels: Array, halves: Array) -> Array:
        """Return the chi-square of a square about each pixel."""
        return _chi2(self.residual, self.weights, pixels, halves)


@compiled
def _add(sign: float, light: Array, residual: Array, is_usable: Array) -> None:
    for y in range(residual.shape[0]):
        for x in range(residual.shape[1]):
            residual[y, x] += sign * light[y, x] * REAL(is_usable[y, x])


@compiled
def _weigh(terms: Array, weights: Array, sky: Array, light: Array, glare: Array) -> None:
    a, b, c, d = terms
    for y in range(weights.shape[0]):
        for x in range(weights.shape[1]):
            level = abs(light[y, x])
            weights[y, x] = REAL(1) / (a * sky[y, x] + level * (b + c * level) + d * glare[y, x])


@compiled
def _chi2(residual: Array, weights: Array, pixels: Array, halves: Array) -> Array:
    sums = np.zeros(len(pixels))
    for n in range(len(pixels)):
        left, right = max(pixels[n, 0] - halves[n], 0), max(pixels[n, 0] + halves[n] + 1, 0)
        top = min(pixels[n, 1] + halves[n] + 1, len(residual))
        for y in range(max(pixels[n, 1] - halves[n], 0), top):
            values, factors, total = residual[y, left:right], weights[y, left:right], 0.0
            for x in range(len(values)):
                total += np.float64(factors[x] * values[x] * values[x])
            sums[n] += total
    return sums
