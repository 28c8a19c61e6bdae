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
from .._base.reading import open_fits, reading
from .catalogs import with_positions, without_blanks
from .columns import IS_SCIENCE, POSITIONS_NOTE
from .extensions import MOST_COLORS, is_table
from .files import is_path, numpy_array
from .fits_images import TABLE_FOR_IMAGE, ImageFile, from_memory
from .formats import fits_tables
from .image import Image, as_image
from .options import ImageOptions

WIDEST_OF_FEW_STAMPS = 64  # a cube of three or four wider planes is taken for a colour picture


@dataclass(frozen=True)
class Chip:
    """One detector of one exposure, not yet read, and its catalogue."""

    name: str  # for messages
    load: Callable[[], Any]  # returns an array or NDData
    shape: tuple[int, ...] = ()
    header: Any = field(default_factory=dict)
    label: str = "0"
    index: int = 0  # of its extension
    place: int = 1  # among the file's chips
    n_chips: int = 1
    image_number: int = 1  # among all the file's images, noise and masks included
    n_images: int = 1
    in_mosaic: bool = False
    is_alone: bool = True  # no other chip of its file is asked for
    path: Any = None
    exposure: Any = None  # its file's label among the others
    catalog: Table | None = None
    shares_catalog: bool = False  # with other exposures
    is_in_file: bool = False  # each `load` gives new pixels, which need no copy
    is_catalog: bool = False  # its pixels are its own catalogue's VIGNET column

    @property
    def is_cube(self) -> bool:
        """Whether it is a cube of stars' stamps, and not an image or a colour picture."""
        if len(self.shape) != 3 or self.shape[-1] <= MOST_COLORS:
            return self.is_catalog
        return self.shape[0] > MOST_COLORS or max(self.shape) <= WIDEST_OF_FEW_STAMPS

    def number(self, highest: float) -> int:
        """Return its number in a catalogue or model whose chips are numbered up to ``highest``.

        SourceExtractor and PSFEx count every image, so SCI,2 after SCI, ERR and DQ is their 4.
        """
        return self.image_number if highest > self.n_chips else self.place

    def read(self, saturation: float | None = None, gain: float | None = None) -> Image:
        """Read it as an image, with the user's values in place of the header's."""
        if self.is_catalog:
            raise RCAError(f"{self.name} {TABLE_FOR_IMAGE}")
        image = as_image(self.load(), self.name, saturation, gain, copy=not self.is_in_file)
        if self.catalog is None:
            return image
        return replace(image, notes=(*image.notes, self.catalog.meta[POSITIONS_NOTE]))


def chips_of(given: Any, options: ImageOptions, name: str) -> Iterator[Chip]:
    """Yield the chips of a file or array. Each can be read until the next is asked for."""
    if is_path(given) and (array := numpy_array(given)) is not None:
        given, name = array, str(given)
    if not is_path(given):
        image = from_memory(given, options, name)
        yield Chip(name, lambda: image, image.data.shape, image.meta)
        return
    with open_fits(given) as hdus:
        with reading(given):
            is_catalog = any(is_table(hdu) and "VIGNET" in hdu.columns.names for hdu in hdus)
        yield from (_vignet_chips if is_catalog else _image_chips)(given, hdus, options)


def _image_chips(path: Any, hdus: fits.HDUList, options: ImageOptions) -> Iterator[Chip]:
    file = ImageFile(path, hdus, options)
    for chip in file.chips:
        yield Chip(
            name=f"{path}[{chip.label}]" if file.is_mosaic else str(path),
            load=partial(file.read, chip),
            shape=chip.shape,
            header=ChainMap(chip.hdu.header, hdus[0].header),
            label=chip.label,
            index=chip.index,
            place=file.all_chips.index(chip) + 1,
            n_chips=len(file.all_chips),
            image_number=file.images.index(chip) + 1,
            n_images=len(file.images),
            in_mosaic=file.is_mosaic,
            is_alone=len(file.chips) == 1,
            is_in_file=True,
        )


def _vignet_chips(path: Any, hdus: fits.HDUList, options: ImageOptions) -> Iterator[Chip]:
    """Yield the tables of a SourceExtractor catalogue that holds its own stamps."""
    tables = fits_tables(path, hdus, None)
    labels = [str(n) for n, table in enumerate(tables, 1) if table.meta.get(IS_SCIENCE, True)]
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
