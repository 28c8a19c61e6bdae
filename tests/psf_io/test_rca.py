"""Our PSF file.

The files in data/ are never to be written again (brightness.fits.gz is format 2, and
wings.fits.gz format 3): every release has to open them, and find the pixels that the JSON files
record. They model no real PSF: the stars
were simulated, and the harmonic field's terms have random numbers added so that each one matters.
"""

import gzip
import json
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_legendre
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCAPSF, RCABuilder, RCAError
from rca_photutils._psf.model import field_of

DATA = Path(__file__).parent / "data"
CASES = json.loads((DATA / "format_1.json").read_text(encoding="ascii"))
MOSAIC = DATA.parents[1] / "release" / "data" / "format_4_mosaic.fits.gz"
KINDS = ("harmonic_field", "thin_plate", "polynomial", "chip_polynomials")
ROUNDING = 1e-6  # the terms are in single precision, and a peak is about 0.3


def stored(kind):
    return RCAPSF.read(DATA / f"{kind}.fits.gz")


def pixels(psf, x=310.3, y=640.8):
    dy, dx = np.mgrid[-1:2, -1:2]
    return psf.evaluate(round(x) + dx, round(y) + dy, 1, x, y)


def rewritten(psf, path):
    psf.write(path, overwrite=True)
    return RCAPSF.read(path)


@cache
def labelled():
    color, chip, exposure = np.random.default_rng(0).uniform(-1, 1, (3, 100))
    field = simulate_stars(Optics(), 100, size=9, color=color, focus=(chip > 0) + exposure.round())
    labels = {"chip": np.where(chip > 0, "Süd ☃", 'it\'s "N"\n'), "exposure": exposure.round() / 2}
    return RCABuilder(progress_bar=False)(field.stars(), color=color, **labels).psf


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("rca") / "modèle.fits"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_format_1_opens_and_survives_being_saved_again(case, path):
    psf = stored(case["kind"])
    chosen = psf.select(**case["select"])
    for model in (chosen, rewritten(psf, path).select(**case["select"]), rewritten(chosen, path)):
        assert_allclose(pixels(model, *case["xy"]), case["pixels"], atol=ROUNDING)
        assert model.extent == pytest.approx(case["extent"])


def test_the_stored_files_cover_every_kind():
    assert {case["kind"] for case in CASES} == set(KINDS)
    for kind in KINDS:
        description = json.loads(fits.getdata(DATA / f"{kind}.fits.gz", "MODEL").tobytes())
        assert description["field"]["coefficients"]["kind"] == kind


def test_every_term_of_the_stored_model_matters():
    terms = field_of(stored("harmonic_field")).coefficients.terms
    assert len(terms) == 5  # position, colour, chip, exposure and frame
    assert min(np.abs(term[0]).max() for term in terms) > 0.01


def test_format_1_keeps_its_uncertainty():
    case = CASES[0]
    models = stored(case["kind"]).select(**case["select"]).realizations(400, rng=0)
    scatter = np.std([pixels(model, *case["xy"]) for model in models], axis=0)
    assert_allclose(scatter, case["scatter"], rtol=0.15)  # four standard errors, for any generator


def described(path):
    with fits.open(path) as hdus:
        return json.loads(
            hdus[1].data.tobytes(),
            object_hook=lambda item: hdus[item["hdu"]].data.copy() if "hdu" in item else item,
        )["field"]


def harmonics_at(graph, xy):
    distance = np.hypot(*(graph["landmarks"] - xy).T)[:, None]
    weights = np.exp(-((distance / graph["ranges"]) ** 2) / 2) @ graph["strengths"]
    harmonics = weights @ graph["extension"]
    return np.r_[1, harmonics[1:]] if graph.get("constant_first") else harmonics


