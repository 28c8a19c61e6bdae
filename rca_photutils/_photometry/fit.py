"""One frame's model, and its cost."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._base.compiled import compiled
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
    weights: Array = field(default_factory=NO_IMAGE.copy)  # as `weigh` last left them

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

    def put(self, stars: StarList, light: Array | None = None) -> None:
        """Put other sources in place of the present ones. Their ``light`` may be given."""
        light = self.renderer.draw(stars) if light is None else light
        before = self.light if self.light.size else np.zeros_like(light)
        _exchange(self.residual, before, light, self.exposure.is_usable)
        self.stars, self.light = stars, light

    def update(self, stars: StarList) -> None:
        """Do as `put` does, but draw only the sources that are gone or new."""
        old, new = (each.xy @ (1, 1j) * each.flux for each in (self.stars, stars))
        light = self.renderer.draw(self.stars[~np.isin(old, new)], self.light.copy(), -1)
        self.put(stars, self.renderer.draw(stars[~np.isin(new, old)], light))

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

    def restart_sky(self) -> None:
        """Measure the sky afresh, without the sources that have been found."""
        data = self.sky.image()
        data += self.residual
        data[~self.exposure.is_usable] = np.nan
        self.sky = Sky.of_medians(data, self.renderer.fwhm)
        np.subtract(data, self.sky.image(), self.residual, where=self.exposure.is_usable)

    def refit_sky(self) -> None:
        """Move the sky towards the residual, as far as each pixel's weight allows."""
        before, self.sky = (
            self.sky,
            self.sky.improved(self.residual, self.weights, self.light, self.noise),
        )
        change = replace(before, mesh=self.sky.mesh - before.mesh).image()
        np.subtract(self.residual, change, self.residual, where=self.exposure.is_usable)

    @property
    def wing_error(self) -> float:
        """The share by which one star's wings differ from the model's."""
        return self.renderer.wings.scatter if self.renderer.wings else WING_ERROR

    def measure_glare(self) -> None:
        """Count as noise the errors of bright stars' wings, and of galaxies' profiles."""
        self.glare = NO_IMAGE  # so that two are never held
        glare = self.renderer.wing_power(self.stars)
        glare *= REAL(self.wing_error**2)
        if self.stars.is_galaxy.any():
            galaxies = self.renderer.draw(self.stars[self.stars.is_galaxy])
            galaxies *= REAL(GALAXY_ERROR)
            glare += np.square(galaxies, galaxies)
        self.glare = glare

    def weigh(self, model_error: float | None = None, glare_scale: float = 1.0) -> None:
        """Set the inverse variances from the model: the data's own would favour low pixels."""
        noise = self.noise
        if self.glare.shape != self.shape:
            self.measure_glare()
        share = noise.model_error if model_error is None else model_error
        correlation = noise.correlation
        self.weigh_by(correlation, correlation * noise.per_count, share**2, glare_scale**2)

    def weigh_by(self, *terms: float) -> None:
        """Set the weights for these multiples of sky variance, light, light squared and glare."""
        if self.weights.shape != self.shape:
            self.weights = np.empty(self.shape, REAL)
        glare = self.glare if terms[-1] else self.light
        _weigh(self.weights, self.noise.sky, self.light, glare, np.array(terms, REAL))

    def equations(self, stars: StarList | None = None) -> NormalEquations:
        """Return the equations for one step of its sources, or of these ``stars``."""
        stars = self.stars if stars is None else stars
        return normal_equations(self.renderer, stars, self.residual, self.weights)

    def rises(self, light: Array, pixels: Array, halves: Array) -> Array:
        """Return how far the chi-square of each square would rise, were the sources' light this."""
        return _rises(self.residual, self.weights, self.light, light, pixels, halves)


@compiled
def _exchange(residual: Array, old: Array, new: Array, is_usable: Array) -> None:
    for y in range(residual.shape[0]):
        for x in range(residual.shape[1]):
            residual[y, x] += (old[y, x] - new[y, x]) * REAL(is_usable[y, x])


@compiled
def _weigh(weights: Array, sky: Array, light: Array, glare: Array, terms: Array) -> None:
    a, b, c, d = terms
    for y in range(weights.shape[0]):
        for x in range(weights.shape[1]):
            level = abs(light[y, x])
            weights[y, x] = REAL(1) / (a * sky[y, x] + level * (b + c * level) + d * glare[y, x])


@compiled
def _rises(
    residual: Array, weights: Array, old: Array, new: Array, pixels: Array, halves: Array
) -> Array:
    rises = np.zeros(len(pixels))
    for n in range(len(pixels)):
        left, right = max(pixels[n, 0] - halves[n], 0), pixels[n, 0] + halves[n] + 1
        top = min(pixels[n, 1] + halves[n] + 1, len(residual))
        for y in range(max(pixels[n, 1] - halves[n], 0), top):
            total = REAL(0)
            for x in range(left, min(right, residual.shape[1])):
                at = np.uint64(y), np.uint64(x)  # which spares the test for a negative index
                change = old[at] - new[at]
                total += weights[at] * change * (change + REAL(2) * residual[at])
            rises[n] += total
    return rises
