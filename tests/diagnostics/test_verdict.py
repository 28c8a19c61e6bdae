from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from exact_psf import exact_psf
from numpy.testing import assert_allclose
from photutils.psf import EPSFStars
from scoring import score
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder, RCAError
from rca_photutils._diagnostics import held_out
from rca_photutils._diagnostics.coherence import Estimate
from rca_photutils._diagnostics.sample import Sample
from rca_photutils._diagnostics.verdict import Check, judge
from rca_photutils._psf.model import field_of, model_of

OPTICS = Optics()


def stars_of(n=120, optics=OPTICS, **options):
    return simulate_stars(optics, n, size=15, **options)


def joined(*fields):
    return EPSFStars([star for field in fields for star in field.stars().all_stars])


def judged(stars, psf, color=None, chip=None, exposure=None):
    comparisons = held_out.compare_held_out(Sample.of(stars, color, chip, exposure), psf, None)
    return (*judge(comparisons), comparisons)


@pytest.fixture(scope="module")
def truth():
    return exact_psf(OPTICS)


@pytest.fixture(scope="module")
def field():
    return stars_of()


@pytest.fixture(scope="module")
def built(field):
    return RCABuilder(progress_bar=False)(field.stars()).psf


def test_the_truth_passes_but_is_not_called_held_out(field, truth):
    verdict, _, comparisons = judged(field.stars(), truth)
    assert verdict.passed and not verdict.held_out
    assert "none is known to be held out" in comparisons[0].account


@pytest.mark.parametrize(
    ("options", "kind"), [({"degree": 0}, "ellipticity"), ({"stretch": (1.03, 1.03)}, "size")]
)
def test_a_wrong_model_fails_by_its_true_error(field, options, kind):
    psf = exact_psf(OPTICS, **options)
    verdict, real = judged(field.stars(), psf)[0], score(psf.evaluate, OPTICS)
    assert verdict.passed is False and f"the {kind} error is" in str(verdict)
    # Other positions, and another measure of shape.
    assert_allclose(verdict.errors[kind], getattr(real, kind), rtol=0.2)
    assert_allclose(verdict.errors["profile"], real.pixel, rtol=0.25)


@pytest.mark.parametrize("options", [{"n": 8}, {"n": 30, "peaks": (40, 50)}])
def test_few_or_faint_stars_settle_nothing(truth, options):
    assert judged(stars_of(**options).stars(), truth)[0].passed is None


def test_outliers_are_set_aside(truth):
    field = stars_of(peaks=(3000, 1e4))
    field.data[:5] += 0.4 * np.roll(field.data[:5], 2, axis=2)
    field.data[5] *= -1
    verdict, comparison, _ = judged(field.stars(), truth)
    assert verdict.passed
    assert np.flatnonzero(comparison.reasons != "").tolist() == [0, 1, 2, 3, 4, 5]


def test_one_bad_chip_is_named(truth):
    stars = joined(stars_of(400), stars_of(40, Optics(1.56), rng=1))
    verdict = judged(stars, truth, chip=["a"] * 400 + ["b"] * 40)[0]
    assert verdict.passed is False and "size error in chip b" in str(verdict)


def test_a_missing_colour_term_is_named(truth):
    color = np.random.default_rng(1).uniform(-1, 1, 120)
    verdict = judged(stars_of(color=color).stars(), truth, color=color)[0]
    assert verdict.passed is False and "follows colour" in str(verdict)


def test_no_star_is_judged_by_a_refit_that_saw_it(field, built, monkeypatch):
    compare, seen = held_out.compare, []

    def spy(sample, models, window):
        for psf, rows in models:
            if psf is not built:
                apart = np.linalg.norm(sample.xy[rows, None] - field_of(psf).stars, axis=-1)
                seen.extend(apart.min(1) < 0.5)
        return compare(sample, models, window)

    monkeypatch.setattr(held_out, "compare", spy)
    verdict = judged(field.stars(), built)[0]
    assert verdict.passed and verdict.held_out
    assert len(seen) == len(field.xy) and not any(seen)