def test_the_manual_tells_how_to_read_a_turned_chip_of_a_mosaic():
    field, chip, xy = described(MOSAIC), 1, np.array([110.3, 40.8])
    part = field["coefficients"]
    origin, matrix = (part["plane"][name][chip] for name in ("origins", "matrices"))
    harmonics = harmonics_at(part["harmonics"], origin + matrix @ xy)
    (term,) = (each[0, 0, 0, 0] for each in part["terms"])

    def cubic(position, bounds, count):
        d = np.abs(np.interp(position, bounds, [1, count - 2]) - np.arange(count))
        return np.select([d < 1, d < 2], [1.5 * d**3 - 2.5 * d**2 + 1, (1 - d) * (d - 2) ** 2 / 2])

    grid = part["grids"]["values"][0, chip, 0]
    across, up = map(cubic, xy, part["grids"]["bounds"].reshape(2, 2), grid.shape[1::-1])
    coefficients = np.r_[1, harmonics[: len(term)] @ term + up @ (across @ grid)]
    image = np.tensordot(coefficients / (coefficients @ part["fluxes"]), field["components"], 1)
    turn = np.rint(matrix).astype(int)
    assert turn.tolist() == [[0, -1], [1, 0]]
    half = len(image) // 2
    x, y = half + np.tensordot(turn, np.indices(image.shape)[::-1] - half, 1)
    assert_allclose(RCAPSF.read(MOSAIC).select(chip="b.fits").image(*xy), image[y, x], atol=1e-7)


def test_a_reader_written_from_the_manual_finds_the_same_pixels():
    case = CASES[0]
    field = described(DATA / "harmonic_field.fits.gz")
    part = field["coefficients"]
    harmonics = harmonics_at(part["harmonics"], case["xy"])
    labels, (low, median, high) = part["labels"], part["labels"]["colors"]
    chip, exposure = (labels[f"{k}s"].index(case["select"][k]) for k in ("chip", "exposure"))
    t = np.interp([case["select"]["color"], median], [low, high], [-1, 1])
    functions = eval_legendre([1, 2, 3], t[0]) - eval_legendre([1, 2, 3], t[1])
    varying = 0
    for term in part["terms"]:
        term = term[0, min(chip, term.shape[1] - 1), min(exposure, term.shape[2] - 1)]
        term = np.tensordot(functions, term, 1) if len(term) > 1 else term[0]
        varying += harmonics[: len(term)] @ term
    coefficients = np.r_[1, varying]
    image = np.tensordot(coefficients / (coefficients @ part["fluxes"]), field["components"], 1)

    def interpolation(centre, size):
        offsets, n = round(centre) + np.arange(-1, 2)[:, None] - centre, field["lanczos_order"]
        d = offsets * field["oversampling"] - (np.arange(-n, size + n) - (size - 1) / 2)
        kernel = np.sinc(d) * np.sinc(d / n) * (np.abs(d) < n)
        return (kernel / kernel.sum(1, keepdims=True))[:, n:-n]

    rows, columns = map(interpolation, case["xy"][::-1], image.shape)
    assert_allclose(rows @ image @ columns.T, case["pixels"], atol=ROUNDING)


@pytest.mark.parametrize(("suffix", "start"), [(".fits", b"SIMPLE"), (".fits.gz", b"\x1f\x8b")])
def test_a_model_with_all_three_labels_reads_back_equal(path, suffix, start):
    psf, path = labelled(), path.with_suffix(suffix)
    other = rewritten(psf, path)
    assert path.read_bytes().startswith(start)
    for name in ("chips", "exposures", "color_range", "extent", "oversampling", "meta"):
        assert getattr(other, name) == getattr(psf, name)
    assert other.chips == ("Süd ☃", 'it\'s "N"\n')
    assert_array_equal(other.components, psf.components)
    for chip, exposure, color in zip(2 * psf.chips, psf.exposures, (-1, 0.3, None), strict=False):
        ours, theirs = (m.select(chip=chip, exposure=exposure, color=color) for m in (psf, other))
        assert_allclose(pixels(theirs), pixels(ours), atol=1e-9)


