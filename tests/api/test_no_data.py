"""Pixels that are no data, though no mask says so: clipped, transparent, overscan, and the gaps of a mosaic."""

import numpy as np
import pytest
import zarr
from astropy.io import fits
from scipy import ndimage
from skimage import data as pictures

import daskrestore as dr
from daskrestore._data.exposure import Exposure
from daskrestore._estimate.clipping import ceiling_of
from daskrestore._io.formats.zarr import ZarrSource
from daskrestore._io.source import ArraySource
from tests.star_fields import draw, moffat

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

PSF = moffat(*np.ogrid[-12:13, -12:13])
BRIEF = {"method": "rl", "iterations": 2}


def sky(flux, seed=0, shape=(64, 64)):
    rng = np.random.default_rng(seed)
    light = draw(shape, [(30.3, 33.6), (10, 12)], [flux, 3e3])
    return 100 + light + np.sqrt(9 + light) * rng.standard_normal(shape)


def flat_fielded(image, level, scatter=0.004):
    return np.minimum(image, level) * np.random.default_rng(1).normal(1, scatter, image.shape)


def ceiling(image):
    return ceiling_of(Exposure(ArraySource(image)), 1 << 24)


def test_the_level_of_clipping_is_found():
    image = sky(5e6)
    image[5, 50] = 1e6  # a hot pixel
    assert ceiling(np.minimum(image, 50000).round()) == (50000, True)
    image[:, :50] = flat_fielded(image[:, :50], 50000)
    assert 47500 < ceiling(image).level < 49400
    blurred = ndimage.gaussian_filter(3.0 * pictures.hubble_deep_field()[:300, :300, 1], 1.5)
    assert ceiling(np.minimum(blurred, 255).astype("u1")) == (255, True)


def test_peaks_level_objects_and_noise_are_not_clipped():
    rng, y, x = np.random.default_rng(0), *np.ogrid[-48:48, -48:48]
    shapes = [np.hypot(y, x) < radius for radius in (6, 12, 30)] + [
        (abs(y) < 9) & (abs(x) < 20),
        abs(y + x) < 2,
    ]
    images = [
        *(sky(flux, seed) for seed, flux in enumerate([1e3, 1e4, 1e5, 1e6, 1e7])),
        *(
            ndimage.gaussian_filter(3e4 * shape, sigma) + rng.normal(0, 30, shape.shape)
            for shape in shapes
            for sigma in (1, 2, 4)
        ),
        *(rng.poisson(rate, (96, 96)) for rate in (0.1, 2, 50)),
        ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3),
        np.zeros((9, 9)),
        np.full((9, 9), np.nan),
    ]
    assert [k for k, image in enumerate(images) if ceiling(image)] == []


def test_a_star_clipped_below_the_headers_level_keeps_its_flux():
    hdu = fits.ImageHDU(np.float32(flat_fielded(sky(3e6), 50000)), fits.Header({"SATURATE": 65535}))
    with pytest.warns(dr.RestoreWarning, match="taken for saturated"):
        result = dr.deconvolve(hdu, PSF)
    star = result.image[20:41, 23:44] - 100
    assert star.sum() == pytest.approx(3e6, rel=0.1)
    assert np.count_nonzero((star == ndimage.maximum_filter(star, 3)) & (star > 0.1 * star.max())) == 1
    with pytest.warns(dr.RestoreWarning, match=r"fitted as data.*saturation=4\d{4}"):
        assert dr.deconvolve(hdu, PSF, **BRIEF).masked == 0


def test_a_stack_clipped_at_twelve_bits_and_a_flat_topped_psf(recwarn):
    z, y, x = np.ogrid[-8:8, -16:16, -16:16]
    cell = np.random.default_rng(0).poisson(8000 * np.exp(-(z * z + y * y + x * x) / 17))
    stack = np.minimum(100 + cell, 4095).astype("u2")
    assert dr.deconvolve(stack, "gaussian:3,3,3", dry_run=True).saturation == 4095
    recwarn.clear()
    disk = dr.PSF.disk(5)
    defocused = ndimage.convolve(np.pad([[1e6]], 30), disk.array) + sky(0, shape=(61, 61))
    assert "saturation" not in dr.deconvolve(defocused, disk, prior="sky", dry_run=True).chosen
    assert not recwarn


def test_a_saturate_card_of_true_is_no_level():
    hdu = fits.ImageHDU(sky(1e4), fits.Header({"SATURATE": True}))
    assert "saturation" not in dr.deconvolve(hdu, PSF, dry_run=True).chosen


