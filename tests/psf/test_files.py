"""PSF files of surveys and telescopes, and stamps whose headers give their sampling."""

from importlib.util import find_spec

import numpy as np
import pytest
import tifffile
from astropy.convolution import Gaussian2DKernel
from astropy.io import fits
from astropy.nddata import NDData

import daskrestore as dr
from daskrestore import PSF, InputError, RestoreWarning
from daskrestore._data.optics import Optics
from daskrestore._io.read.align import read_beside
from daskrestore._io.read.inputs import read_image
from daskrestore._psf.grids import cropped_psf
from tests.conftest import require

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")


def bell(shape, sigmas, tilt=0.0):
    offsets = np.ix_(
        *(
            (np.arange(n) - (n - 1) / 2) / s
            for n, s in zip(shape, np.broadcast_to(sigmas, len(shape)), strict=True)
        )
    )
    stamp = np.exp(-0.5 * sum(u**2 for u in offsets)) * (1 + tilt * np.tanh(offsets[-1]))
    return stamp / stamp.sum()


def miss(stamp, expected):
    """The greatest difference between two centred stamps of unit sum, over the peak."""
    stamp, expected = np.asarray(stamp), np.asarray(expected)
    sides = np.maximum(stamp.shape, expected.shape)
    a, b = (np.pad(s / s.sum(), np.c_[(sides - s.shape) // 2].repeat(2, 1)) for s in (stamp, expected))
    return np.abs(a - b).max() / b.max()


def used(image, psf, **keywords):
    return Optics.of(read_image(image), psf, **keywords).psfs[0]


def sigmas(row, column):
    return 1.1 + row / 9000, 1.2 + column / 5000


def write_grid(path, kind, rows, columns, side=61):
    places = [(y, x) for y in rows for x in columns]
    if kind == "stpsf":
        places = sorted(places, key=lambda place: place[::-1])  # as STPSF orders them
        cards = {
            "OVERSAMP": 4,
            **{f"DET_YX{k}": str((float(y), float(x))) for k, (y, x) in enumerate(places)},
        }
    else:
        cards = {"NXPSFS": len(columns), "NYPSFS": len(rows)}
        cards |= {f"IPSFX{k:02}": x + 1 for k, x in enumerate(columns, 1)}
        cards |= {f"JPSFY{k:02}": y + 1 for k, y in enumerate(rows, 1)}
    cube = [bell((side, side), np.multiply(4, sigmas(*place))) for place in places]
    fits.writeto(path, 16 * np.array(cube), fits.Header(cards))
    return path


def psfex_table(basis, sampling=0.6, **cards):
    column = fits.Column("PSF_MASK", f"{basis.size}E", dim=str(basis.shape[::-1]), array=basis[None])
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    table.header.update(
        PSF_SAMP=sampling, PSFNAXIS=3, **{f"PSFAXIS{k}": n for k, n in enumerate(basis.shape[::-1], 1)}
    )
    table.header.update({"POLNAXIS": 0, **cards})
    return table


def write_psfex(path):
    """Its PSF passes from a narrow one at the first column to a wide one at the last, of 100 x 200 pixels."""
    narrow, wide = bell((31, 31), 2.0, 0.2), bell((31, 31), 2.6)
    cards = {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 1, "POLGRP1": 1, "POLGRP2": 1}
    cards |= {
        "POLNAME1": "X_IMAGE",
        "POLZERO1": 100.5,
        "POLSCAL1": 199,
        "POLNAME2": "Y_IMAGE",
        "POLZERO2": 50.5,
        "POLSCAL2": 99,
    }
    psfex_table(np.array([(narrow + wide) / 2, wide - narrow, 0 * wide]), **cards).writeto(path)
    return path


@pytest.mark.parametrize("kind", ["stpsf", "stdpsf"])
def test_a_grid_of_effective_psfs_is_sampled_at_its_uneven_nodes(kind, tmp_path):
    rows, columns = (0, 300, 1023), (0, 700, 900, 2047)
    psf = PSF.read(write_grid(tmp_path / "grid.fits", kind, rows, columns))
    assert psf.nodes == (rows, columns)
    assert miss(psf.at(300, 900), bell((15, 15), sigmas(300, 900))) < 1e-9
    np.testing.assert_allclose(psf.at(300, 750), 0.75 * psf.array[1, 1] + 0.25 * psf.array[1, 2])
    np.testing.assert_array_equal(psf.at(-5, 9999), psf.array[0, -1])


def test_a_chip_is_chosen_by_the_selector_or_by_the_images_header(tmp_path):
    rows = (0, 700, 1400, 2047, 2048, 2700, 3400, 4095)
    path = write_grid(tmp_path / "uvis.fits", "stdpsf", rows, np.linspace(0, 4095, 7, dtype=int).tolist(), 41)
    with pytest.raises(InputError, match=r"chips 1 to 2.*\[1\]"):
        PSF.read(path)
    upper = PSF.read(f"{path}[2]")
    assert miss(upper.at(652, 0), bell((11, 11), sigmas(2700, 0))) < 1e-9
    cutout = fits.ImageHDU(np.zeros((9, 9)), fits.Header({"CCDCHIP": 1, "LTV1": -30, "LTV2": -600}))
    np.testing.assert_allclose(used(cutout, path).at(52, 5), upper.at(652, 35))


def test_psfex_is_a_polynomial_in_one_based_pixels(tmp_path):
    psf = PSF.read(path := write_psfex(tmp_path / "chip.psf"))
    assert psf.cells == (1, 2)
    assert miss(psf.at(7, 199), bell((19, 19), 2.6 * 0.6)) < 0.01  # Lanczos's kernel is no more exact
    np.testing.assert_allclose(used(np.zeros((100, 200)), path).at(3, 50), psf.at(3, 50), atol=2e-4)
    with pytest.warns(RestoreWarning, match="about 101 x 201 pixels.*LTV1"):
        used(np.zeros((30, 30)), path)


def test_psfex_as_other_tools_rewrite_it(tmp_path):
    """With names in lower case, and without the cards that repeat what others say."""
    with fits.open(path := write_psfex(tmp_path / "chip.psf")) as hdus:
        hdus[1].columns.change_name("PSF_MASK", "psf_mask")
        hdus[1].header.update(EXTNAME="psf_data", POLNAME1="x_image", POLNAME2="y_image")
        for key in ("PSFAXIS1", "PSFAXIS2", "POLNAXIS"):
            del hdus[1].header[key]
        hdus.writeto(other := tmp_path / "other.psf")
    assert PSF.read(other) == PSF.read(f"{other}[psf_data]") == PSF.read(path)


def test_psfex_that_is_shifted_to_a_cutout_is_not_shifted_again(tmp_path):
    whole = PSF.read(path := write_psfex(tmp_path / "chip.psf"))
    fits.setval(path, "POLZERO1", value=100.5 - 120, ext=1)
    cutout = fits.PrimaryHDU(np.ones((40, 40)), fits.Header({"LTV1": -120, "LTV2": 0}))
    assert miss(used(cutout, path).at(20, 10), whole.at(20, 130)) < 1e-3


def test_the_psfex_files_of_the_legacy_surveys(data):
    for path in (data / "exposures").glob("*/*.psf"):
        stamp = PSF.read(path, shape=(100, 100)).at(50, 50)
        assert stamp.shape == (63, 63)
        assert 0.015 < stamp.max() < 0.06


def test_psfex_of_several_chips_needs_a_selector(tmp_path):
    tables = [psfex_table(bell((15, 15), s)[None], 1) for s in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path := tmp_path / "chips.psf")
    with pytest.raises(InputError, match="HDU 1, 2"):
        PSF.read(path)
    assert miss(PSF.read(f"{path}[2]"), bell((15, 15), 2)) < 1e-6
    camera = fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(np.ones((20, 20))) for _ in tables)])
    assert miss(dr.deconvolve(camera, path, hdu=2, iterations=1, dry_run=True).psf, bell((15, 15), 2)) < 1e-6


