import tracemalloc
from contextlib import suppress

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from rca_photutils import RCAError, RCAWarning, read_image
from rca_photutils._io.image import as_image
from rca_photutils._io.inputs import Inputs, each_chip

PIXELS = np.arange(1, 1201, dtype="f4").reshape(30, 40)
SIGMA = np.full(PIXELS.shape, 4, "f4")
FLAGS = (PIXELS == 7).astype("i2")
KINDS = [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]


def write(path, *planes, primary=None, header=None, kind=fits.ImageHDU):
    hdus = [fits.PrimaryHDU(primary, fits.Header(header or {}))]
    for name, data, *version in planes:
        hdus.append(kind(data, name=name))
        if version:
            hdus[-1].ver = version[0]
    fits.HDUList(hdus).writeto(path)
    return path


def replace_card(path, start, card):
    raw = path.read_bytes()
    at = raw.index(start.encode())
    path.write_bytes(raw[:at] + card.ljust(80).encode("latin-1") + raw[at + 80 :])


@pytest.mark.parametrize(
    ("name", "power"),
    [("ERR", 1), ("sigma", 1), ("Error image", 1), ("RMS", 1), ("var", 2), ("VARIANCE", 2),
     ("WHT", -2), ("weight", -2), ("IVAR", -2), ("inverse variance", -2)],
)  # fmt: skip
def test_every_kind_of_noise_plane_gives_the_same_sigma(tmp_path, name, power):
    path = write(tmp_path / "a.fits", (name, SIGMA**power), ("sci", PIXELS), ("Dq", FLAGS))
    frame = as_image(read_image(path))
    np.testing.assert_array_equal(frame.error, SIGMA)
    np.testing.assert_array_equal(frame.data, np.where(FLAGS, np.nan, PIXELS))


@pytest.mark.parametrize(("kind", "power"), KINDS)
def test_ccddata_in_memory_and_on_disk(tmp_path, kind, power):
    image = CCDData(PIXELS, unit="adu", uncertainty=kind(SIGMA**power), mask=FLAGS > 0)
    image.write(tmp_path / "a.fits")
    for frame in map(as_image, (image, read_image(tmp_path / "a.fits"))):
        np.testing.assert_array_equal(frame.error, SIGMA)
        assert np.isnan(frame.data).sum() == 1
    assert not np.isnan(image.data).any()


@pytest.mark.parametrize(("kind", "power"), KINDS)
def test_uncertainty_in_another_unit(kind, power):
    image = NDData(PIXELS, unit=u.Jy, uncertainty=kind((1000 * SIGMA * u.mJy) ** power))
    np.testing.assert_allclose(as_image(image).error, SIGMA, rtol=1e-5)


def test_unusable_arrays_are_refused():
    for image, message in [
        (NDData(PIXELS, uncertainty=UnknownUncertainty(SIGMA)), "does not say"),
        (NDData(PIXELS, mask=np.ones(PIXELS.shape, bool)), "All pixels"),
        (NDData(PIXELS, mask=FLAGS[1:]), "shape"),
        (np.zeros((3, 9, 9)), "two-dimensional"),
        (np.broadcast_to(1.0, (2**16, 2**16)), "at most"),
    ]:
        with pytest.raises(RCAError, match=message):
            as_image(image)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.fz"])
def test_unsigned_and_compressed(tmp_path, name):
    counts = (PIXELS * 50).astype("u2")
    kind = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    frame = as_image(read_image(write(tmp_path / name, (None, counts), kind=kind)))
    np.testing.assert_array_equal(frame.data, counts)
    assert frame.saturation == 65535