def test_a_partly_selected_realization_keeps_its_other_choices(path):
    psf = labelled().select(exposure=0.5).realizations(1, rng=0)[0]
    other = rewritten(psf, path)
    assert (other.chips, other.exposures, other.color_range) == (psf.chips, (), psf.color_range)
    choice = {"chip": psf.chips[1], "color": 0.7}
    assert_allclose(pixels(other.select(**choice)), pixels(psf.select(**choice)), atol=1e-9)


@pytest.mark.parametrize(
    "builder",
    [
        RCABuilder(n_components=1, progress_bar=False),
        RCABuilder.published(n_components=2, progress_bar=False),
    ],
)
def test_a_constant_and_a_published_model_read_back_equal(builder, path):
    psf = builder(simulate_stars(Optics(2.0), 20, size=11).stars()).psf
    other = rewritten(psf, path)
    assert_allclose(pixels(other), pixels(psf), atol=1e-9)
    assert other.meta == psf.meta


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text() | st.just("kind"), inner),
    max_leaves=6,
)


@settings(max_examples=10)
@given(VALUES)
def test_any_json_meta_comes_back(path, value):
    psf = stored("polynomial")
    psf.meta = {"observé": value, "numpy": np.arange(2), "kind": "array"}
    assert rewritten(psf, path).meta == {"observé": value, "numpy": [0, 1], "kind": "array"}


@pytest.mark.parametrize("value", [Path("a"), 3 * u.s, {(1, 2): 3}])
def test_meta_that_cannot_be_saved_leaves_no_file(value, tmp_path):
    psf = stored("polynomial")
    psf.meta["odd"] = value
    with pytest.raises(RCAError, match="meta cannot be saved"):
        psf.write(tmp_path / "psf.fits")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "message"),
    [("old.fits", "exists.*overwrite"), ("no/psf.fits", "does not exist"), ("psf.zip", r"\.gz")],
)
def test_bad_outputs_change_nothing(name, message, tmp_path):
    (tmp_path / "old.fits").write_text("old")
    with pytest.raises(RCAError, match=message):
        stored("polynomial").write(tmp_path / name)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_files_that_are_not_models(tmp_path):
    (tmp_path / "text.fits").write_text("x y\n1 2\n")
    fits.writeto(tmp_path / "image.fits", np.ones((4, 4)))
    for name, message in {
        "none": "There is no file",
        "text": "not a FITS",
        "image": "no PSF m",
    }.items():
        with pytest.raises(RCAError, match=message):
            RCAPSF.read(tmp_path / f"{name}.fits")


@pytest.mark.parametrize(
    ("version", "message"), [(99, "format 99.*Upgrade"), (0, "damaged"), ("one", "damaged")]
)
def test_another_format_is_refused(version, message, path):
    stored("polynomial").write(path, overwrite=True)
    fits.setval(path, "RCAFMT", value=version)
    with pytest.raises(RCAError, match=message):
        RCAPSF.read(path)


def test_the_primary_header_is_free_to_edit(path):
    stored("polynomial").write(path, overwrite=True)
    fits.setval(path, "OBSERVER", value="somebody")
    assert_array_equal(pixels(RCAPSF.read(path)), pixels(stored("polynomial")))


@cache
def sound_bytes():
    return gzip.decompress((DATA / "polynomial.fits.gz").read_bytes())


@settings(max_examples=120)
@given(st.integers(0, 2**32), st.binary(min_size=1, max_size=3), st.booleans())
def test_damage_is_refused_or_harmless(path, seed, junk, zipped):
    content = (DATA / "polynomial.fits.gz").read_bytes() if zipped else sound_bytes()
    meaningful = np.flatnonzero(~np.isin(np.frombuffer(content, np.uint8), [0, ord(" ")]))
    at = np.random.default_rng(seed).choice(meaningful)
    path.write_bytes(content[:at] + junk + content[at + len(junk) :])
    with suppress(RCAError):
        assert_array_equal(pixels(RCAPSF.read(path)), pixels(stored("polynomial")))


