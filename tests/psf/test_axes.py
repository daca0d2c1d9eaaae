"""A PSF's axes are matched with the image's, and likely mistakes are named."""

import numpy as np
import PIL.Image
import pytest
import tifffile
import xarray as xr
from astropy.io import fits

import daskrestore as dr
from daskrestore import PSF, InputError, RestoreWarning
from daskrestore._data.optics import Optics
from daskrestore._io.read.inputs import read_image
from tests.psf.test_files import bell, miss

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

STAMPS = np.array([bell((9, 9), s) for s in (0.8, 1, 1.2)])


def optics(image, psf):
    return Optics.of(read_image(image), psf)


def labelled(array, dims, **coords):
    return xr.DataArray(array, coords, dims.split())


@pytest.mark.parametrize("psf", [STAMPS[0], "gaussian:2", "disk:2"])
@pytest.mark.parametrize(
    ("image", "axes"),
    [
        (labelled(np.zeros((8, 8, 5)), "y x time"), (0, 1)),
        (labelled(np.zeros((8, 5, 8)), "y wavelength x"), (0, 2)),
        (labelled(np.zeros((8, 8, 2)), "y x when", when=np.array([0, 1], "M8[D]")), (0, 1)),
        (fits.ImageHDU(np.zeros((8, 8, 5)), fits.Header({"CTYPE1": "FREQ"})), (0, 1)),
        (labelled(np.zeros((8, 8, 5)), "lat lon member"), (0, 1)),
        (labelled(np.zeros((8, 8, 5)), "x y z"), (0, 1)),
        (np.zeros((8, 8, 1)), (0, 1)),
        (np.zeros((5, 8, 8)), (1, 2)),
    ],
)
def test_only_space_is_blurred(image, axes, psf):
    assert optics(image, psf).axes == axes


def test_a_labelled_psf_blurs_the_axes_that_it_names():
    volume = labelled(np.zeros((12, 12, 12)), "z y x")
    assert optics(volume, labelled(STAMPS[0], "x z")).axes == (0, 2)
    assert optics(volume, labelled(STAMPS[0, 4], "y")).axes == (1,)


def test_a_cube_of_stpsf_has_a_psf_for_each_wavelength():
    found = optics(np.zeros((3, 16, 16)), fits.ImageHDU(STAMPS, fits.Header({"NWAVES": 3})))
    assert (found.axes, found.along) == ((1, 2), (0,))


def test_a_trailing_time_axis_gives_the_result_of_a_leading_one():
    cube = labelled(np.random.default_rng(0).random((12, 14, 3), "f4"), "y x time")
    keywords = {"psf": list(STAMPS), "iterations": 2, "nonnegative": False}
    leading = dr.deconvolve(cube.transpose("time", ...), **keywords).image
    np.testing.assert_array_equal(dr.deconvolve(cube, **keywords).image, leading.transpose(*cube.dims))


def test_a_volume_psf_skips_time_or_names_it():
    assert optics(labelled(np.zeros((4, 2, 8, 8)), "z t y x"), "gaussian:2,2,2").axes == (0, 2, 3)
    with pytest.warns(RestoreWarning, match="time axis 't'"):
        optics(labelled(np.zeros((4, 8, 8)), "t y x"), "gaussian:2,2,2")
    with pytest.warns(RestoreWarning, match="wavelength axis"):
        optics(fits.ImageHDU(np.zeros((4, 8, 8)), fits.Header({"CTYPE3": "AWAV"})), bell((3, 5, 5), 1))
    with pytest.warns(RestoreWarning, match="one pixel"):
        optics(np.zeros((1, 8, 8)), bell((3, 5, 5), 1))


def test_a_line_spread_function_still_blurs_wavelength():
    spectra, line = labelled(np.zeros((4, 30)), "fibre wavelength"), bell((9,), 1)
    assert optics(spectra, line).axes == optics(spectra, labelled(line, "wavelength")).axes == (1,)