def sky(step):
    return {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -step / 3600, "CDELT2": step / 3600}


@pytest.mark.parametrize(
    ("cards", "factor"),
    [
        ({"OVERSAMP": 4}, 4),
        ({"OVERSAMP": 2.5}, 2.5),
        ({"OVERSAMP": 2, "DET_SAMP": 4}, 4),
        ({"OVERSAMP": 1, "DET_SAMP": 4}, 1),
        ({"OVERSAMP": 4, **sky(0.4)}, 4),  # the image's WCS was copied
        ({"OVERSAMP": 4, "PIXELSCL": 0.2}, 2),  # the image was drizzled
        (sky(0.1), 4),
        (sky(0.403), 1),
        ({**sky(1), "CD1_2": 0.16 / 3600, "CD2_1": 0.16 / 3600}, 2.5),
        ({"SECPIX": 0.125}, 3.2),
        ({"PIXSCALE": 0.5}, 0.8),
        ({"CDELT1": 1.0, "CDELT2": 1.0}, 1),
    ],
)
def test_a_stamp_is_brought_onto_the_images_pixels(cards, factor, tmp_path):
    image = fits.ImageHDU(np.zeros((9, 9)), fits.Header(sky(0.4)))
    stamp = fits.PrimaryHDU(bell((81, 81), np.sqrt((2 * factor) ** 2 + 1 / 12)), fits.Header(cards))
    stamp.writeto(path := tmp_path / "psf.fits")
    for given in (path, [path], stamp, dr.open_image(path)):
        assert miss(used(image, given), bell((21, 21), np.sqrt(4 + 1 / 12))) < 0.003
    # Read without the image, it is binned to the detector's pixels first, and may be resampled twice.
    assert miss(used(image, PSF.read(path)), used(image, path)) < (0.02 if "PIXELSCL" in cards else 1e-9)


