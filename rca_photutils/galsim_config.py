"""An RCA model as the PSF of a GalSim configuration file.

Listing this module under ``modules`` registers the input ``rca_psf`` and the object type
``RCAPSF``.
"""

from pathlib import Path
from typing import Any

from astropy.coordinates import ICRS
from astropy.units import deg

from ._base.errors import RCAError, require
from ._psf.model import RCAPSF, field_of

__all__: list[str] = []

_galsim = require("galsim", "galsim")
_LABELS = {"chip": str, "exposure": str, "color": float}
_POSITIONS = {"image_pos": _galsim.PositionD, "sky_pos": _galsim.CelestialCoord}
_WITHOUT_PIXEL = ("no_pixel", "sb")


class _Input:
    """The model of one file. With ``nproc``, workers reach its public methods through a proxy."""

    _req_params = {"file_name": str}  # noqa: RUF012 - GalSim reads these from the class
    _opt_params = {"dir": str}  # noqa: RUF012

    def __init__(self, file_name: str, dir: str = "") -> None:
        self._psf = RCAPSF.read(Path(dir, file_name))

    def profile(self, labels: dict[str, Any], *position: Any) -> Any:
        """Return the profile at a zero-based ``x, y`` in pixels, or on the sky in arcseconds."""
        return (self._psf.select(**labels) if labels else self._psf).to_galsim(*position)

    def is_mosaic_on_sky(self) -> bool:
        """Say whether there are chips to choose among by their WCS."""
        return len(self._psf.chips) > 1 and any(each.wcs for each in field_of(self._psf).placements)


def _build(config: dict, base: dict, ignore: list, gsparams: dict, logger: Any) -> tuple[Any, bool]:
    """Build the PSF of the current object, which is never safe to reuse for another."""
    model = _galsim.config.GetInputObj("rca_psf", config, base, "RCAPSF")
    optional = {"flux": float, "num": int, **_POSITIONS, **_LABELS}
    params, _ = _galsim.config.GetAllParams(config, base, opt=optional, ignore=ignore)
    labels = {name: params[name] for name in _LABELS if name in params}
    sky = params.get("sky_pos")
    if not params.keys() & {"chip", *_POSITIONS} and model.is_mosaic_on_sky():
        sky = base.get("sky_pos")
    try:
        if sky is None:
            profile = _in_image(model, params.get("image_pos", base.get("image_pos")), labels, base)
        else:
            profile = model.profile(labels, ICRS(sky.ra.deg * deg, sky.dec.deg * deg))
    except RCAError as error:
        raise _galsim.GalSimConfigError(f"RCAPSF: {error}") from error
    _warn_of_second_pixel(base, logger)
    return profile.withFlux(params.get("flux", 1.0)).withGSParams(**gsparams), False


def _in_image(model: _Input, position: Any, labels: dict[str, Any], base: dict) -> Any:
    """Return the profile at one of GalSim's image positions, in the image's world coordinates."""
    if position is None:
        raise _galsim.GalSimConfigError(
            "RCAPSF needs each object's position. Give image_pos or world_pos in the image field, "
            "or image_pos or sky_pos in the psf field."
        )
    zero_based = position - base.get("image_origin", _galsim.PositionI(1, 1))
    profile = model.profile(labels, zero_based.x, zero_based.y)
    return base["wcs"].toWorld(profile, image_pos=position) if "wcs" in base else profile


def _warn_of_second_pixel(base: dict, logger: Any) -> None:
    method = base.get("stamp", {}).get("draw_method", "auto")
    if isinstance(method, str) and method not in _WITHOUT_PIXEL and "_rca_warned" not in base:
        base["_rca_warned"] = True
        _galsim.config.LoggerWrapper(logger).warning(
            "RCAPSF already includes the pixel, and draw_method %s adds it again. "
            "Set draw_method: no_pixel.",
            method,
        )


_galsim.config.RegisterInputType("rca_psf", _galsim.config.InputLoader(_Input))
_galsim.config.RegisterObjectType("RCAPSF", _build, input_type="rca_psf")
