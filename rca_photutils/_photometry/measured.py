"""One chip's photometry before it is calibrated, whether of one frame or of a night's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table

from .._detection.artefacts import Artefacts
from .._io.chips import Chip
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .._psf.model import RCAPSF
from .fit import Fit
from .rendering import Renderer
from .sky import Sky
from .star_list import StarList


@dataclass(frozen=True)
class Scene:
    """What outlives a fit, in the image's unit. The fit itself is several times larger."""

    residual: Array  # NaN where unusable
    smooth_sky: Sky
    artefacts: Artefacts
    stars: StarList
    renderer: Renderer  # which takes fluxes in its own `unit`
    sky_sigma: float  # of a typical pixel
    per_count: float  # as in `Noise`
    correlation: float

    @classmethod
    def of(cls, fit: Fit) -> "Scene":
        """Convert from the fit's unit."""
        exposure = fit.exposure
        unit = exposure.unit
        residual = fit.residual * REAL(unit)
        residual[~exposure.is_usable] = np.nan
        return cls(
            residual=residual,
            smooth_sky=replace(fit.sky, mesh=fit.sky.mesh * REAL(unit) + REAL(exposure.level)),
            artefacts=exposure.artefacts,
            stars=StarList.at(fit.stars.xy, fit.stars.flux * unit),
            renderer=replace(fit.renderer),  # without its cached tables
            sky_sigma=float(np.median(fit.noise.level)) ** 0.5 * unit,
            per_count=fit.noise.per_count * unit,
            correlation=fit.noise.correlation,
        )

    @cached_property
    def sky(self) -> Array:
        """The sky at every pixel, with the trails and offsets that were subtracted."""
        return self.artefacts.remove_light(self.smooth_sky.image(), -self.renderer.unit)

    def limiting_flux(self, threshold: float) -> float:
        """Return the flux of a lone star on typical sky that is ``threshold`` sigma."""
        area = 1 / np.sum(self.renderer.typical**2)
        return threshold * self.sky_sigma * float(np.sqrt(area * self.correlation))


@dataclass(frozen=True)
class Band:
    """The field in one filter, on the flux scale of its first frame."""

    stars: Table  # every source, listed or not. All the bands of a chip have the same rows.
    image: Image  # that frame, without its pixels
    total: float  # flux_total over flux
    suffix: str = ""  # of its columns in the chip's table


@dataclass(frozen=True)
class Measured:
    """One chip's photometry, on the pixels and in the unit of its first frame."""

    table: Table  # the rows to report
    bands: list[Band]  # only a joint fit has more than one
    chip: Chip  # its names alone: it can no longer be read
    image: Image  # without its pixels, unless they are kept
    shape: tuple[int, ...]
    psf: RCAPSF
    fwhm: float
    note: str
    scene: Scene | None  # kept with the pixels
    epochs: Table | None = None  # this and the rest are of a joint fit
    frames: Table | None = None  # a row for each: its time, seeing, sky and transparency
    left_out: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, chip: Chip, image: Image, fit: Fit, table: Table, stars: Table, keep_images: bool
    ) -> "Measured":
        """Keep what is needed of a finished fit, whose sources are ``stars``."""
        bare = without_pixels(image)
        return cls(
            table=table,
            bands=[Band(stars, bare, fit.renderer.total)],
            chip=replace(chip, load=tuple, path=None, catalog=None),
            image=image if keep_images else bare,
            shape=fit.shape,
            psf=fit.renderer.psf,
            fwhm=fit.renderer.fwhm,
            note="",
            scene=Scene.of(fit) if keep_images else None,
        )

    @property
    def total(self) -> float:
        """``flux_total`` over ``flux``."""
        return self.bands[0].total

    @property
    def labels(self) -> dict[str, Any]:
        """What tells its rows from those of other chips."""
        names = self.table.colnames[: self.table.index_column("flux_total")]
        return {name: self.table[name][0] for name in ("image", "chip") if name in names}


def without_pixels(image: Image) -> Image:
    """Return what an image's header says."""
    return replace(image, data=np.empty((0, 0)), error=None)