def test_degenerate_axes_a_broken_card_and_a_broken_wcs(tmp_path):
    header = {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--TAN", "SATURATE": 1, "OBSERVER": "x"}
    path = write(tmp_path / "a.fits", primary=PIXELS[None, None], header=header)
    replace_card(path, "SATURATE", "SATURATE= not a number")
    replace_card(path, "OBSERVER", "observer= 'caf\xe9")
    frame = as_image(read_image(path))
    np.testing.assert_array_equal(frame.data, PIXELS)
    assert frame.wcs is None and frame.saturation is None


def test_separate_files_and_overrides(tmp_path):
    path = write(tmp_path / "a.fits", ("SCI", PIXELS), ("ERR", SIGMA), ("DQ", 4 * FLAGS))
    write(tmp_path / "a.weight.fits", primary=SIGMA)
    assert as_image(read_image(path, weight="{}.weight.fits")).error.max() == 0.5
    assert as_image(read_image(path, variance="err")).error.max() == 2
    assert read_image(path, error="none").uncertainty is None
    assert read_image(path, mask="none").mask is None
    assert [read_image(path, bad_bits=bits).mask.sum() for bits in (3, 4)] == [0, 1]
    with pytest.raises(RCAError, match=r"neither a file nor.*SCI.*ERR"):
        read_image(path, mask="flags")
    with pytest.raises(RCAError, match="does not fit"):
        read_image(path, mask=write(tmp_path / "small.fits", primary=FLAGS[1:]))
    with pytest.raises(RCAError, match="only one"):
        read_image(path, error=2, weight=2)


def test_a_mask_that_flags_detections(tmp_path):
    path = write(tmp_path / "a.fits", ("IMAGE", PIXELS), ("MASK", 32 + FLAGS))
    fits.setval(path, "HIERARCH MP_DETECTED", value=5, ext=2)
    assert read_image(path).mask.sum() == 1


@pytest.mark.parametrize(
    ("planes", "second"),
    [
        ([("SCI", 1), ("ERR", 1), ("SCI", 2), ("ERR", 2)], ("SCI", 2)),
        ([("A_SCI", 1), ("A_ERR", 1), ("B_SCI", 1), ("B_ERR", 1)], "b_sci"),
        ([("N1", 1), ("ERR", 1), ("S1", 1), ("ERR", 1)], 3),
    ],
)
def test_each_chip_gets_its_own_error(tmp_path, planes, second):
    numbered = [(name, PIXELS * 0 + i, ver) for i, (name, ver) in enumerate(planes, 1)]
    path = write(tmp_path / "a.fits", *numbered)
    image = read_image(path, second)
    assert (image.data[0, 0], image.uncertainty.array[0, 0]) == (3, 4)
    with pytest.raises(RCAError, match=r"several images: 1 \(.*, 3 \("):
        read_image(path)


def test_nameless_extensions_are_ambiguous_until_one_is_named(tmp_path):
    path = write(tmp_path / "a.fits", (None, SIGMA), primary=PIXELS)
    with pytest.raises(RCAError, match=r"Cannot tell.*0, 1"):
        read_image(path)
    assert as_image(read_image(path, weight=1)).error.max() == 0.5


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.fz"])
def test_a_truncated_file_is_never_read_as_whole(tmp_path, name):
    noise = np.random.default_rng(0).normal(size=(2, 60, 60)).astype("f4")
    kind = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    path = write(tmp_path / name, ("SCI", noise[0]), ("ERR", noise[1]), kind=kind)
    raw = path.read_bytes()
    for length in range(100, len(raw) - 2880, 977):
        path.write_bytes(raw[:length])
        with pytest.raises(RCAError, match="truncated"):
            read_image(path)


@pytest.fixture(scope="module", params=[fits.ImageHDU, fits.CompImageHDU])
def sound_file(request, tmp_path_factory):
    planes = ("SCI", PIXELS), ("ERR", SIGMA), ("DQ", FLAGS)
    path = write(tmp_path_factory.mktemp("sound") / "a.fits", *planes, kind=request.param)
    return path  # not its bytes, whose long repr makes hypothesis hide a failure behind a warning


@settings(max_examples=60)
@given(
    card=st.integers(0, 999),
    value=st.sampled_from(["0", "-1", "3", "1.5", "99999999999", "'a'", "T", "", "?"]),
)
def test_a_wrong_card_gives_an_image_or_our_error(sound_file, card, value):
    raw = sound_file.read_bytes()
    cards = [at for at in range(0, len(raw), 80) if raw[at + 8 : at + 10] == b"= "]
    at = cards[card % len(cards)] + 10
    path = sound_file.with_name("wrong.fits")
    path.write_bytes(raw[:at] + value.rjust(20).ljust(70).encode() + raw[at + 70 :])
    with suppress(RCAError, RCAWarning):
        assert as_image(read_image(path)).data.size < len(raw)


def test_a_compressed_plane_without_tiles_is_refused(tmp_path):
    path = write(tmp_path / "a.fits", ("ERR", SIGMA), ("SCI", PIXELS), kind=fits.CompImageHDU)
    with fits.open(path, "update", disable_image_compression=True) as hdus:
        hdus[1].data = hdus[1].data[:0]
    with pytest.raises(RCAError, match="damaged"):
        read_image(path)


def test_files_that_are_not_images(tmp_path):
    Table({"x": [1]}).write(tmp_path / "table.fits")
    (tmp_path / "text.fits").write_text("hello")
    (tmp_path / "empty.fits").touch()
    huge = write(tmp_path / "huge.fits", primary=PIXELS)
    replace_card(huge, "NAXIS1", "NAXIS1  =        9000000000000")
    for name, message in [
        ("table.fits", "holds a table"),
        ("text.fits", "not a FITS file"),
        ("empty.fits", "is empty"),
        ("huge.fits", "past the limit"),
        ("missing.fits", "no file"),
        (".", "is a folder"),
    ]:
        with pytest.raises(RCAError, match=message):
            read_image(tmp_path / name)


def test_a_file_is_read_into_one_copy(tmp_path):
    pixels = np.ones((1000, 1000), "f4")
    inputs = Inputs.of(write(tmp_path / "a.fits", primary=pixels))
    tracemalloc.start()
    try:
        assert next(chip.read() for chip in each_chip(inputs)).data.flags.writeable
        assert tracemalloc.get_traced_memory()[1] < 1.25 * pixels.nbytes  # room for a mask
    finally:
        tracemalloc.stop()


def test_what_read_image_gave_is_the_callers_own(tmp_path):
    image = read_image(write(tmp_path / "a.fits", ("SCI", PIXELS), ("ERR", -SIGMA), ("DQ", FLAGS)))
    image.uncertainty.array[1:] = 4
    assert np.isnan(next(each_chip(Inputs.of(image))).read().data[0]).all()
    np.testing.assert_array_equal(image.data, PIXELS)
    assert (image.uncertainty.array[0] == -4).all()


def test_a_number_is_the_error_of_every_pixel_of_an_array():
    assert (next(each_chip(Inputs.of(PIXELS, error=5))).read().error == 5).all()


def test_a_chip_takes_the_rest_of_its_wcs_from_the_primary_header(tmp_path):
    own = {"CTYPE1": "RA---ZPX", "CTYPE2": "DEC--ZPX", "CD1_1": 1.0, "CD2_2": 1.0}
    own |= {"CRPIX1": 1, "CRPIX2": 1}
    shared = {"RADESYS": "FK4", "EQUINOX": 1950.0}
    for axis, name, term in ((1, "ra", "lngcor"), (2, "dec", "latcor")):
        text = f"wtype=zpx axtype={name} projp0=0. projp1=2. projp2=0. projp3=0. projp4=0. "
        text += f'projp5=0. {term} = "3. 2. 2. 2. -1. 1. -1. 1. 0. 0. 0. "'
        shared[f"WAT{axis}_001"], own[f"WAT{axis}_002"] = text[:68], text[68:]
    for name, cards in (("whole", shared), ("broken", {})):
        hdus = [fits.PrimaryHDU(None, fits.Header(cards)), fits.ImageHDU(PIXELS, fits.Header(own))]
        fits.HDUList(hdus).writeto(tmp_path / name)
    place = read_image(tmp_path / "whole").wcs.pixel_to_world(0, 10)
    assert place.frame.name == "fk4" and place.dec.deg == pytest.approx(5)
    assert "its WCS is unreadable" in read_image(tmp_path / "broken").notes


@pytest.mark.parametrize("planes", [[], [("ERR", SIGMA)]])
def test_bytes_after_the_last_extension_are_ignored(planes, tmp_path):
    path = write(tmp_path / "a.fits", *planes, primary=PIXELS)
    path.write_bytes(path.read_bytes() + bytes(range(256)) * 45)
    with pytest.warns(RCAWarning, match="more than its headers describe"):
        assert (read_image(path).data == PIXELS).all()


@pytest.mark.parametrize(
    ("cards", "lit"),
    [
        ({"TRIMSEC": "[  3: 38,  1: 29]"}, np.s_[:29, 2:38]),
        ({"TRIMSEC": "[1:80,1:60]", "DATASEC": "[36:1,1:30]"}, np.s_[:, :36]),
        ({"TRIMSEC": "[3:42,1:30]"}, np.s_[:]),  # trimmed already
        ({"DATASEC": "[1:20,1:30]"}, np.s_[:]),  # one of two amplifiers
        ({"TRIMSEC": "UNKNOWN"}, np.s_[:]),
    ],
)
def test_overscan_is_masked(cards, lit):
    pixels = np.random.default_rng(0).permutation(PIXELS.ravel()).reshape(PIXELS.shape)
    data = as_image(NDData(pixels, meta=cards)).data
    assert np.array_equal(data[np.isfinite(data)], pixels[lit].ravel())


@pytest.mark.parametrize("flip", [(), (0,), (1,), (0, 1)])
def test_a_flipped_frame_with_its_old_cards_keeps_its_sky(flip):
    pixels = np.random.default_rng(0).normal(1000, 5, (60, 70))
    pixels[:56, :62] += 200
    pixels = np.flip(pixels, flip)
    data = as_image(NDData(pixels, meta={"DATASEC": "[1:62,1:56]"})).data
    assert np.array_equal(np.isfinite(data), pixels > 1100)
