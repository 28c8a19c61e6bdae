"""The problem that is left for RCA.

Each star has the optics' variation taken out, so that it would show their mean PSF if they were
exact. RCA expects that mean, and needs components only for what the optics missed.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._numerics.sampling import offsets
from ..rca.expectation import Expectation
from ..rca.settings import Settings
from ..stamps import Stamps
from .cores import match
from .guide import Guide
from .refine import Optics
from .variation import BATCH, Variation

# Often nothing is left, and at RCA's usual bar one component of pure noise would then survive.
SKILL_PER_DOF = 0.3


@dataclass(frozen=True)
class Remainder:
    """Stamps, and the mean PSF that is expected of them."""

    stamps: Stamps
    mean: Expectation
    components: int  # that the optics have taken

    @classmethod
    def of(cls, guide: Guide, optics: Optics, variation: Variation) -> "Remainder":
        """Fit every star's flux and centre with the optics, and subtract."""
        labels = guide.labels
        painter = variation.painter
        xy = guide.xy
        data = guide.stamps.data.copy()
        centres = guide.solution.centres.copy()
        flux = np.empty(len(data))
        for start in range(0, len(data), BATCH):
            part = slice(start, start + BATCH)
            columns = optics.layout.columns(xy[part], labels.chip[part], labels.exposure[part])
            changes = np.tensordot(variation.coefficients(columns), variation.components, 1)
            cores = guide.star_cores(part, optics.fit.match.cores.radius_px)
            fitted = match(cores, painter.telescope.grid, variation.mean + changes, steps=12)
            centres[part] -= fitted.cores.shift_from(cores)
            flux[part] = fitted.flux
            sampler = painter.sampler(*offsets(centres[part], data.shape))
            data[part] -= flux[part, None, None] * sampler.forward(changes)
        band_limit = max(variation.band_limit, cast(float, guide.solution.choices["band_limit"]))
        return cls(
            replace(guide.stamps, data=data * guide.stamps.usable),
            Expectation(variation.mean_image, band_limit, centres, flux),
            len(variation.components),
        )

    def settings(self, settings: Settings) -> Settings:
        """Leave RCA the rest of the components, if the caller fixed their number."""
        room = settings.n_components and settings.n_components - self.components
        # The optics' ripples are written on the same graph, which must keep its short edges.
        return replace(settings, n_components=room, skill_per_dof=SKILL_PER_DOF, choose_graph=False)