def test_a_given_oversampling_wins_and_an_absurd_scale_is_ignored(tmp_path):
    image, stamp = fits.ImageHDU(np.zeros((9, 9)), fits.Header(sky(0.4))), bell((41, 41), 4)
    fits.writeto(path := tmp_path / "psf.fits", stamp, fits.Header(sky(0.1)))
    assert used(image, path, oversampling=4) == PSF(stamp, oversampling=4) == used(image, path)
    with pytest.warns(RestoreWarning, match="oversampled 2 times.*says 4"):
        assert used(image, path, oversampling=2) == PSF(stamp, oversampling=2)
    with pytest.warns(RestoreWarning, match="ignored"):
        assert used(image, fits.ImageHDU(stamp, fits.Header(sky(400)))) == PSF(stamp)
    with pytest.raises(InputError, match="OVERSAMP = 'four'"):
        used(image, fits.ImageHDU(stamp, fits.Header({"OVERSAMP": "four"})))


def test_a_measured_volume_is_resampled_to_the_images_voxels(tmp_path):
    def write(name, array, z, xy, unit):
        sizes = {f"PhysicalSize{a}": size for a, size in zip("ZYX", (z, xy, xy), strict=True)}
        about = {"axes": "ZYX", **sizes, **{f"{key}Unit": unit for key in sizes}}
        tifffile.imwrite(tmp_path / name, array.astype("f4"), metadata=about)
        return tmp_path / name

    image = write("a.ome.tif", np.zeros((5, 9, 9)), 0.25, 0.1, "µm")
    psf = write("psf.ome.tif", bell((41, 41, 41), (5, *[np.sqrt(16 + 1 / 12)] * 2)), 100, 50, "nm")
    assert miss(used(image, psf), bell((17, 21, 21), (2, *[np.sqrt(4 + 1 / 12)] * 2))) < 1e-3


def widening(row, column):
    return PSF.gaussian((2.5 + row / 400, 3 + (column / 300) ** 2))


def test_a_function_is_followed_everywhere_and_the_blur_follows_it():
    psf, shape = PSF.from_function(widening, (200, 300)), (200, 300)
    for place in [(0, 0), (199, 299), *np.random.default_rng(0).uniform(0, 199, (20, 2))]:
        assert miss(psf.at(*place), widening(*place)) < 1e-3
    point = np.zeros(shape)
    point[120, 170] = 1
    blurred = dr.Blur(psf, shape) @ point
    assert miss(blurred[110:131, 160:181], widening(120, 170)) < 0.003
    part = cropped_psf(psf, shape, np.s_[100:150, 160:200])
    np.testing.assert_array_equal(part.array, psf.array)
    for row, column in ((0, 0), (20, 10), (49, 39)):
        np.testing.assert_allclose(part.at(row, column), psf.at(100 + row, 160 + column))


def test_a_constant_function_gives_one_stamp_and_a_jump_a_warning():
    assert PSF.from_function(lambda *_: bell((9, 9), 1), (50, 50)).cells == ()
    with pytest.warns(RestoreWarning, match="columns, and is smoothed"):
        PSF.from_function(lambda _, column: bell((9, 9), 1 + (column > 20)), (50, 50))
    with pytest.raises(InputError, match="one 2-D stamp"):
        PSF.from_function(lambda *_: np.ones(3), (50, 50))


