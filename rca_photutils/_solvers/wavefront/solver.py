"""The fit with optics, step by step. docs/optics.rst gives the reasons."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._field.labels import StarLabels
from ..._numerics.arrays import Array
from ..rca.settings import Settings
from ..rca.solver import solve
from ..stamps import Solution, Stamps
from . import parameters as p
from .fit import OpticsFit
from .initial_model import InitialModel
from .joining import join, subtract
from .layout import Layout
from .refine import refine
from .search import field_starts, fit_middle, shows_diffraction
from .variation import Variation

# The optics must win by this share of the default's degrees of freedom, whose count is rough.
MARGIN = 0.25
# Mallows's Cp assumes independent noise. Measured on real stars: if they differ from the model by
# more than this share of their light, fewer parameters no longer predict better.
MOST_SCATTER = 0.03
# Often the optics leave nothing, and at RCA's usual bar a component of pure noise would survive.
SKILL_PER_DOF = 0.3
MAP_SIDE = 9  # points along each axis of the maps that are reported
MAPS = {
    "focus": p.FOCUS,
    "astigmatism_0": p.ASTIGMATISM[0],
    "astigmatism_45": p.ASTIGMATISM[1],
    "coma_x": p.COMA[0],
    "coma_y": p.COMA[1],
}
USED = (
    "Images in focus cannot tell the common sign of focus and astigmatism. It is chosen to make "
    "the mean focus positive. The sign of coma is measured."
)


def solve_with_optics(
    stamps: Stamps, labels: StarLabels, settings: Settings, progress: Callable[[], object]
) -> Solution:
    """Fit the stars by RCA alone and with a wavefront before it, and return the better model."""
    # 1. The default model finds the centres, the noise and the outliers, and guides the search.
    default = solve(stamps, labels, settings, progress)
    if labels.plane and len(np.unique(labels.chip)) < labels.frames[0]:
        return _without_optics(default, "a chip has no stars to fit its wavefront to")
    per_chip = default
    if labels.plane:  # each chip has a wavefront of its own, in its own pixels
        labels = replace(labels, plane=None)
        per_chip = solve(stamps, labels, settings, progress)
    initial = InitialModel.of(stamps, labels, per_chip)
    if initial is None:
        return _without_optics(default, "the stars gave no PSF to start from")

    # 2. The pupil, from one PSF.
    middle = fit_middle(initial)
    if not shows_diffraction(middle, initial.width):
        return _without_optics(default, "seeing or another blur hides the diffraction")

    # 3. The wavefront over the field, from many starts on a few PSFs.
    starts = field_starts(initial, middle)

    # 4. The optics from the stars.
    optics = refine(initial, starts, progress)
    variation = Variation.of(optics, initial, settings)

    # 5. RCA on what they leave.
    left, expected = subtract(initial, optics, variation)
    room = settings.n_components and settings.n_components - len(variation.components)
    settings = replace(settings, n_components=room, skill_per_dof=SKILL_PER_DOF, turbulence=False)
    rest = solve(left, labels, settings, progress, expected)

    # 6. Choose a model. Optics that leave much to RCA are the wrong formula, and must gain more.
    if advantage(default, rest, optics.posterior.dof.sum()) < max(MARGIN * default.dof, rest.dof):
        return _without_optics(default, "they predict the stars no better than RCA alone")
    field = join(rest, expected, variation, optics, initial.layout)
    return replace(
        rest,
        field=field,
        choices=rest.choices | {"n_components": len(field.components)},
        optics=_describe(optics.fit, initial.layout, field.bounds),
    )


def advantage(default: Solution, rest: Solution, optics_dof: float) -> float:
    """Estimate how much lower the chi-square of new stars would be with the optics: Mallows's Cp.

    Both models are judged with the same weights, the mean of those that they learnt.
    """
    assert default.residual is not None and rest.residual is not None
    weights = (_weights(default) + _weights(rest)) / 2
    closer = (weights * (default.residual**2 - rest.residual**2)).sum(dtype=float)
    saved = default.dof - rest.dof - optics_dof
    scatter = cast(dict[str, float], rest.choices["noise"])["c"]
    credit = saved / (1 + scatter / MOST_SCATTER**2)
    return float(closer + 2 * min(saved, credit))


def _weights(solution: Solution) -> Array:
    return solution.pixel_weights * np.reshape(solution.weight, (-1, 1, 1))


def _without_optics(default: Solution, reason: str) -> Solution:
    note = f"The optics were not used: {reason}. The model is the one that `optics` left off gives."
    return replace(default, optics={"used": False, "note": note})


def _describe(fit: OpticsFit, layout: Layout, bounds: Array) -> dict[str, Any]:
    """Give the pupil, and maps ``[y, x]`` over ``bounds`` in waves RMS, as JSON can hold them."""
    x, y = np.linspace(bounds[::2], bounds[1::2], MAP_SIDE).T
    values = layout.columns(np.reshape(np.meshgrid(x, y), (2, -1)).T) @ fit.weights
    if values[:, p.FOCUS].mean() < 0:
        values[:, [p.FOCUS, *p.ASTIGMATISM]] *= -1
    shared = fit.weights[0]
    return {
        "used": True,
        "note": USED,
        "cutoff": round(fit.cutoff, 4),
        "obscuration": round(float(shared[p.OBSCURATION]), 3),
        "bandwidth": round(float(np.sqrt(12) * shared[p.BANDWIDTH]), 3),
        "blur": round(float(np.sqrt(max(shared[p.BLUR], 0))), 3),
        "x": x.round(1).tolist(),
        "y": y.round(1).tolist(),
        **{name: values[:, j].reshape(len(y), -1).round(4).tolist() for name, j in MAPS.items()},
    }