def test_colour_under_an_alpha_of_zero_is_not_data(client, tmp_path):
    picture = np.dstack([pictures.coffee()[100:140, 200:240], np.full((40, 40), 255, "u1")])
    picture[:, 25:, 3] = 0
    other = picture.copy()
    other[:, 25:, :3] = 255
    result = dr.deconvolve(picture, "gaussian:2", mask="auto", **BRIEF)
    assert result.masked == 600
    again = dr.deconvolve(other, "gaussian:2", mask="auto", client=client, **BRIEF)
    np.testing.assert_array_equal(again.image, result.image)
    with pytest.warns(dr.RestoreWarning, match="transparent pixels.*fitted as data"):
        dr.deconvolve(picture, "gaussian:2", **BRIEF)
    with pytest.warns(dr.RestoreWarning, match="transparent pixels.*are masked"):
        dr.denoise(picture, dry_run=True)
    picture[..., 3] = 0  # a mere filler
    assert dr.deconvolve(picture, "gaussian:2", mask="auto", **BRIEF).masked == 0


@pytest.mark.parametrize(
    ("cards", "exposed"),
    [
        ({"DATASEC": "[1:56,1:64]", "BIASSEC": "[58:64,1:64]"}, np.s_[:, :56]),
        ({"DATASEC": "[1:56,*]", "BIASSEC": "[58:64,1:70]"}, np.s_[:, :56]),
        ({"TRIMSEC": "[  5: 64,   3: 64]"}, np.s_[2:, 4:]),
        ({"DATASEC": "[1:64,1:64]", "BIASSECA": "[1:4,1:64]", "BIASSEC": "[0:0,0:0]"}, np.s_[:, 4:]),
        # These have been trimmed, or joined to another amplifier's half.
        ({"DATASEC": "[9:72,1:64]", "BIASSEC": "[1:8,1:64]"}, np.s_[:]),
        ({"BIASSEC": "[1:8,1:64]"}, np.s_[:]),
        ({"DATASEC": "[1:32,1:64]"}, np.s_[:]),
    ],
)
def test_overscan_is_masked(cards, exposed):
    image = np.random.default_rng(1).normal(50, 3, (64, 64))
    image[exposed] = sky(1e4)[exposed]
    result = dr.deconvolve(fits.ImageHDU(image, fits.Header(cards)), PSF, mask="auto", **BRIEF)
    assert result.masked == image.size - image[exposed].size


Y, X = np.indices((64, 64))


@pytest.mark.parametrize(
    "gap", [abs(X - 20 - Y / 10) < 3, (Y < 45) & (abs(X - 50) < 3), np.hypot(Y - 50, X - 14) < 7]
)
@pytest.mark.parametrize("mark", [0, -9999])
def test_slanted_gaps_and_holes_are_padding_in_any_plane(gap, mark):
    cube = np.stack([sky(1e4, seed) for seed in range(5)])
    cube[1, gap] = mark
    assert dr.deconvolve(cube, PSF, mask="auto", **BRIEF).masked == (0, gap.sum(), 0, 0, 0)


@pytest.mark.slow
def test_a_real_raw_frame_and_its_report(data, tmp_path):
    with pytest.warns(dr.RestoreWarning, match="overscan are masked"):
        result = dr.denoise(data / "formats/uint16_bzero.fits", out=tmp_path / "out.fits")
    assert result.masked == 24 * 520
    assert dr.report(tmp_path / "out.fits")


def test_a_gap_of_zeros_comes_back_exactly_from_an_archive(tmp_path):
    image = np.float32(sky(1e4))
    image[:, 16:22] = 0
    dr.encode(image, tmp_path / "a.zarr", error=1)
    assert not dr.decode(tmp_path / "a.zarr").image[:, 16:22].any()


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_dry_run_reads_little_of_a_blank_mosaic(fill, tmp_path, monkeypatch):
    zarr.create_array(path := tmp_path / "a.zarr", shape=(65536, 65536), dtype="f4", fill_value=fill)
    sizes, read = [], ZarrSource.read
    monkeypatch.setattr(ZarrSource, "read", lambda *given: sizes.append((box := read(*given)).size) or box)
    monkeypatch.setattr("daskrestore._io.store.free_space", lambda path: None)
    assert dr.deconvolve(path, PSF, out=tmp_path / "b.zarr", dry_run=True).prior == "sky"
    assert sum(sizes) < 65536**2 / 50
