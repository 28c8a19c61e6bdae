"""The chips of a file or array, one at a time, so that only one is in memory."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .._base.errors import RCAError
from .catalogs import POSITIONS_NOTE, with_positions, without_blanks
from .detectors import Window, window_of
from .files import clean_header, is_numpy, is_path, load_array, open_fits, reading
from .fits_images import ImageFile
from .headers import filter_name
from .image import Image, as_image
from .options import MOST_COLORS, ImageOptions, with_options
from .tables import fits_tables, is_of_science_image

WIDEST_OF_FEW_STAMPS = 64  # a cube of three or four wider planes is a colour picture


@dataclass(frozen=True)
class Chip:
    """One detector of one exposure, not yet read, and its catalogue."""

    name: str  # for messages
    load: Callable[[], Any]  # returns an array or NDData
    is_cube: bool = False
    label: str = "0"
    index: int = 0  # of its extension
    place: int = 1  # among the file's chips
    n_chips: int = 1
    image_number: int = 1  # among all the file's images, noise and masks included
    n_images: int = 1
    cards: dict[str, object] = field(default_factory=dict)  # such as CCDNUM
    in_mosaic: bool = False
    is_alone: bool = True  # no other chip of its file is asked for
    window: Window | None = None  # where it lies in a space telescope's camera
    filter: str | None = None
    path: Any = None
    exposure: Any = None  # its file's label among the others
    catalog: Table | None = None
    shares_catalog: bool = False  # with other exposures
    is_catalog: bool = False  # its pixels are its own catalogue's VIGNET column

    def number(self, highest: float) -> int:
        """Return its number in a catalogue or model whose chips are numbered up to ``highest``.

        SourceExtractor and PSFEx count every image, so SCI,2 after SCI, ERR and DQ is their 4.
        """
        return self.image_number if highest > self.n_chips else self.place

    def read(self, saturation: float | None = None, gain: float | None = None) -> Image:
        """Read it as an image, with the user's values in place of the header's."""
        if self.is_catalog:
            raise RCAError(
                f"{self.name} holds a table, not an image. Give the image, and the table as "
                "`catalog`."
            )
        image = as_image(self.load(), self.name, saturation, gain)
        if self.catalog is None:
            return image
        return replace(image, notes=(*image.notes, self.catalog.meta[POSITIONS_NOTE]))


def chips_of(given: Any, options: ImageOptions, name: str) -> Iterator[Chip]:
    """Yield the chips of a file or array. Each can be read until the next is asked for."""
    if is_path(given) and is_numpy(given):
        yield _array_chip(str(given), load_array(given), options)
    elif is_path(given):
        with open_fits(given) as hdus:
            with reading(given):
                is_catalog = any(map(_has_vignets, hdus))
            yield from (_vignet_chips if is_catalog else _image_chips)(given, hdus, options)
    else:
        yield _array_chip(name, given, options)


def _array_chip(name: str, given: Any, options: ImageOptions) -> Chip:
    image = with_options(given, options, name)
    header = clean_header(image.meta)
    return Chip(
        name,
        lambda: image,
        is_cube=_holds_stamps(image.data.shape),
        window=window_of(header, image.data.shape),
        filter=filter_name(header),
    )


def _holds_stamps(shape: tuple[int, ...]) -> bool:
    if len(shape) != 3 or shape[-1] <= MOST_COLORS:
        return False
    return shape[0] > MOST_COLORS or max(shape) <= WIDEST_OF_FEW_STAMPS


def _image_chips(path: Any, hdus: fits.HDUList, options: ImageOptions) -> Iterator[Chip]:
    file = ImageFile(path, hdus, options)
    for plane in file.chips:
        header: Any = ChainMap(hdus[plane.index].header, hdus[0].header)
        yield Chip(
            name=f"{path}[{plane.label}]" if file.is_mosaic else str(path),
            load=partial(file.read, plane),
            is_cube=_holds_stamps(plane.shape),
            label=plane.label,
            index=plane.index,
            place=file.all_chips.index(plane) + 1,
            n_chips=len(file.all_chips),
            image_number=file.planes.index(plane) + 1,
            n_images=len(file.planes),
            cards=plane.chip_cards,
            in_mosaic=file.is_mosaic,
            is_alone=len(file.chips) == 1,
            window=window_of(header, plane.shape),
            filter=filter_name(header),
        )


def _has_vignets(hdu: Any) -> bool:
    return not hdu.is_image and isinstance(hdu, fits.BinTableHDU) and "VIGNET" in hdu.columns.names


def _vignet_chips(path: Any, hdus: fits.HDUList, options: ImageOptions) -> Iterator[Chip]:
    tables = fits_tables(path, hdus, None)
    labels = [str(place) for place, table in enumerate(tables, 1) if is_of_science_image(table)]
    in_mosaic = len(labels) > 1
    wanted = [str(ext) for ext in options.extensions if ext != "all"] or labels
    if not set(wanted) <= set(labels):
        raise RCAError(f"{path} has chips {', '.join(labels)}. Choose among them with `ext`.")
    for place, table in enumerate(tables, 1):
        if str(place) not in wanted or (in_mosaic and not len(table)):
            continue
        name = f"{path}[{place}]" if in_mosaic else str(path)
        table = without_blanks(with_positions(table, name))
        if "VIGNET" not in table.colnames or np.ndim(table["VIGNET"]) != 3:
            raise RCAError(f"{name} has no two-dimensional VIGNET. Give the image instead.")
        yield Chip(
            name=name,
            load=partial(table.field, "VIGNET"),
            is_cube=True,
            label=str(place),
            index=place,
            place=labels.index(str(place)) + 1,
            n_chips=len(labels),
            image_number=place,
            n_images=len(tables),
            in_mosaic=in_mosaic,
            is_alone=len(wanted) == 1,
            catalog=table,
            is_catalog=True,
        )