def test_only_new_stars_count_when_most_are_new(field, built):
    stars = joined(stars_of(150, rng=5), field)
    verdict, comparison, comparisons = judged(stars, built)
    assert verdict.held_out and len(comparisons) == 1
    assert len(comparison.rows) > 140 and comparison.rows.max() < 150


def test_a_few_of_its_own_stars_are_not_held_out(field, built):
    verdict = judged(EPSFStars(field.stars().all_stars[:50]), built)[0]
    assert verdict.passed is not False and not verdict.held_out


def test_good_refits_do_not_excuse_the_model_that_was_given(field, built):
    wrong = field_of(exact_psf(OPTICS, stretch=(1.04, 1.04)))
    verdict = judged(field.stars(), model_of(replace(wrong, stars=field.xy), built.meta))[0]
    assert verdict.passed is False and not verdict.held_out
    assert "belongs to this image" in verdict.details[-1]


def test_a_joint_model_is_judged_frame_by_frame():
    stars = joined(stars_of(60), stars_of(60, Optics(1.7), rng=1))
    names = ["sharp"] * 60 + ["soft"] * 60
    psf = RCABuilder(progress_bar=False)(stars, exposure=names).psf
    assert judged(stars, psf, exposure=names)[0].passed is not False
    assert judged(stars_of(60, rng=2).stars(), psf, exposure="soft")[0].passed is False
    with pytest.raises(RCAError, match=r"`exposure`.*'sharp', 'soft'"):
        judged(stars, psf)


def test_a_frame_of_one_star_leaves_the_others_held_out(field):
    names = ["lone"] + ["a"] * 59 + ["b"] * 60
    psf = RCABuilder(progress_bar=False)(field.stars(), exposure=names).psf
    comparisons = judged(field.stars(), psf, exposure=names)[2]
    rows = comparisons[0].rows
    assert comparisons[0].held_out and len(rows) > 110 and 0 not in rows


@pytest.mark.parametrize("size_error", [0.03, -0.03])
def test_a_size_three_percent_off_fails(field, size_error):
    verdict = judged(field.stars(), exact_psf(OPTICS, stretch=[np.sqrt(1 + size_error)] * 2))[0]
    assert verdict.passed is False and "the size error is" in verdict.headline


def test_many_faint_stars_give_an_answer_and_the_counts_add_up(truth):
    verdict, comparison, _ = judged(stars_of(800, peaks=(150, 300)).stars(), truth)
    assert verdict.passed and len(comparison.pairs["size"]) > 10 * 800
    assert f"{verdict.bounds['flux']:.1%} in flux" in verdict.headline
    assert f"on {len(comparison.rows)} of 800 stars" in verdict.details[0]


def test_the_advice_follows_the_cause(field):
    constant = RCABuilder(n_components=1, progress_bar=False)(field.stars()).psf
    assert "`n_components`" in judged(field.stars(), constant)[0].details[-1]
    assert "belongs to this image" in judged(field.stars(), exact_psf(OPTICS, 0))[0].details[-1]


def test_a_model_whose_region_lost_its_sources_does_not_pass(field, truth):
    stars = EPSFStars([star for star in field.stars().all_stars if star.center[0] < 650])
    comparisons = held_out.compare_held_out(Sample.of(stars), truth, None)

    def verdict(xy):
        reason = np.full(len(xy), "extended or blended")
        return judge(comparisons, Table({"x": xy[:, 0], "y": xy[:, 1], "reason": reason}))[0]

    lost = verdict(field.xy[field.xy[:, 0] > 650])
    assert lost.passed is None and "untested near" in lost.headline
    assert verdict(np.random.default_rng(0).uniform(0, [650, 1000], (800, 2))).passed  # galaxies


def test_an_estimate_over_its_limit_never_passes():
    noise = 0.01**2  # hides the error, but leaves its bound under 3%
    assert Check("size", "size", Estimate(0.025**2, noise, noise)).passed is None
    assert Check("size", "size", Estimate(0, noise, noise), expected=0.025).passed is None
    assert Check("size", "size", Estimate(0.019**2, noise, noise)).passed
