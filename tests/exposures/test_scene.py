"""The restored scene, and the list of its sources: of known stars, and of real exposures."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import daskrestore as dr
from tests.known_exposures import Stars, header, mapped, stamp

STRICT = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")


@STRICT
def test_stars_have_their_fluxes_and_places():
    stars, fwhms = Stars.scattered((80, 80), fluxes=(2e3, 3e4), spacing=24), (3.2, 4, 5)
    poses = [header((80, 80)), header((70, 70), 1.2, 2.0, flip=True), header((90, 70), distortion="SIP")]
    exposures = [
        stars.exposure(*each, shift=(k / 3, 0))
        for k, each in enumerate(zip(poses, fwhms, (1, 0.6, 2), strict=True))
    ]
    exposures[1].data[30:33, 40] += 500
    result = dr.coadd(exposures, list(map(stamp, fwhms)), target_fwhm=2, extras="residual")
    ratios, misses = stars.recovered(result.image)
    assert (len(ratios), result.image.dtype) == (9, np.float32)
    np.testing.assert_allclose(ratios, 1, atol=0.02)
    assert misses.max() < 0.03
    assert float(result.image.sum()) == pytest.approx(stars.fluxes.sum(), rel=0.02)
    under_all = result.extras["residual"][28:84, 28:84]
    assert float(under_all.std()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("fwhms", "angle"), [((3, 4.2), 0), ((3, 6), 0), ((6, 3), 0.3)])
def test_a_mosaic_of_unlike_seeing_keeps_the_stars_at_its_seams(fwhms, angle):
    stars = Stars.scattered((200, 340), spacing=27, fluxes=(3e3, 3e4))
    poses = header((200, 200), centre=(0, -70)), header((200, 200), angle=angle, centre=(0, 70))
    exposures = [stars.exposure(*each) for each in zip(poses, fwhms, (1, 0.8), strict=True)]
    result = dr.coadd(exposures, list(map(stamp, fwhms)), grid=stars.grid, target_fwhm=2, extras="stack_psf")
    ratios, misses = stars.recovered(result.image)
    np.testing.assert_allclose(ratios, 1, atol=0.05)
    assert np.std(ratios) < 0.012
    assert np.median(misses) < 0.03
    peaks = result.extras["stack_psf"].max(("psf_y", "psf_x")).interp(cell_y=100, cell_x=[30, 310])
    np.testing.assert_allclose(peaks, [stamp(each).max() for each in fwhms], rtol=0.06)
    assert result.exposures["rejected"].max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
def test_each_psf_may_vary_over_its_exposure(measured):
    stars, shape = Stars.scattered((300, 300), spacing=27, fluxes=(5e3, 3e4)), (300, 300)
    seeings = [lambda y, x: 3 + x / 250, lambda y, x: 4.5 - y / 300]
    exposures = [stars.exposure(header(shape, angle=np.pi / 2 * k), each) for k, each in enumerate(seeings)]
    psfs = [dr.PSF.from_function(lambda y, x, each=each: stamp(each(y, x)), shape) for each in seeings]
    result = dr.coadd(exposures, "stars:1" if measured else psfs, target_fwhm=2)
    ratios, misses = stars.recovered(result.image)
    np.testing.assert_allclose(ratios, 1, atol=0.04 if measured else 0.02)
    assert misses.max() < 0.05
    assert measured or not result.poor_fit


@pytest.mark.slow
def test_dithered_exposures_part_a_pair_that_one_pixel_holds():
    stars = Stars.scattered((96, 96), spacing=30, fluxes=(1e4, 3e4))
    pair = np.array([(31.2, 60.3), (31.2, 62.3)])
    stars.places, stars.fluxes = np.r_[pair, stars.places], np.r_[2e4, 2e4, stars.fluxes]
    poses = [header((48, 48), 2.0, centre=stars.rng.uniform(-3, 3, 2)) for _ in range(6)]
    exposures = [stars.exposure(pose, 1.2) for pose in poses]
    result = dr.coadd(exposures, stamp(1.2, 5), oversampling=5, grid=stars.grid)
    line = result.image.values[29:34, 58:66].sum(0)
    np.testing.assert_allclose([line[:4].sum(), line[4:].sum()], 2e4, rtol=0.15)
    assert result.exposures["rejected"].max() == 0
    np.testing.assert_allclose(stars.recovered(result.image)[0][2:], 1, atol=0.02)


@pytest.mark.slow
def test_measure_fits_all_the_exposures_and_its_errors_are_true():
    stars, fwhms = Stars.scattered((220, 220), spacing=15, fluxes=(60, 3000)), (3, 3.6, 4.5, 4)
    exposures = [
        stars.exposure(header((220, 220), angle=k * np.pi / 2), fwhm, 1 - k / 10)
        for k, fwhm in enumerate(fwhms)
    ]
    psfs = list(map(stamp, fwhms))
    table = dr.measure(exposures, psfs, grid=stars.grid, artificial_stars=200)
    apart = np.linalg.norm(np.c_[table["y"], table["x"]][:, None] - stars.places, axis=-1)
    assert (apart.min(0) < 1).mean() > 0.98
    assert (apart.min(1) < 1).mean() > 0.98
    pulls = ((table["flux"] - stars.fluxes[apart.argmin(1)]) / table["flux_err"])[apart.min(1) < 1]
    assert 0.58 < np.mean(abs(pulls) < 1) < 0.8
    alone = dr.measure(exposures[0], psfs[0], positions=stars.places, artificial_stars=0)
    forced = dr.measure(exposures, psfs, positions=stars.places, grid=stars.grid, artificial_stars=0)
    assert np.std(forced["flux"] - stars.fluxes) < 0.8 * np.std(alone["flux"] - stars.fluxes)


def real(data, folder, **maps):
    files = f"{data}/exposures/{folder}/*"
    maps = {name: f"{files}_{kind}.fits.gz" for name, kind in maps.items()}
    return dr.coadd(f"{files}_image.fits.gz", f"{files}.psf", target_fwhm=2, extras="stack", **maps)


@pytest.mark.slow
@pytest.mark.parametrize("maps", [{"inverse_variance": "weight", "mask": "flags"}, {}], ids=["flags", "none"])
def test_decam_has_the_surveys_scales_and_no_cosmic_ray(data, maps):
    """The pipeline has filled in the rays that it flagged, so they are also put back, far brighter than a star."""
    result = real(data, "decam_z", **maps)
    np.testing.assert_allclose(result.exposures["scale"], [1, 0.861, 1.640, 0.998], rtol=0.03)
    grid, files = (
        fits.Header.fromstring(result.image.attrs["fits_header"]),
        sorted(data.glob("exposures/decam_z/*_image*")),
    )
    exposures, tracks = [], np.zeros(result.image.shape, bool)
    for path in files:
        pixels, cards = fits.getdata(path, header=True)
        is_ray = fits.getdata(str(path).replace("_image", "_flags")) == 5
        exposures.append(fits.ImageHDU(pixels + np.float32(3000) * ndimage.binary_erosion(is_ray), cards))
        if is_ray.any():
            tracks[*np.clip(mapped(cards, grid, np.argwhere(is_ray)).round().astype(int), 0, 250).T] = True
    assert tracks.sum() > 100
    hit = dr.coadd(exposures, f"{data}/exposures/decam_z/*.psf", target_fwhm=2, extras="stack")
    for each in (result, hit):
        assert np.nanmax(each.image.values[tracks]) < 0.5 * each.sigma
        assert abs(np.nanmean(each.extras["stack"].values[tracks])) < 0.5 * each.sigma


@pytest.mark.slow
def test_a_saturated_star_that_bleeds_is_one_star(data):
    with pytest.warns(dr.RestoreWarning, match="Too few common stars"):
        image = real(data, "decam_bright_star", inverse_variance="weight", mask="flags").image.values
    image = np.nan_to_num(image)
    (peak,) = np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > 1e-3 * image.max()))
    assert np.hypot(*(peak - (54.5, 50.5))) < 2
