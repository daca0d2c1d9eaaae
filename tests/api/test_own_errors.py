"""What an input says of its own errors, flags, chips and padding is heeded, or pointed out."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter, rotate
from skimage import data

import daskrestore as dr
from daskrestore._base.errors import collecting
from daskrestore._data.exposure import Exposure
from daskrestore._estimate.background import with_background
from daskrestore._estimate.padding import padding_of
from daskrestore._io.read.inputs import read_image

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

RNG = np.random.default_rng(0)
STARS = np.zeros((64, 64))
STARS[8::16, 8::16] = 3000
CLEAN = gaussian_filter(STARS, 1.3)
IMAGE = (CLEAN + RNG.normal(0, 2, CLEAN.shape)).astype("f4")
PSF, QUICK = "gaussian:3.06", {"iterations": 2}


def heard(call, *arguments, **keywords):
    with collecting() as said:
        return call(*arguments, **keywords), " ".join(said)


def planned(image, **keywords):
    result, said = heard(dr.deconvolve, image, PSF, dry_run=True, **keywords)
    return result.chosen, said


def write(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return str(path)


@pytest.fixture
def chips(tmp_path):
    def chip(v):
        flags = np.zeros(IMAGE.shape, "i2")
        flags[0, :v] = 4
        arrays = {"SCI": v * IMAGE, "ERR": np.full_like(IMAGE, 2 * v), "DQ": flags}
        return [fits.ImageHDU(a, fits.Header({"CCDCHIP": v}), name, ver=v) for name, a in arrays.items()]

    table = fits.BinTableHDU.from_columns([fits.Column("A", "J", array=[1, 2])], name="NOTES")
    return write(tmp_path / "chips.fits", *chip(1), *chip(2), table)


def test_the_default_uses_the_errors_and_flags_of_the_same_chip(chips):
    own, said = heard(dr.deconvolve, f"{chips}[SCI,2]", PSF)
    assert "[ERR,2]" in said
    assert "[DQ,2]" in said
    assert (own.masked, own.sigma) == (2, 4)
    told = dr.deconvolve(f"{chips}[SCI,2]", PSF, sigma=f"{chips}[ERR]", mask=f"{chips}[DQ]")
    assert_array_equal(own.image, told.image)


def test_a_call_that_names_its_method_is_only_told_how(chips):
    for verb, keywords in ((dr.deconvolve, {"psf": PSF}), (dr.denoise, {"method": "tv"})):
        result, said = heard(verb, chips, hdu=("SCI", 2), **QUICK, **keywords)
        assert result.masked == 0
        assert "[ERR]'" in said
        assert "mask='auto'" in said
        assert verb(chips, hdu=4, sigma=f"{chips}[ERR]", mask="auto", **QUICK, **keywords).masked == 2


def test_a_ccddata_in_memory_or_in_a_file_carries_its_uncertainty(tmp_path):
    for kind, name in ((StdDevUncertainty, "sigma"), (InverseVariance, "inverse_variance")):
        frame = CCDData(IMAGE, unit="adu", uncertainty=kind(np.full(IMAGE.shape, 2.0)))
        frame.write(tmp_path / "a.fits", overwrite=True)
        for given in (frame, frame.to_hdu(), tmp_path / "a.fits"):
            chosen, said = planned(given)
            assert chosen[name] == "image"
            assert "Using" in said


@pytest.mark.parametrize(
    ("name", "pixels", "reason"),
    [
        ("ERR", 0 * IMAGE, "only 0%"),
        ("WHT", 1 + 0 * IMAGE, "inverse_variance="),
        ("DQ", 32 * (CLEAN > 4), "sources"),
    ],
)
def test_what_is_ambiguous_is_not_used(name, pixels, reason, tmp_path):
    chosen, said = planned(
        write(tmp_path / "a.fits", fits.ImageHDU(IMAGE, name="SCI"), fits.ImageHDU(pixels, name=name))
    )
    assert reason in said
    assert "image" not in chosen.values()


def test_bits_are_selected_by_value_or_by_name(tmp_path):
    flags = np.where(CLEAN > 4, 32, 0).astype("i2")
    flags[0, :3], flags[1, :2], flags[2, 0] = 1, 2, -32768
    names = fits.Header({"MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5})
    path = write(
        tmp_path / "a.fits", fits.ImageHDU(IMAGE, name="IMAGE"), fits.ImageHDU(flags, names, name="MASK")
    )
    for bits, count in (
        (1, 3),
        ("bad, SAT", 5),
        ([2, "BAD"], 5),
        ("0x8000", 1),
        (1 << 16, 0),
        ("~DETECTED", 6),
    ):
        assert dr.denoise(path, "tv", mask_bits=bits, **QUICK).masked == count
    assert planned(path)[0]["mask_bits"] == 3
    assert "BAD, SAT, DETECTED" in planned(path, mask=f"{path}[MASK]")[1]
    for bits, message in (("BDA", "Did you mean 'bad'"), (1.5, "values or names"), ("", "values or names")):
        with pytest.raises(dr.InputError, match=message):
            dr.denoise(path, mask_bits=bits)
    with pytest.raises(dr.InputError, match="Give that as mask"):
        dr.denoise(IMAGE, mask_bits=1)


def test_a_mask_of_defects_is_not_taken_for_one_of_sources():
    spoilt, bad = IMAGE.copy(), RNG.random(IMAGE.shape) < 0.02
    bad[:, 30:33] = bad[20:28, 20:28] = True
    spoilt[bad] = 6e4
    assert planned(spoilt, mask=bad)[1] == ""


def test_the_advised_errors_suit_every_chip(chips):
    assert f"sigma='{chips}[ERR]'" in planned(chips, hdu="all", **QUICK)[1]
    assert "another chip" not in planned(chips, hdu="all", sigma=f"{chips}[ERR]", **QUICK)[1]
    assert "another chip" in planned(chips, hdu="all", sigma=f"{chips}[ERR,1]", **QUICK)[1]


def test_a_file_of_psfs_gives_each_chip_its_own(chips, tmp_path):
    stamps = [np.asarray(dr.PSF.gaussian(fwhm)) for fwhm in (2, 3)]
    psfs = write(tmp_path / "psfs.fits", *(fits.ImageHDU(np.pad(s, (21 - len(s)) // 2)) for s in stamps))
    found = heard(dr.deconvolve, chips, psfs, hdu="all", dry_run=True)[0].psf
    assert [np.max(each.array) for each in found] == pytest.approx([each.max() for each in stamps])
    assert "Only [1] of the PSF" in heard(dr.deconvolve, IMAGE, psfs, dry_run=True)[1]


def test_other_chips_are_named_by_every_function(chips, tmp_path):
    assert "[SCI,2]" in heard(dr.convert, chips, tmp_path / "a.npy")[1]
    said = heard(dr.encode, chips, tmp_path / "a.zarr")[1]
    assert "[SCI,2]" in said
    assert "uncertainty" in said
    with pytest.raises(dr.InputError, match="Only deconvolve and denoise"):
        dr.convert(chips, tmp_path / "b.fits", hdu="all")
    assert "[SCI,2]" in heard(dr.open_image, f"{chips}[SCI]")[1]
    cameras = write(tmp_path / "b.fits", *(fits.ImageHDU(IMAGE, name=name) for name in ("N1", "N2", "PSF")))
    assert "not [N2]." in heard(dr.open_image, cameras)[1]


def test_all_chips_go_into_a_file_of_the_same_layout(chips, tmp_path):
    out, how = tmp_path / "out.fits", {"sigma": f"{chips}[ERR]", "mask": "auto", **QUICK}
    assert dr.deconvolve(chips, PSF, hdu="all", out=out, time_limit=0, **how).stop.resumable
    assert not out.exists()
    for _ in range(2):  # the second finds it finished
        result = dr.deconvolve(chips, PSF, hdu="all", out=out, resume=True, **how)
        assert tuple(result.masked) == (1, 2)
        result.image.close()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chips.fits", "out.fits"]
    with fits.open(out) as after, fits.open(chips) as before:
        after.verify("exception")
        assert [(h.name, h.ver) for h in after[:-1]] == [(h.name, h.ver) for h in before]
        in_memory = dr.deconvolve(before, PSF, hdu="all", **how).image
        for k, hdu in enumerate(before[1:], 1):
            right = dr.deconvolve(chips, PSF, hdu=k, **how).image if hdu.name == "SCI" else hdu.data
            assert_array_equal(after[k].data, right)
            assert_array_equal(in_memory[k].data, right)
        assert after["SCI", 2].header["CCDCHIP"] == 2
    assert read_image(out, "SCI,2").provenance["input"].endswith("[4]")
    assert "carries" not in planned(f"{out}[SCI,2]")[1]  # the copied errors are not the result's
    for keywords, message in (
        ({"out": out, "resume": True}, "made otherwise"),
        ({"out": tmp_path / "a.zarr"}, "FITS"),
    ):
        with pytest.raises(dr.InputError, match=message):
            dr.denoise(chips, hdu="all", **keywords)


def is_padded(pixels):
    return padding_of(Exposure(read_image(pixels).source)) == 0


def test_padding_is_told_from_darkness():
    noise = RNG.normal(0, 5, (700, 900))
    padded = [
        rotate(noise + 200, 20, order=1),
        np.pad(noise, ((0, 0), (3, 0))),
        np.insert(noise + 200, [100] * 8, 0, axis=0),  # a gap between chips
        np.insert(noise + 200, 100, 0, axis=1),  # a dead column
        np.pad(np.round(noise[:128, :128] + 100).astype("u2"), 512),
        np.pad(RNG.poisson(30, (8, 40, 40)), ((0, 0), (0, 0), (9, 0))),
    ]
    camera = data.camera().astype(float)
    padded.append(np.pad(camera, ((0, 1), (0, 0))))
    dark = [
        *(RNG.poisson(rate, (200, 200)) for rate in (0.01, 0.1, 1)),
        RNG.poisson(gaussian_filter(np.pad(np.full((60, 60), 50.0), 40), 2)),
        np.clip(np.round(camera - 40 + RNG.normal(0, 3, camera.shape)), 0, None),
        np.pad(CLEAN, 8),
        data.shepp_logan_phantom(),
        np.zeros((32, 32)),
    ]
    assert [is_padded(each) for each in padded + dark] == [True] * len(padded) + [False] * len(dark)


def test_one_mask_feeds_the_sky_and_the_fit():
    covered = np.add.outer(np.arange(64), np.arange(64)) > 30
    mosaic = np.where(covered, IMAGE + 200, 0)
    right = dr.deconvolve(np.where(covered, mosaic, np.nan), PSF, background="auto").image
    padded, said = heard(dr.deconvolve, mosaic, PSF, background="auto")
    assert "padding" in said
    assert_array_equal(padded.image, right * covered)
    right = dr.deconvolve(mosaic, PSF, background="auto", mask=~covered, **QUICK).image
    for noise in ({"inverse_variance": covered / 4}, {"sigma": np.where(covered, 2, np.nan)}):
        np.testing.assert_allclose(
            dr.deconvolve(mosaic, PSF, background="auto", **noise, **QUICK).image, right, atol=0.1
        )
    said = heard(dr.deconvolve, mosaic, PSF, background="auto", **QUICK)[1]
    assert "mask='auto'" in said
    assert "background='auto'" not in said


@pytest.mark.parametrize("mark", [-9999, -1e30, 9.96921e36])
def test_a_mark_that_no_header_declares_is_padding(mark):
    covered, how = np.add.outer(np.arange(64), np.arange(64)) > 30, {"method": "tv", "dtype": "f4", **QUICK}
    right = dr.denoise(np.where(covered, IMAGE, np.nan), **how).image
    marked = np.where(covered, IMAGE.astype(float), mark)
    assert_array_equal(
        dr.denoise(marked, mask="auto", **how).image, np.where(covered, right, np.float32(mark))
    )
    assert f"exactly {mark:g} look like padding" in heard(dr.denoise, marked, **how)[1]
    assert f"exactly {mark:g} are taken for padding" in planned(marked)[1]
    assert "padding" not in planned(np.where(covered, IMAGE, 255))[1]


def test_the_sky_is_found_between_the_windows_of_its_mesh():
    mosaic = np.full((64, 12800), np.nan, "f4")
    mosaic[:, 6340:6460] = RNG.normal(100, 1, (64, 120))
    sky = with_background(Exposure(read_image(mosaic).source, automatic_background=True)).background
    assert sky.level == pytest.approx(100, abs=0.1)


def test_a_bayer_frame_draws_a_warning(tmp_path):
    frame = fits.PrimaryHDU(IMAGE, fits.Header({"BAYERPAT": "GRBG"}))
    assert "Bayer" in planned(frame)[1]
    assert "Bayer" in heard(dr.encode, frame, tmp_path / "a.zarr", error="0.3sigma", dry_run=True)[1]
    assert "Bayer" in heard(dr.denoise, frame, "tv", dry_run=True)[1]


def test_noise_is_measured_where_a_sparse_mosaic_has_pixels():
    mosaic = np.full((1536, 1024), np.nan, "f4")
    mosaic[350:446, 600:696] = RNG.normal(100, 5, (96, 96))
    assert dr.denoise(mosaic, "tv", iterations=1).sigma == pytest.approx(5, rel=0.1)


def test_the_flag_by_which_nicmos_marks_a_source_masks_nothing(data):
    path = data / "formats" / "nicmos_sci_err_dq.fits"
    poor_fit = pytest.warns(dr.RestoreWarning, match="does not fit")  # the PSF is a guess
    with poor_fit, pytest.warns(dr.RestoreWarning, match="mask_bits=62463"):
        result = dr.deconvolve(path, "gaussian:2")
    assert result.masked == np.count_nonzero(fits.getdata(path, "DQ") & 256)
    assert float(result.image.sum()) == pytest.approx(fits.getdata(path, "SCI").sum(), rel=0.1)
