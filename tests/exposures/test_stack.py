"""The linear stack, and the calibration that it shares with the restoration."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft

import daskrestore as dr
from tests.known_exposures import Stars, header, stamp

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")
SHAPE = (128, 128)


def stacked(exposures, psfs="moffat:3.5,4", **keywords):
    return dr.coadd(exposures, psfs, prior="none", **keywords)


def test_it_is_the_proper_coadd_of_zackay_and_ofek():
    """Their equations 7 and 10, by FFTs of exposures that are aligned."""
    stars, fwhms, noises, scales = (
        Stars.scattered(spacing=32, fluxes=(100, 1000)),
        (3, 4, 6),
        (3, 2, 1),
        (1, 0.7, 1.3),
    )
    exposures = [
        stars.exposure(None, *each, 0, noise) for *each, noise in zip(fwhms, scales, noises, strict=True)
    ]
    psfs, known = list(map(stamp, fwhms)), {"scales": scales, "sigma": noises, "background": 0}
    result = stacked(exposures, psfs, grid=stars.grid, extras="stack", **known)
    P = np.array([fft.fft2(np.roll(np.pad(p, (0, 128 - len(p))), -(len(p) // 2), (0, 1))) for p in psfs])
    F, variances = (np.reshape(each, (3, 1, 1)) for each in (scales, np.square(noises)))
    weight, power = (F**2 / variances).sum(), (F**2 * abs(P) ** 2 / variances).sum(0)
    matched = (F * P.conj() * fft.fft2([each.data for each in exposures]) / variances).sum(0)
    # Where no PSF passes anything, the formula's filters are arbitrary.
    passed = np.clip(np.sqrt(power / weight) / 0.05 - 1, 0, 1)
    difference = fft.ifft2(passed * (fft.fft2(result.image) - matched / np.sqrt(power * weight))).real
    assert difference[16:-16, 16:-16].std() < 0.08 * weight**-0.5
    psf = fft.fftshift(fft.ifft2(np.sqrt(power / weight)).real)[64 - 27 : 64 + 28, 64 - 27 : 64 + 28]
    np.testing.assert_allclose(result.extras["stack_psf"], psf, atol=0.02 * psf.max())
    assert np.median(result.extras["weight"]) == pytest.approx(weight, rel=0.04)
    np.testing.assert_array_equal(result.extras["stack"], result.image)


def test_its_noise_is_white_and_is_what_its_weight_says():
    stars = Stars.scattered(spacing=60)
    exposures = [stars.exposure(header(SHAPE, angle=k, centre=(k, -k)), 3 + k, noise=1 + k) for k in range(4)]
    result = stacked(exposures, [stamp(3 + k) for k in range(4)], grid=stars.grid, extras="weight")
    noise = (result.image * result.extras["weight"] ** 0.5).values[54:70, 20:108]
    assert noise.std() == pytest.approx(1, abs=0.1)
    assert abs(np.mean(noise[1:] * noise[:-1])) < 0.12
    assert abs(noise.mean()) < 0.1


def test_scales_skies_and_shifts_are_fitted_through_any_wcs():
    stars, scales, levels = Stars.scattered(fluxes=(300, 5000)), (1, 0.5, 3, 1.2), (100, -40, 5000, 0)
    shifts = [(0, 0), (0.4, -0.7), (-9, 14), (0.05, 0.1)]
    cards = [
        header(SHAPE),
        header((100, 110), 1.3, 2.0, flip=True),
        header(SHAPE, angle=0.5, centre=(20, 5), distortion="SIP", bend=1e-4),
        header((150, 150), 0.9, distortion="TPV", bend=1e-4),
    ]
    exposures = [
        stars.exposure(c, 3.5, *rest, 2.0, shift)
        for c, *rest, shift in zip(cards, scales, levels, shifts, strict=True)
    ]
    exposures[1].data += np.linspace(-20, 20, 110, dtype="f4")
    table = (result := stacked(exposures)).exposures
    np.testing.assert_allclose(table["scale"], scales, rtol=0.01)
    np.testing.assert_allclose(table["level"], levels, atol=1)
    np.testing.assert_allclose(np.c_[table["shift_y"], table["shift_x"]], shifts, atol=0.03)
    assert table["rejected"].max() < 1e-3
    dark = result.image.values[result.image.values < 2]
    assert dark.std() < 1.6  # a step in the sky would add to it


def test_a_turn_that_the_wcs_lacks_is_fitted():
    stars = Stars.scattered()
    turned = stars.exposure(header(SHAPE, angle=0.012))
    turned.header.update(header(SHAPE))
    result = stacked([stars.exposure(noise=10), turned], grid=stars.grid)
    ratios, misses = stars.recovered(result.image)
    assert np.median(misses) < 0.08
    assert result.exposures["stars"].min() > 0.7 * len(ratios)


@pytest.mark.slow
def test_frames_with_no_wcs_are_registered_on_their_stars():
    stars = Stars.scattered(seed=1, fluxes=(5e3, 3e4))
    stars.places += stars.rng.uniform(-3, 3, stars.places.shape)
    poses = [{}, {"centre": (35.3, -20.6)}, {"angle": 3.0, "size": 1.2}, {"flip": True, "angle": 0.4}]
    frames = [stars.exposure(header(SHAPE, **pose), scale=1 + k).data for k, pose in enumerate(poses)]
    result = stacked(frames)
    np.testing.assert_allclose(result.exposures["scale"], [1, 2, 3, 4], rtol=0.015)
    np.testing.assert_allclose(list(result.exposures["shift_y", "shift_x"][1]), (-35.3, 20.6), atol=0.03)
    cards = fits.Header.fromstring(result.image.attrs["fits_header"])
    top, left = round(cards["LTV2"]), round(cards["LTV1"])
    assert "CTYPE1" not in cards
    assert np.median(stars.recovered(result.image[top:, left:], stars.grid, 6)[1]) < 0.05

    mixed = stacked([stars.exposure(), *frames[1:]], grid=stars.grid)
    assert np.median(stars.recovered(mixed.image, radius=6)[1]) < 0.05
    other = Stars.scattered(seed=2, spacing=21).exposure().data
    with pytest.warns(dr.RestoreWarning, match="no WCS in exposure 2, .* left out"):
        assert np.isnan(stacked([*frames[:2], other]).exposures["scale"]).tolist() == [False, False, True]
    with pytest.warns(dr.RestoreWarning, match="no WCS in exposure 0, .* left out"):
        np.testing.assert_allclose(stacked([other, *frames[:2]]).exposures["scale"], [np.nan, 1, 2], 0.015)
    with pytest.raises(dr.InputError, match="no WCS in exposure 1"):
        stacked([frames[0], other])


def test_the_default_grid_covers_all_and_is_nan_elsewhere():
    stars = Stars.scattered((200, 200))
    exposures = [stars.exposure(header((100, 120), centre=centre)) for centre in ((-30, -30), (30, 30))]
    exposures[1].data[60:, 80:] = np.nan
    image = stacked(exposures).image
    expected = np.zeros((160, 180), bool)
    expected[:100, :120] = expected[60:, 60:] = True
    expected[120:, 140:] = False
    np.testing.assert_array_equal(np.isfinite(image), expected)
    corner = WCS(image.attrs["fits_header"]).world_to_pixel(WCS(exposures[0].header).pixel_to_world(0, 0))
    np.testing.assert_allclose(corner, 0, atol=0.01)


@pytest.mark.parametrize(
    ("fwhm", "pixel_size", "side"),
    [(1.4, None, 128), (3.5, None, 64), (3.5, 0.1, 128), (3.5, 400 * units.mas, 32)],
)
def test_pixels_are_fine_enough_and_keep_the_flux(fwhm, pixel_size, side):
    stars = Stars.scattered((64, 64), spacing=30, fluxes=(2e4, 3e4))
    image = stacked([stars.exposure(fwhm=fwhm)], stamp(fwhm, 3), oversampling=3, pixel_size=pixel_size).image
    assert image.shape == (side, side)
    assert float(image.sum()) == pytest.approx(stars.fluxes.sum(), rel=0.015)


def test_a_surface_brightness_stays_one():
    stars = Stars.scattered((64, 64), spacing=30, fluxes=(2e4, 3e4))
    (exposure := stars.exposure()).header["BUNIT"] = "MJy/sr"
    image = stacked([exposure], pixel_size=0.1).image
    assert (float(image.sum()), image.attrs["units"]) == (
        pytest.approx(4 * stars.fluxes.sum(), rel=0.015),
        "MJy/sr",
    )


def test_a_grid_may_be_a_header_a_wcs_or_an_image(tmp_path):
    stars, cards = Stars.scattered((64, 64)), header((30, 40), angle=1.0, distortion="SIP")
    fits.writeto(tmp_path / "grid.fits", np.zeros((30, 40)), cards)
    exposures, bare = [stars.exposure()], WCS(WCS(cards).to_header(relax=True))
    first, *others = (
        stacked(exposures, grid=each).image
        for each in (cards, WCS(cards), (bare, (30, 40)), tmp_path / "grid.fits")
    )
    assert stars.recovered(first)[1].max() < 0.3
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-2)
    with pytest.raises(dr.InputError, match="how large"):
        stacked(exposures, grid=bare)


def test_outliers_are_left_out_also_where_one_exposure_alone_covers():
    stars = Stars.scattered((160, 240), spacing=40)
    exposures = [stars.exposure(header((160, 160), centre=(0, across))) for across in (-40, 40)]
    clean, (y, x) = stacked(exposures, grid=stars.grid).image, np.indices((160, 160))
    exposures[0].data += np.float32(12 * np.exp(-0.5 * ((y - 0.3 * x - 55) / 1.6) ** 2))
    exposures[0].data[38, 5:150:9] += 400
    exposures[0].data[118:122, 118:122] += 60  # too wide to be told by its sharpness
    exposures[1].data[80, 120] -= 300
    result = stacked(exposures, grid=stars.grid)
    assert float(abs(result.image - clean).max()) < 9
    assert abs(float((result.image - clean).mean())) < 0.05
    assert result.exposures["trails"].tolist() == [1, 0]
    assert 0.04 < result.exposures["rejected"][0] < 0.12
    kept = stacked(exposures, grid=stars.grid, outliers=False)
    assert (kept.exposures["rejected"].max(), float((kept.image - clean).max()) > 300) == (0, True)


def test_an_edge_on_galaxy_is_no_trail():
    (y, x), exposure = np.indices((256, 256)) - 128, Stars.scattered((256, 256), spacing=60).exposure()
    exposure.data += np.float32(150 * np.exp(-abs(x) / 45 - 0.5 * ((y - 0.3 * x) / 2.3) ** 2))
    assert stacked([exposure]).exposures["rejected"][0] == 0


def test_a_sharp_exposure_keeps_its_stars_beside_a_deeper_blunt_one():
    stars = Stars.scattered(spacing=27, fluxes=(3e3, 3e4))
    exposures = [stars.exposure(fwhm=7, noise=1), stars.exposure(fwhm=2.5, noise=3)]
    assert stacked(exposures, [stamp(7), stamp(2.5)]).exposures["rejected"].max() < 1e-3


def test_a_line_that_lasts_is_no_trail():
    stars, (y, x) = Stars.scattered(spacing=40), np.indices(SHAPE)
    exposures = [stars.exposure() for _ in range(2)]
    for each in exposures:
        each.data += np.float32(12 * np.exp(-0.5 * ((y - 0.3 * x - 25) / 1.6) ** 2))
    assert stacked(exposures).exposures["rejected"].max() < 1e-3


@pytest.mark.parametrize("count", [1, 2, 5])
def test_no_core_of_an_undersampled_star_is_left_out(count):
    stars = Stars.scattered((192, 192), fluxes=(1e3, 1e6), spacing=30)
    poses = [header((96, 96), 2.0, centre=stars.rng.uniform(-3, 3, 2)) for _ in range(count)]
    exposures = [stars.exposure(pose, 1.1 + 0.15 * k) for k, pose in enumerate(poses)]
    result = stacked(exposures, [stamp(1.1 + 0.15 * k, 5) for k in range(count)], oversampling=5)
    assert result.exposures["rejected"].max() == 0


def test_chips_and_the_planes_of_a_cube_are_exposures(tmp_path):
    stars = Stars.scattered((128, 180), spacing=15)
    for visit, (down, scale) in enumerate([(0, 1), (6, 0.5)]):
        chips = [
            stars.exposure(header((110, 64), centre=(down, across + 6 * down - 18)), scale=scale)
            for across in (-36, 36)
        ]
        for number, chip in enumerate(chips, 1):
            chip.name, chip.ver = "SCI", number
        fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(tmp_path / f"{visit}.fits")
    result = stacked(tmp_path / "?.fits", sigma=[2, 2])
    assert result.exposures["name"].tolist() == [f"{k}.fits[SCI,{chip}]" for k in (0, 1) for chip in (1, 2)]
    cube = np.array([stars.exposure(shift=(k, 0), scale=1 + k).data for k in range(3)])
    table = stacked(cube).exposures
    np.testing.assert_allclose(np.c_[table["scale"], table["shift_y"]], [(1, 0), (2, 1), (3, 2)], atol=0.03)


def test_chips_that_no_star_links_keep_the_scale_of_their_visit():
    stars = Stars.scattered((64, 160), spacing=15)
    chips = [stars.exposure(header((64, 64), centre=(0, x)), scale=k) for k in (1, 0.5) for x in (-40, 40)]
    with pytest.warns(dr.RestoreWarning, match="to exposure 1, exposure 3, .* a guess"):
        np.testing.assert_allclose(stacked(iter(chips)).exposures["scale"], [1, 1, 0.5, 0.5], rtol=0.02)


def test_a_smooth_object_moves_no_pointing():
    stars, blob = Stars.scattered(), 800 * np.exp(-np.square(np.indices(SHAPE) - 64).sum(0) / 288)
    exposures = [stars.exposure(scale=0) for _ in range(4)]
    for each in exposures:
        each.data += np.float32(blob)
    with pytest.warns(dr.RestoreWarning, match="Too few common stars"):
        table = stacked(exposures).exposures
    assert np.hypot(table["shift_y"], table["shift_x"]).max() < 0.3


def test_any_unit_serves_in_single_precision():
    stars = Stars.scattered((64, 64))
    exposures = [stars.exposure(), stars.exposure(scale=0.5)]
    tiny = [fits.ImageHDU(each.data * np.float32(2.0**-70), each.header) for each in exposures]
    np.testing.assert_allclose(stacked(tiny).image * 2.0**70, stacked(exposures).image, atol=0.02)


class TestExposuresThatDoNotBelong:
    stars = Stars.scattered()
    good = stars.exposure(), stars.exposure(), stars.exposure()

    @pytest.mark.parametrize("at", [0, 2])
    @pytest.mark.parametrize(
        ("kind", "message"),
        [
            ("far", "overlaps none"),
            ("other field", "do not match"),
            ("clouded", "do not match"),
            ("empty", "No pixel is good"),
        ],
    )
    def test_one_is_named_and_left_out(self, kind, message, at):
        odd = Stars.scattered(seed=5, spacing=23).exposure(scale=kind != "clouded")
        odd.header["CRVAL1"] += 170 * (kind == "far")
        odd.data *= np.nan if kind == "empty" else 1
        with pytest.warns(dr.RestoreWarning) as caught:
            result = stacked([*self.good[:at], odd, *self.good[at:]])
        (warning,) = (str(each.message) for each in caught)
        assert f"exposure {at}" in warning
        assert message in warning
        assert (np.isnan(result.exposures["scale"][at]), result.exposures["rejected"][at]) == (True, 1)
        np.testing.assert_allclose(result.image, stacked(self.good).image, atol=1e-2)

    def test_of_two_that_disagree_neither_is_trusted_unless_one_is_blank(self):
        with pytest.raises(dr.InputError, match="exposure 0 and exposure 1 overlap, but their stars do not"):
            stacked([self.good[0], Stars.scattered(seed=5, spacing=23).exposure()])
        with pytest.warns(dr.RestoreWarning, match="stars of exposure 0 do not match"):
            stacked([self.stars.exposure(scale=0), self.good[0]])

    def test_a_shallow_one_belongs(self):
        faint = Stars.scattered(fluxes=(20, 300))
        assert stacked([faint.exposure() for _ in range(8)]).exposures["stars"].min() > 10

    def test_one_that_is_given_twice_is_named(self):
        with pytest.warns(dr.RestoreWarning, match="exposure 3 repeats exposure 1"):
            stacked([*self.good, self.good[1].copy()])

    def test_another_filter_is_named_by_its_header_or_its_colours(self):
        named = [each.copy() for each in self.good]
        for each, name in zip(named, "rgr", strict=True):
            each.header["FILTER"] = name
        with pytest.warns(dr.RestoreWarning, match="filter is 'g' in exposure 1"):
            stacked(named, dry_run=True)
        red = Stars.scattered()
        red.fluxes *= red.rng.lognormal(0, 0.3, len(red.fluxes))
        with pytest.warns(dr.RestoreWarning, match="fluxes in exposure 3 are not in one proportion"):
            stacked([*self.good, red.exposure()])

    def test_a_grid_must_meet_one(self):
        with pytest.raises(dr.InputError, match="No exposure overlaps the grid"):
            stacked(self.good, grid=header((50, 50), centre=(300, 0)))
        beside = self.stars.exposure(header(SHAPE, centre=(0, 120)))
        with pytest.warns(dr.RestoreWarning, match="exposure 3 does not overlap the grid"):
            stacked([*self.good, beside], grid=header((50, 50)), dry_run=True)

    def test_exposures_with_no_source_say_that_their_scales_are_a_guess(self):
        with pytest.warns(dr.RestoreWarning, match="Too few common stars .* give them"):
            result = stacked([self.stars.exposure(scale=0), self.stars.exposure(scale=0, sky=7)])
        assert float(result.image.std()) == pytest.approx(2**0.5, rel=0.05)

    @pytest.mark.parametrize(
        ("exposures", "keywords", "message"),
        [
            ([], {}, "There is no exposure"),
            ("nowhere/*.fits", {}, "No exposure fits the pattern"),
            (".", {}, "is a folder. Give a pattern"),
            (["missing.fits"], {}, "missing.fits. It does not exist"),
            ([np.zeros((40, 40, 3))], {}, "In exposure 0: It has colours"),
            (good, {"psfs": ["gaussian:3"] * 2}, "2 of psf for 3 exposures"),
            (good, {"mask": [None, np.zeros((3, 3)), None]}, "In exposure 1: mask has shape"),
            (good, {"scales": (1, 2)}, "2 scales for 3"),
            (good, {"scales": (1, 0, 1)}, "scales must be"),
            (good, {"pixel_size": 0.2 / 3600}, "arcseconds"),
            (good, {"pixel_size": 1, "grid": stars.grid}, "either grid or pixel_size"),
            (good, {"grid": np.zeros((9, 9))}, "no celestial WCS"),
            (good, {"target_fwhm": 2}, "linear stack, which has no target_fwhm"),
            (good, {"extras": "sky"}, "extra"),
        ],
    )
    def test_bad_input_is_refused_with_its_cause(self, exposures, keywords, message):
        with pytest.raises(dr.InputError, match=message):
            stacked(exposures, **keywords)