@pytest.mark.parametrize("image", [(50,), (50, 1), (1, 50)])
@pytest.mark.parametrize("psf", [(9,), (9, 1), (1, 9), "gaussian"])
def test_a_signal_in_one_column_or_row_is_blurred_along_its_length(image, psf):
    line = bell((9,), 1)
    found = optics(np.zeros(image), "gaussian:2.35482" if psf == "gaussian" else line.reshape(psf))
    assert dict(zip(found.axes, found.psfs[0].shape, strict=True))[image.index(50)] >= 9
    assert miss(found.psfs[0].array.ravel(), line) < 1e-4


def test_a_psf_file_with_wavelengths_or_channels_gives_each_plane_its_own(tmp_path):
    fits.writeto(
        cube := tmp_path / "a.fits", STAMPS[None], fits.Header({"CTYPE3": "FREQ", "CTYPE4": "STOKES"})
    )
    tifffile.imwrite(
        ome := tmp_path / "a.ome.tif", STAMPS, metadata={"axes": "CYX"}, photometric="minisblack"
    )
    for psf in (cube, ome, labelled(np.moveaxis(STAMPS, 0, -1), "y x band")):
        found = optics(np.zeros((2, 3, 8, 8)), psf)
        assert found.axes == (2, 3)
        assert miss(found.at((1, 2, None, None)), STAMPS[2]) < 1e-12
    with pytest.raises(InputError, match="3 steps along its wavelength axis"):
        optics(np.zeros((5, 8, 8)), cube)
    with pytest.raises(InputError, match="channel axis"):
        PSF.read(ome)


def test_each_channel_of_a_stack_gets_its_volume():
    volumes = np.array([bell((5, 7, 7), s) for s in (0.8, 1)])
    image = labelled(np.zeros((4, 2, 8, 8)), "z c y x")
    found = optics(image, labelled(volumes, "c z y x"))
    assert (found.axes, found.at((None, 1, None, None))) == ((0, 2, 3), PSF(volumes[1]))
    with pytest.warns(RestoreWarning, match="volume for each channel"):
        optics(image, volumes)


def test_labels_names_and_directions_are_matched():
    image = labelled(np.zeros((2, 8, 8)), "band y x", band=["z", "g"], x=np.arange(8))
    found = optics(image, labelled(STAMPS, "band y x", band=["g", "r", "z"]))
    assert found.psfs == (PSF(STAMPS[2]), PSF(STAMPS[0]))
    with pytest.raises(InputError, match="no axis to match"):
        optics(image, labelled(STAMPS[:2], "band y x", band=["g", "r"]))
    skew = labelled(bell((7, 9), (0.8, 1), 0.3), "y x", x=np.arange(9))
    assert miss(optics(image, skew.T.sortby("x", ascending=False)).psfs[0], skew) < 1e-12


def test_a_grey_psf_saved_in_colour_is_one_stamp(tmp_path):
    grey = np.uint8(255 * STAMPS[1] / STAMPS[1].max())
    PIL.Image.fromarray(grey).convert("RGBA").save(path := tmp_path / "psf.png")
    assert optics(np.zeros((5, 8, 8)), path).psfs == (PSF(grey),)


def test_a_stack_that_imagej_calls_channels_is_still_a_volume(tmp_path):
    tifffile.imwrite(path := tmp_path / "psf.tif", bell((5, 7, 7), 1).astype("f4"), imagej=True)
    with pytest.warns(RestoreWarning, match="taken for depth"):
        assert optics(np.zeros((5, 8, 8)), path).axes == (0, 1, 2)


@pytest.mark.parametrize("shape", [(41,), (31, 31), (15, 21, 21)])
@pytest.mark.parametrize("offset", [100, 2])
def test_a_pedestal_draws_a_warning(shape, offset):
    clean = 1000 * bell(shape, 1.3) / bell(shape, 1.3).max() * (0.2 if len(shape) == 1 else 1)
    stamp = clean + np.random.default_rng(0).normal(offset, 0.5, shape)
    with pytest.warns(RestoreWarning, match="pedestal.*from_beads"):
        optics(np.zeros(shape), stamp)
    with pytest.warns(RestoreWarning, match="pedestal"):
        optics(np.zeros(shape), PSF(stamp))
    if len(shape) > 1:
        assert miss(optics(np.zeros(shape), PSF.from_beads(stamp)).psfs[0], clean) < 0.01


