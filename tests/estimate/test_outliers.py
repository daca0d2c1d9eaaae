"""What is sharper than the PSF is flagged, and nothing that can have come through it."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, special

import daskrestore as dr
from daskrestore._estimate.outliers import REACH, outliers
from daskrestore._tiles import Field, Layout, ThreadExecutor, gather, load
from tests.star_fields import moffat

PSF = dr.PSF.gaussian(4.0)


def found(light, psf=PSF, weight=1.0, photon=0.0, tile=None):
    executor, layout = ThreadExecutor(1), Layout.regular(light.shape, tile)
    fields = (load(executor, x, layout, "f4") for x in (light, np.broadcast_to(weight, light.shape)))
    return outliers(*fields, psf, photon)


def flagged(light, *arguments, **keywords):
    flags = found(light, *arguments, **keywords)
    return gather(flags) > 0 if isinstance(flags, Field) else np.zeros(light.shape, bool)


def noise(side=96):
    return np.random.default_rng(0).standard_normal((side, side))


def star(fwhm, y, x, side=96):
    """A Gaussian of unit norm, integrated over the pixels."""
    edges = (np.arange(side + 1) - 0.5 - np.array([[y], [x]])) * 2 * np.log(2) ** 0.5 / fwhm
    light = np.outer(*np.diff(special.erf(edges)))
    return light / np.linalg.norm(light)


def hits():
    """A hot pixel, tracks in three directions, a worm and a blob."""
    light, along = np.zeros((96, 96)), np.arange(14)
    light[10, 10] = light[20, 30 + along] = light[30 + along, 10] = light[50 + along, 20 + along] = 1
    light[70 + np.round(3 * np.sin(along / 2)).astype(int), 50 + along] = light[40:44, 70:74] = 1
    return light


@pytest.mark.parametrize("height", [15, 1e4, -100])
def test_hits_of_any_shape_and_sign_are_found_with_little_else(height):
    flags, struck = flagged(height * hits() + noise()), hits() > 0
    assert flags[struck].mean() > (0.8 if height == 15 else 0.999)
    assert not flags[~ndimage.binary_dilation(struck, np.ones((5, 5)))].any()


def test_the_rims_of_hits_go_with_them():
    light = ndimage.gaussian_filter(200 * hits(), 0.5)
    flags = flagged(light + noise())
    assert light[flags].sum() > 0.97 * light.sum()
    assert light[~flags].max() < 6


def test_a_hit_is_told_from_the_star_or_the_galaxy_under_it():
    light = 3000 * star(4, 30, 30) + 5000 * star(25, 60, 60) + noise()
    light[[31, 60], [30, 62]] += 1000, 300
    assert np.argwhere(flagged(light)).tolist() == [[31, 30], [60, 62]]


@pytest.mark.parametrize("fwhm", [1.0, 1.3, 1.7, 2.5, 5.0])
@pytest.mark.parametrize("narrowing", [1, 0.78])
@pytest.mark.parametrize("phase", [0, 0.45])
def test_no_star_is_lost_wherever_it_lies_and_however_bright(fwhm, narrowing, phase):
    rng, psf = np.random.default_rng(1), dr.PSF(star(fwhm, 10 + phase, 10 + phase, 21), center=(10, 10))
    places = [(16, 16), *rng.uniform(-2, 161, (79, 2))]
    stars = zip(np.geomspace(1e5, 5, 80), places, strict=True)
    light = sum(ratio * star(narrowing * fwhm, *place, 160) for ratio, place in stars)
    assert found(light + noise(160), psf) == found(-light + noise(160), psf) == 0.0


def test_the_sharpest_stamp_of_a_grid_sets_the_limit():
    grid = dr.PSF.grid([[star(4, 10, 10, 21), star(2, 10, 10, 21)]])
    light = 1000 * star(2, 40, 80) + noise()
    assert flagged(light).any()
    assert not flagged(light, grid).any()


def test_diffraction_rings_are_no_hits():
    radius = np.hypot(*np.mgrid[-48:48, -48:48]) + 1e-9
    airy = (special.j1(0.8 * radius) / radius) ** 2
    assert found(1e5 * airy / airy.max() + noise(), dr.PSF(airy[28:69, 28:69])) == 0.0


def test_a_noisy_stamp_with_negative_pixels_still_finds_hits():
    stamp = star(4, 15, 15, 31) + 0.002 * noise(31)
    flags = flagged(100 * hits() + 1e4 * star(4, 80, 20) + noise(), dr.PSF(stamp))
    assert flags[hits() > 0].mean() > 0.9
    assert not flags[72:89, 12:29].any()


def test_flat_tops_steps_and_the_edges_of_masks_are_no_hits():
    light, weight = np.minimum(1e6 * star(4, 30.3, 30.2), 1000) + 1e4 * star(4, 60, 30), np.ones((96, 96))
    light[50:, 60:] += 500
    weight[58:63, [28, 29, 31]] = weight[:, 70] = 0
    assert found((light + noise()) * weight, weight=weight) == 0.0


def test_the_dipoles_of_a_difference_image_are_no_hits():
    assert found(1e4 * (star(4, 40, 40) - star(4, 40.3, 40.2)) + noise()) == 0.0


@pytest.mark.parametrize("factor", [1, 3])
def test_noise_is_not_flagged_even_if_it_is_understated(factor):
    assert flagged(factor * noise(400)).sum() <= 1


@pytest.mark.parametrize("sky", [0.005, 1])
def test_photons_are_no_hits_even_if_their_noise_is_unknown(sky):
    mean = sky + sum(peak * star(4, 12 * k + 8, 11 * k + 9) for k, peak in enumerate(np.geomspace(1, 100, 7)))
    assert found(np.random.default_rng(0).poisson(mean) - sky, weight=1 / max(sky, 0.25)) == 0.0


@pytest.mark.parametrize("psf", [PSF, dr.PSF(moffat(*np.ogrid[-7:8, -7:8])), dr.PSF.motion(9, 30)])
def test_a_simulation_without_noise_has_no_hits(psf):
    assert found(ndimage.convolve(1.0 * (noise() > 2.8), psf.array), psf, weight=1e14) == 0.0


def test_the_flags_are_local_and_the_same_for_any_tiling():
    light = ndimage.gaussian_filter(60 * hits(), 0.6) + 300 * star(4, 52, 24) + noise()
    whole, inner = flagged(light, photon=0.1), np.s_[REACH:-REACH, REACH:-REACH]
    assert whole.sum() > 100
    assert np.array_equal(flagged(light, photon=0.1, tile=(23, 13)), whole)
    assert np.array_equal(flagged(light[9:80, 5:88], photon=0.1)[inner], whole[9:80, 5:88][inner])


def test_real_cosmic_rays(data):
    path = data / "exposures/decam_z/c4d_170419_042827.psf"
    image, weight, codes = (
        fits.getdata(path.with_name(f"{path.stem}_{part}.fits.gz")) for part in ("image", "weight", "flags")
    )
    light = image - np.median(image)
    flags = flagged(light, dr.PSF.read(path, image.shape), np.median(weight), 0.25)
    assert light[flags].sum() > 0.8 * light[codes == 5].sum()
    assert not flags[~ndimage.binary_dilation(codes == 5, iterations=2)].any()


def test_nothing_is_too_sharp_for_a_psf_of_one_pixel():
    assert found(1e5 * hits() + noise(), dr.PSF([[1.0]])) == 0.0
