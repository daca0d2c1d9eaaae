"""The default for scenes with edges, and the joint restoration of colours."""

import io
from functools import cache, partial

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage

import daskrestore as dr
from daskrestore._cli import main
from daskrestore._estimate.noise import noise_level
from daskrestore._estimate.periodogram import Periodogram
from daskrestore._operators.forward_model import ForwardModel
from tests import contract
from tests.pictures import camera, gain_db, noisy

pytestmark = pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")

PSF = dr.PSF.disk(2.0)
COLOUR = skimage.data.astronaut()[30:174:3, 150:306:3].astype(float)
MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant", "unknown": "nearest"}


def blurred(truth, boundary="unknown"):
    kernel = PSF.array.reshape(PSF.shape + (1,) * (truth.ndim - 2))
    return ndimage.convolve(truth, kernel, mode=MODES[boundary])


def run(verb, image, **keywords):
    keywords = {"channel_axis": 2 if image.ndim == 3 else None, **keywords}
    return dr.deconvolve(image, PSF, **keywords) if verb == "deconvolve" else dr.denoise(image, **keywords)


@cache
def observed(verb):
    return (noisy(blurred(COLOUR), 5) if verb == "deconvolve" else noisy(COLOUR, 25)).astype(np.float32)


@cache
def restored(verb):
    return run(verb, observed(verb))


verbs = pytest.mark.parametrize("verb", ["deconvolve", "denoise"])


@pytest.mark.parametrize("boundary", MODES)
def test_a_photograph_gets_the_nonlocal_prior_and_gains_by_it(boundary):
    truth = camera(48)
    image = noisy(blurred(truth, boundary), 2).astype(np.float32)
    result, plain = (dr.deconvolve(image, PSF, boundary=boundary, prior=prior) for prior in (None, "none"))
    assert (result.prior, result.image.dtype) == ("nonlocal", np.float32)
    assert gain_db(truth, plain.image, result.image) > 1


def test_hedging_the_rim_keeps_a_black_mount_out_of_the_picture(monkeypatch):
    truth = camera(48)
    image = noisy(blurred(truth, "zero"), 2)
    hedged = dr.deconvolve(image, PSF).image
    monkeypatch.setattr("daskrestore._models.photograph.filters._rims", lambda model: [])
    assert gain_db(truth, dr.deconvolve(image, PSF).image, hedged) > 0.25


def test_the_artefacts_of_jpeg_are_not_magnified():
    truth, stored = skimage.data.astronaut()[60:156, 180:276, 1].astype(float), io.BytesIO()
    Image.fromarray(noisy(blurred(truth), 2).round().clip(0, 255).astype(np.uint8)).save(
        stored, "JPEG", quality=85
    )
    image = np.asarray(Image.open(stored))
    assert gain_db(truth, image, dr.deconvolve(image, PSF).image) > 1


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_noise_that_deblurring_magnifies_is_found_under_a_texture(correlation):
    psf, noise = dr.PSF.gaussian(4), ndimage.gaussian_filter(noisy(np.zeros((200, 200)), 2), correlation)
    image = ndimage.convolve(skimage.data.brick()[:200, :200].astype(float), psf.array) + noise
    patches = [(image, np.ones(image.shape))]
    periodogram = Periodogram.of(patches, ForwardModel(psf, image.shape, "unknown"))
    assert periodogram.amplified_noise(noise_level(patches)) == pytest.approx(
        noise.std(), rel=0.05 + correlation / 3
    )


def test_a_picture_that_lies_below_zero_is_remarked_on():
    with pytest.warns(dr.RestoreWarning, match="nonnegative=False with prior='nonlocal'"):
        dr.deconvolve(observed("deconvolve")[..., 0] - 200, PSF, callback=lambda step: True)


def test_each_colour_may_have_a_psf_of_its_own_size():
    psfs = [dr.PSF.gaussian(2), dr.PSF(np.ones((2, 3)), center=(1, 1)), PSF]
    planes = [dr.Blur(psf, COLOUR.shape[:2], "reflect") @ COLOUR[..., k] for k, psf in enumerate(psfs)]
    image = noisy(np.dstack(planes), 2)
    result = dr.deconvolve(image, psfs, channel_axis=2, prior="nonlocal", options={"rounds": 4})
    assert result.colour
    assert all(gain_db(COLOUR[..., k], image[..., k], result.image[..., k]) > 3 for k in range(3))