def test_a_negative_floor_is_lifted():
    with pytest.warns(RestoreWarning, match="lifted to zero"):
        assert miss(optics(np.zeros((8, 8)), bell((25, 25), 1.5) - 1e-4).psfs[0], bell((25, 25), 1.5)) < 1e-9


def test_real_wings_boxes_and_haze_are_no_pedestal(data):
    files = ["nagy/satellite.npz[psf]", "sky/hst_abell2744/psf.fits.gz", "sky/jwst_ring_f444w/psf.fits"]
    files += [
        "sky/spitzer_irac2/psf_4x.fits",
        *(f"microscope/psfs.npz[{k}]" for k in ("widefield", "confocal")),
    ]
    models = [np.ones((11, 11)), bell((11, 11), 9), PSF.moffat(3, 1.1), PSF.disk(9), PSF.motion(15, 0)]
    for psf in [*(f"{data}/{name}" for name in files), *models]:
        assert len(optics(np.zeros((5, 8, 8)), psf).psfs) == 1


CELESTIAL = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
BANDS = np.array([bell((9, 9), s) for s in (1.5, 0.8, 1.4)])  # sharpest in the middle, as a volume's is


@pytest.mark.parametrize(
    ("image", "stamps", "along"),
    [
        (fits.ImageHDU(np.zeros((3, 8, 8)), fits.Header(CELESTIAL)), BANDS, (0,)),
        (fits.ImageHDU(np.zeros((3, 8, 8)), fits.Header(CELESTIAL | {"CTYPE3": "STOKES"})), BANDS, (0,)),
        (fits.ImageHDU(np.zeros((1, 3, 8, 8)), fits.Header(CELESTIAL | {"CTYPE3": "FREQ"})), BANDS, (1,)),
        (fits.ImageHDU(np.zeros((1, 3, 8, 8)), fits.Header(CELESTIAL)), BANDS[None], (1,)),
        (fits.ImageHDU(np.zeros((3, 8, 8)), fits.Header({"CTYPE3": "WAVE"})), STAMPS, (0,)),
        (labelled(np.zeros((3, 8, 8)), "time y x"), STAMPS, (0,)),
        (labelled(np.zeros((8, 8, 3)), "dec ra z"), BANDS, (2,)),
        (labelled(np.zeros((8, 8, 3)), "dec ra z"), np.moveaxis(BANDS, 0, 2), (2,)),
    ],
)
def test_a_cube_of_stamps_that_names_no_axis_has_one_for_each_band(image, stamps, along):
    found = optics(image, stamps)
    assert (len(found.axes), found.along) == (2, along)
    expected = STAMPS if stamps is STAMPS else BANDS
    assert all(miss(psf, stamp) < 1e-12 for psf, stamp in zip(found.psfs, expected, strict=True))


def test_a_cube_of_stamps_with_the_celestial_cards_of_its_image_follows_an_axis_of_any_kind():
    image = fits.ImageHDU(np.zeros((3, 8, 8)), fits.Header(CELESTIAL | {"CTYPE3": "TIME"}))
    assert optics(image, fits.ImageHDU(BANDS, fits.Header(CELESTIAL))).along == (0,)


def test_a_volume_stays_one_unless_it_lies_on_the_sky():
    assert optics(np.zeros((3, 8, 8)), BANDS).axes == (0, 1, 2)
    with pytest.warns(RestoreWarning, match="time axis"):
        assert optics(labelled(np.zeros((3, 8, 8)), "t y x"), BANDS).axes == (0, 1, 2)
    with pytest.warns(RestoreWarning, match="non-celestial axis"):
        optics(fits.ImageHDU(np.zeros((5, 8, 8)), fits.Header(CELESTIAL)), BANDS)