def test_a_header_that_changes_the_values_is_noticed(path):
    path.write_bytes(sound_bytes().replace(b"  -64 /", b"   64 /", 1))
    with pytest.raises(RCAError, match="checksum"):
        RCAPSF.read(path)


def test_a_file_cut_short_at_any_block_is_refused(path):
    for size in range(0, len(sound_bytes()), 2880):
        path.write_bytes(sound_bytes()[:size])
        with pytest.raises(RCAError, match=r"damaged|not a FITS|empty"):
            RCAPSF.read(path)


def test_format_2_opens_with_its_dependence_on_flux():
    psf = stored("brightness")
    for case in json.loads((DATA / "format_2.json").read_text(encoding="ascii")):
        assert_allclose(pixels(psf.select(flux=case["flux"])), case["pixels"], atol=ROUNDING)


def test_format_3_keeps_the_wings_of_each_exposure(path):
    for psf in (stored("wings"), rewritten(stored("wings"), path)):
        for case in json.loads((DATA / "format_3.json").read_text(encoding="ascii")):
            chosen = psf.select(exposure=case["exposure"])
            assert_allclose(pixels(chosen), case["pixels"], atol=ROUNDING)
            row = chosen.with_wings().evaluate(310 + np.arange(0, 24, 3), 643, 1, 310.3, 640.8)
            assert_allclose(row, case["wings"], rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "place", "value"),
    [
        ("polynomial", "lanczos_order", 10**8),
        ("polynomial", "lanczos_order", 2.5),
        ("polynomial", "oversampling", 0),
        ("polynomial", "oversampling", float("nan")),
        ("polynomial", "bounds", None),
        ("polynomial", "coefficients", 3),
        ("thin_plate", "coefficients.neighbors", 0),
        ("chip_polynomials", "coefficients.chosen", 99),
        ("harmonic_field", "coefficients.terms", []),
        ("harmonic_field", "coefficients.labels.chips", ["one"]),
        ("harmonic_field", "coefficients.labels.colors", [1, 1, 1]),
        ("brightness", "coefficients.labels.fluxes", [0, 0]),
        ("brightness", "coefficients.labels.fluxes", []),
        ("brightness", "coefficients.brightness", None),
        ("wings", "wings.join_px", 0),
        ("wings", "wings.light", None),
        ("wings", "wings.scatter", float("nan")),
        ("wings", "exposure_wings", [None]),
        ("wings", "is_whole", "yes"),
        ("mosaic", "coefficients.plane.origins.shape", [1, 6]),
        ("mosaic", "coefficients.plane.matrices", None),
        ("mosaic", "coefficients.labels.colors", 0),
        ("mosaic", "coefficients.grids.bounds", {"kind": "array", "shape": [0]}),
        ("mosaic", "coefficients.grids.values.shape", [25, 1, 3, 14, 14, 2]),
        ("mosaic", "coefficients.grids.values.shape", [25, 3, 1, 98, 2, 2]),
        (
            "mosaic",
            "placements",
            [{"kind": "placement", "chip": 9, "exposure": 1, "shape": [9, 9]}],
        ),
    ],
)
def test_absurd_values_are_refused(kind, place, value, path):
    with fits.open(MOSAIC if kind == "mosaic" else DATA / f"{kind}.fits.gz") as hdus:
        description = json.loads(hdus[1].data.tobytes())
        *parents, name = place.split(".")
        reduce(dict.get, parents, description["field"])[name] = value
        hdus[1] = fits.ImageHDU(np.frombuffer(json.dumps(description).encode(), "u1"), name="MODEL")
        hdus.writeto(path, checksum=True, overwrite=True)
    with pytest.raises(RCAError, match="damaged"):
        RCAPSF.read(path)