def test_a_grid_of_equal_cells_needs_the_shape_to_give_a_stamp():
    grid = PSF.grid([[bell((9, 9), 1), bell((9, 9), 2)]])
    np.testing.assert_allclose(grid.at(0, 49.5, shape=(10, 100)), grid.array.mean((0, 1)))
    with pytest.raises(InputError, match="shape="):
        grid.at(0, 0)
    with pytest.raises(InputError, match="increasing"):
        PSF.grid(grid.array, nodes=([0], [5, 5]))


@pytest.mark.slow
@pytest.mark.parametrize("real", [True, False])
def test_psfex_agrees_with_galsim(real, data, tmp_path):
    require(find_spec("galsim"), "galsim, of the extra `oracles`")
    import galsim.des

    path = data / "psf_files/decam_psfex.psf" if real else write_psfex(tmp_path / "chip.psf")
    shape = (4096, 2048) if real else (100, 200)
    psf, model = PSF.read(path, shape), galsim.des.DES_PSFEx(str(path))
    nodes = [(row, column) for row in psf.nodes[0][::4] for column in psf.nodes[1][::4]]
    worst = 0
    for row, column in [*nodes, *np.random.default_rng(0).random((30, 2)) * np.subtract(shape, 1)]:
        profile = model.getPSF(galsim.PositionD(column + 1, row + 1))
        theirs = profile.drawImage(nx=31, ny=31, scale=1, method="no_pixel").array
        worst = max(worst, miss(psf.at(row, column), theirs))
    print(f"PSFEx, {psf.cells} nodes: {worst:.1e} of the peak")
    assert worst < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "counts", "side", "chip"),
    [
        *[("stpsf", (4, 4), side, None) for side in (61, 60)],
        ("stdpsf", (5, 3), 61, None),
        *[("stdpsf", (10, 9), 41, chip) for chip in (1, 2)],
        *[("stdpsf", (6, 6), 41, chip) for chip in (1, 2, 3, 4)],
        *[("stdpsf", (10, 20), 41, chip) for chip in (2, 5, 8)],
    ],
)
def test_grids_agree_with_photutils(kind, counts, side, chip, tmp_path):
    require(find_spec("photutils"), "photutils, of the extra `oracles`")
    from photutils.psf import GriddedPSFModel

    rng = np.random.default_rng(0)
    sizes = {(6, 6): (1600, 1600), (10, 20): (4096, 8192), (10, 9): (4096, 4096)}.get(counts, (2048, 2048))
    rows, columns = (np.linspace(0, n - 1, k, dtype=int).tolist() for n, k in zip(sizes, counts, strict=True))
    path = write_grid(tmp_path / "grid.fits", kind, rows, columns, side)
    if kind == "stpsf":  # before 3.1, photutils' reader takes each DET_YX for (x, y)
        places = [(x, y) for x in columns for y in rows]
        model = GriddedPSFModel(NDData(fits.getdata(path), meta={"grid_xypos": places, "oversampling": 4}))
    else:
        model = GriddedPSFModel.read(path, detector_id=chip, format="stdpsf")
    psf, (y, x) = PSF.read(f"{path}[{chip}]" if chip else path), np.mgrid[-8:9, -8:9]
    nodes = [(row, column) for row in psf.nodes[0] for column in psf.nodes[1]]
    worst = max(
        miss(psf.at(row, column), model.evaluate(x + column, y + row, 1, column, row))
        for row, column in [*np.round(nodes), *rng.integers(0, 800, (20, 2))]
    )
    print(f"{kind}: {worst:.1e} of the peak")
    assert worst < 1e-3


def test_the_sample_files_open(data):
    assert PSF.read(data / "psf_files/stpsf_grid_mock.fits").nodes == ((0, 682, 1365, 2047),) * 2
    assert PSF.read(data / "psf_files/stdpsf_mock.fits").nodes == ((-1, 511, 1023, 1535, 2047),) * 2
    image, stamp = (data / f"sky/spitzer_irac2/{name}.fits" for name in ("image", "psf_4x"))
    assert miss(used(image, stamp), PSF(fits.getdata(stamp), oversampling=1.2 / 0.30325)) < 1e-6