@verbs
def test_colours_gain_by_being_restored_jointly(verb):
    named = {"prior": "nonlocal"} if verb == "deconvolve" else {}
    apart = run(verb, observed(verb), options={"colour": False}, **named)
    assert restored(verb).colour
    assert "colour" not in apart.chosen
    assert gain_db(COLOUR, apart.image, restored(verb).image) > {"deconvolve": 0.3, "denoise": 1}[verb]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "scene"),
    [(verb, scene) for verb in ("deconvolve", "denoise") for scene in ("edges", "noiseless", "colour")],
)
def test_two_tilings_agree_by_default_in_single_precision(verb, scene):
    drawing = np.pad(np.full((14, 20), 200.0), 17)
    image = {"edges": observed(verb)[..., 1], "noiseless": blurred(drawing), "colour": observed(verb)}[scene]
    one = restored(verb) if scene == "colour" else run(verb, image.astype(np.float32))
    many = run(verb, image.astype(np.float32), tile=(29, 40))
    assert (many.iterations, many.method, many.image.dtype) == (one.iterations, one.method, np.float32)
    assert contract.distance(many.image, one.image) < 1e-4


@pytest.mark.slow
def test_colours_resume_with_the_same_bits(tmp_path):
    contract.check_resume(lambda **how: run("deconvolve", observed("deconvolve")[:24], **how), 64, tmp_path)


@pytest.mark.slow
@verbs
def test_colours_have_the_same_bits_on_a_cluster(verb, client):
    brief = {"prior": "nonlocal", "strength": 8, "options": {"rounds": 2}} if verb == "deconvolve" else {}
    contract.check_cluster(lambda **how: run(verb, observed(verb)[:24], **brief, **how), 32, client)


def test_colours_that_were_finished_apart_stay_finished(tmp_path):
    """As they all were in the release."""
    image, out, steps = observed("denoise"), tmp_path / "apart.zarr", []
    apart = np.asarray(run("denoise", image, method="nonlocal", out=out).image)
    np.testing.assert_array_equal(
        run("denoise", image, out=out, resume=True, callback=steps.append).image, apart
    )
    assert not steps


def test_the_colours_axis_may_lie_anywhere_and_the_units_be_any():
    result = dr.denoise(np.moveaxis(observed("denoise"), 2, 0) * 2.0**-60, channel_axis=0)
    np.testing.assert_allclose(
        np.moveaxis(result.image, 0, 2) * 2.0**60, restored("denoise").image, atol=1e-2
    )


def test_heavy_noise_does_not_hide_that_colours_are_alike():
    assert dr.denoise(noisy(np.dstack([camera(96) / 8] * 3), 20)).colour


def test_unrelated_channels_stay_apart_unless_asked():
    image = noisy(np.dstack([camera(48), camera(48).T, camera(48)[::-1]]), 10)
    assert "colour" not in run("denoise", image).chosen
    assert run("denoise", image, options={"colour": True}).colour


@pytest.mark.slow
@verbs
def test_bad_pixels_of_one_colour_are_filled(verb):
    image = observed(verb).copy()
    bad = np.random.default_rng(1).random(image.shape) < 0.03
    image[bad] = 1e6
    result = run(verb, image, mask=bad)
    assert result.colour
    assert gain_db(COLOUR, restored(verb).image, result.image) > -1


def test_grey_stored_as_colour_stays_grey_and_loses_its_noise():
    grey = observed("denoise")[..., 1]
    result = run("denoise", np.dstack([grey] * 3)).image
    assert np.ptp(result, axis=2).max() < 1e-2
    assert gain_db(COLOUR[..., 1], dr.denoise(grey).image, result[..., 1]) > -0.2


def test_an_8_bit_picture_keeps_its_opacity_from_the_command_line(tmp_path):
    opacity = np.random.default_rng(0).integers(1, 256, COLOUR.shape[:2])
    pixels = np.dstack([observed("denoise").round().clip(0, 255), opacity]).astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "noisy.png")
    assert main(["denoise", str(tmp_path / "noisy.png"), str(tmp_path / "clean.png"), "--quiet"]) == 0
    result = np.asarray(Image.open(tmp_path / "clean.png"))
    np.testing.assert_array_equal(result[..., 3], opacity)
    assert gain_db(COLOUR, restored("denoise").image, result[..., :3]) > -0.7


@pytest.mark.parametrize("keywords", [{"method": "tv", "channel_axis": 2}, {"channel_axis": None, "ndim": 2}])
def test_joining_colours_needs_colours_and_the_nonlocal_filter(keywords):
    with pytest.raises(dr.InputError, match="three colours, and 'nonlocal'"):
        dr.denoise(
            np.ones((5, 9, 3) if "method" in keywords else (9, 9)), options={"colour": True}, **keywords
        )


def test_each_colour_may_have_a_gain_of_its_own():
    image, gains = observed("deconvolve")[:24, :24].clip(0), [1, 2, 4]
    restore = partial(run, "deconvolve", prior="nonlocal", options={"colour": False, "rounds": 2})
    apart = [restore(image[..., k], gain=gain).image for k, gain in enumerate(gains)]
    np.testing.assert_array_equal(restore(image, gain=gains).image, np.dstack(apart))


def test_the_time_of_joined_colours_is_estimated_with_a_mask_for_all():
    planned = run("denoise", observed("denoise"), mask=COLOUR[..., 0] > 240, dry_run=True)
    assert planned.colour
    assert planned.estimate_time().seconds > 0
