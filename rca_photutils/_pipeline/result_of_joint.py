"""A joint fit as a result: its magnitudes, its metadata, and artificial stars in all its frames."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import Table

from .._base.errors import RCAError
from .._calibration.artificial import Target, draw
from .._calibration.magnitudes import add_magnitudes, flux_unit, set_unit
from .._calibration.metadata import describe_chips, describe_columns
from .._calibration.zero_points import flux_zero_point, from_header
from .._io.image import Image
from .._joint.flags import MEANINGS
from .._joint.frames import Frame
from .._photometry import injection
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .._psf.model import RCAPSF
from .joint import Joint
from .photometry import Measured
from .result import Photometry, Run

Again = Callable[..., Joint]  # `measure_jointly`, lacking only ``model_of`` and ``alter``


def joint_result(joint: Joint, psf: RCAPSF, run: Run, again: Again) -> Photometry:
    """Calibrate a joint fit. Each filter's first frame sets its scale, and so its zero point."""
    table = joint.table.copy(copy_data=False)
    epochs = joint.epochs.copy(copy_data=False)
    chip = Measured.of(joint.chip, joint.image, joint.fit, joint.table, keep_images=True)
    chip = replace(chip, note=joint.note)
    zero_point = run.calibration.zero_point(chip)
    unit = flux_unit(joint.image.unit)
    meta = run.meta | describe_chips([chip], [zero_point])
    if joint.left_out:
        meta["left_out"] = joint.left_out

    of_epochs = np.full(len(epochs), np.nan)
    for number, frame in enumerate(_first_of_each_filter(joint.frames)):
        name = frame.filter or "unknown"
        own = from_header(frame.zero_point, frame.zero_point_system) if number else zero_point
        of_flux = flux_zero_point(own, frame.total)
        suffix = f"_{name}" if number else ""
        add_magnitudes(table, of_flux, limits=True, suffix=suffix)
        set_unit(table, unit, suffix)
        of_epochs[epochs["filter"] == name if "filter" in epochs.colnames else ...] = of_flux
        if number and own:
            meta.setdefault("zp_other", []).append(f"{name} has {own}")
    add_magnitudes(epochs, of_epochs, limits=True)
    set_unit(epochs, unit)
    table.meta = meta | describe_columns(table.colnames, MEANINGS)
    epochs.meta = meta | describe_columns(epochs.colnames, MEANINGS)
    target_of = partial(_target, frames=joint.frames, run=run, again=again)
    return Photometry(table, psf, epochs, [chip], [zero_point], run, target_of)


def _first_of_each_filter(frames: list[Frame]) -> list[Frame]:
    firsts: dict[str | None, Frame] = {}
    for frame in frames:
        firsts.setdefault(frame.filter, frame)
    return list(firsts.values())


def _target(chip: Measured, frames: list[Frame], run: Run, again: Again) -> Target:
    """Return the target for steady stars on the first frame, which go into every frame."""
    if len(_first_of_each_filter(frames)) > 1:
        raise RCAError(
            "The images are in several filters, and artificial stars have no colours. Measure "
            "each filter by itself."
        )
    scene = chip.scene
    assert scene is not None
    models = {frame.label: frame.psf for frame in frames}
    by_index = {frame.index: frame for frame in frames}

    def measure(stars: StarList, rng: np.random.Generator) -> Table:
        seed = int(rng.integers(2**32))

        def alter(index: int, image: Image) -> Image:
            if index not in by_index:
                return image
            noise = np.random.default_rng([seed, index])
            return _with_stars(image, by_index[index], stars, scene.correlation, noise)

        return again(lambda one: models.get(one.exposure), alter=alter).table

    if run.is_listed:  # the table then lacks the unlisted stars
        real = scene.stars
    else:
        rows = chip.table[np.isfinite(chip.table["flux"])]
        real = StarList.at(np.c_[rows["x"], rows["y"]], np.asarray(rows["flux"]))
    depth = np.linalg.norm([frame.scale / frame.unit for frame in frames]) * frames[0].unit
    limit = scene.limiting_flux(run.options.threshold) / float(depth)
    return Target(chip, real, limit, scene.renderer.area, scene.per_count, measure)


def _with_stars(
    image: Image, frame: Frame, stars: StarList, correlation: float, rng: np.random.Generator
) -> Image:
    here = StarList.at(frame.to_frame(stars.xy), stars.flux * frame.scale)
    light = draw(Renderer(frame.psf, image.data.shape, frame.unit), here)
    is_in_map = image.error_has_photons and frame.gain == image.gain
    per_count = 0.0 if is_in_map or not frame.gain else 1 / frame.gain
    return injection.with_light(image, light, per_count, correlation, rng)