def test_astropys_and_xarrays_containers_serve_as_files_do(tmp_path):
    image, path = np.zeros((100, 100)), write_grid(tmp_path / "a.fits", "stpsf", (0, 99), (0, 99), 21)
    assert (
        used(image, dr.open_image(path))
        == used(image, fits.PrimaryHDU(*fits.getdata(path, header=True)))
        == PSF.read(path)
    )
    stamp = bell((41, 41), 4)
    assert used(image, NDData(stamp, meta={"oversampling": 4})) == PSF(stamp, oversampling=4)
    assert used(image, Gaussian2DKernel(1)) == PSF(Gaussian2DKernel(1).array)


@pytest.mark.parametrize(
    ("version", "is_sorted"), [("1.2.1", False), ("1.3.0", True), ("1.10", True), ("2.2.0", True)]
)
def test_stpsf_sorts_its_cube_from_version_1_3_and_samples_it_by_det_samp(version, is_sorted, tmp_path):
    path = write_grid(tmp_path / "grid.fits", "stpsf", (0, 2047), (0, 900, 2047))
    expected = PSF.read(path)
    with fits.open(path, "update") as (hdu,):
        hdu.header.update(VERSION=version, OVERSAMP=2, DET_SAMP=4)
        hdu.data = hdu.data[[0, 2, 4, 1, 3, 5]] if is_sorted else hdu.data
    assert PSF.read(path) == expected


@pytest.mark.parametrize(("with_ipc", "expected"), [("OVERDIST DET_DIST", 2), ("DET_DIST", 3), ("", 2)])
def test_an_stpsf_file_gives_the_psf_with_the_detectors_effects(with_ipc, expected, tmp_path):
    hdus = fits.HDUList()
    for k, name in enumerate(["OVERSAMP", "DET_SAMP", "OVERDIST", "DET_DIST"]):
        cards = {"EXTNAME": name} | ({"IPCINST": "NIRCam"} if name in with_ipc else {})
        hdus.append(fits.ImageHDU(bell((15, 15), 1 + k / 4), fits.Header(cards)))
    hdus.writeto(path := tmp_path / "webb.fits")
    for psf, k in ((path, expected), (hdus, expected), (f"{path}[0]", 0)):
        assert miss(used(np.zeros((30, 30)), psf), hdus[k].data) < 1e-9


def test_a_psfex_model_of_even_size_is_centred_on_the_later_middle_sample(tmp_path):
    stamp = bell((31, 31), 2.0)
    psfex_table(stamp[None, :-1, :-1]).writeto(tmp_path / "even.psf")
    assert miss(PSF.read(tmp_path / "even.psf"), bell((19, 19), 1.2)) < 2e-3


def test_a_crop_has_the_psf_that_its_pixels_had(tmp_path):
    grid = write_grid(tmp_path / "grid.fits", "stpsf", (0, 199), (0, 199), 21)
    for cards, side in (({"SUBSTRT1": 21, "SUBSTRT2": 11}, 100), ({"LTV1": -20}, 100), ({"CRPIX1": 1}, 200)):
        fits.writeto(path := tmp_path / "a.fits", np.zeros((side, side)), fits.Header(cards), overwrite=True)
        crop = used(dr.open_image(path)[7:, 12:], grid)
        np.testing.assert_allclose(crop.at(30, 40), used(path, grid).at(37, 52), atol=1e-12)


def test_rows_in_the_opposite_order_are_flipped(tmp_path):
    stamp = bell((9, 9), 1.2, 0.3).T
    down, up = (fits.Header({"ROWORDER": order}) for order in ("TOP-DOWN", "BOTTOM-UP"))
    image = fits.ImageHDU(np.ones((20, 20)), down)
    assert miss(used(image, fits.ImageHDU(stamp, down)), stamp) < 1e-12
    with pytest.warns(RestoreWarning, match="PSF is flipped"):
        assert miss(used(image, fits.ImageHDU(stamp[::-1], up)), stamp) < 1e-12
    with pytest.warns(RestoreWarning, match="states no order"):
        assert miss(used(image.data, fits.ImageHDU(stamp, up)), stamp) < 1e-12
    fits.writeto(tmp_path / "psf.fits", stamp, up)
    with pytest.warns(RestoreWarning, match="stay as they are stored"):
        assert miss(PSF.read(tmp_path / "psf.fits"), stamp) < 1e-12
    with pytest.warns(RestoreWarning, match="mask is flipped"):
        mask = read_beside(read_image(image), fits.ImageHDU(np.tri(20), up), "mask")
    np.testing.assert_array_equal(mask.source.array, np.tri(20)[::-1])
