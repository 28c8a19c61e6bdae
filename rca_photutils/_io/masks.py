"""From a plane of flags to the pixels that cannot be used."""

import re

import numpy as np
from astropy.io import fits

from .._base.errors import warn
from .._numerics.robust import SURE_SIGMA
from .headers import keyword, look_up, text
from .instruments import HARMLESS_BITS, HARMLESS_NAMES

# For noticing a mask that hides the sources.
SAMPLED_PIXELS = 2**18  # enough to hold some stars, and quick
ENOUGH_PIXELS = 50  # fewer bright ones could all be of one saturated star
NEARLY_ALL = 0.98  # saturation and cosmic rays leave more of the bright pixels unmasked than this

MOST_REPAIRED = 0.1  # of its pixels: no single exposure has more interpolated


def bad_pixels(
    flags: np.ndarray, header: fits.Header, mask_header: fits.Header, bad_bits: int | None
) -> tuple[np.ndarray, str]:
    """Return which pixels are bad, and a note of the rule. ``header`` names the instrument."""
    if flags.dtype.kind == "f" and not (flags == 0).any():
        flags = np.nan_to_num(flags)  # an integer mask whose BLANK is its zero
    whose, harmless = _harmless_bits(header, mask_header)
    if flags.dtype == bool or (bad_bits is None and not harmless):
        return flags.astype(bool, copy=False), "every flag bad"
    rule = f"bad bits {bad_bits}"
    if bad_bits is None:
        # A coadd passes on these flags of each of its inputs, though the others fill the pixel.
        repaired = sum(named_flags(mask_header).get(name, 0) for name in ("INTRP", "CR"))
        if flags.dtype.kind in "iu" and np.mean(flags[::7, ::7] & repaired > 0) > MOST_REPAIRED:
            harmless |= repaired
        bad_bits = ~harmless
        rule = f"bad bits {bad_bits if bad_bits > 0 else f'all but {harmless}'} as for {whose}"
    with np.errstate(invalid="ignore"):
        flags = flags if flags.dtype.kind in "iu" else flags.astype(np.int64)
    return (flags & np.int64(bad_bits & np.iinfo(np.int64).max).astype(flags.dtype)) != 0, rule


def _harmless_bits(header: fits.Header, mask_header: fits.Header) -> tuple[str, int]:
    """Return the instrument, and the flags that leave its pixels usable."""
    bits, named = named_flags(mask_header), named_flags(header)
    for whose, names in HARMLESS_NAMES.items():
        if names[0] in named:
            return whose, sum({bits.get(name, 0) for name in names})
    return look_up(header, HARMLESS_BITS) or ("", 0)


def named_flags(header: fits.Header) -> dict[str, int]:
    """Return each flag that a header names, in cards such as MP_name, or MSKNn and MSKMn."""
    bits = {}
    for card in header:
        if named := re.fullmatch(r"(?:MP|MSK_FLAG)_([\w -]+)", card.upper()):
            if isinstance(bit := keyword(header, card), int) and 0 <= bit < 63:
                bits[named[1]] = 1 << bit
        elif numbered := re.fullmatch(r"MSKN(\d{1,4})", card):
            flag = keyword(header, f"MSKM{numbered[1]}", 1 << int(numbered[1]))
            bits[text(header, card).upper()] = flag if isinstance(flag, int) else 0
    return bits


def warn_if_sources_are_masked(
    data: np.ndarray, flags: np.ndarray, bad: np.ndarray, name: str
) -> None:
    """Notice a mask of an unknown pipeline in which a flag marks the sources themselves."""
    step = int(np.sqrt(data.size / SAMPLED_PIXELS)) + 1
    data, flags, bad = (plane[::step, ::step] for plane in (data, flags, bad))
    sky = data[~bad & np.isfinite(data)].astype(float)
    if not sky.size:
        return
    low, middle = np.percentile(sky, [16, 50])
    bright = data > middle + SURE_SIGMA * (middle - low)
    if bright.sum() >= ENOUGH_PIXELS and bad[bright].mean() > NEARLY_ALL:
        values, counts = np.unique(flags[bright], return_counts=True)
        warn(
            f"The mask of {name} hides nearly all its bright pixels, mostly with the value "
            f"{values[counts.argmax()]}. If that marks sources, leave it out of `bad_bits`."
        )
