"""Real telescope images, from the command line."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from scipy import ndimage

from daskrestore._cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")]

CASES = [
    ("hst_abell2744", "dwarf.fits.gz", 0, "--psf psf.fits.gz --sigma dwarf_rms.fits.gz --background auto"),
    ("hst_abell2744", "cd_galaxy.fits.gz", 0, "--psf psf.fits.gz --background auto --target-fwhm 2"),
    ("spitzer_irac2", "image.fits", 0, "--psf psf_4x.fits --oversampling 4 --background auto"),
    *(
        ("decals", "image.fits", 2 * k + 1, f"--psf psf.fits[{k}] --inverse-variance image.fits[{2 * k + 2}]")
        for k in range(3)
    ),
    ("jwst_ring_f444w", "data.fits", 0, "--psf psf.fits --sigma noise_map.fits"),
    ("ctio_saturated", "image.fits.gz", 0, "--psf stars --background auto --saturation auto"),
]


def fine_detail(image):
    """The norm of what a blur of three pixels takes away. Holes in the data count as sky."""
    image = np.where(np.isfinite(image), image, np.nanmedian(image)).astype(float)
    return np.linalg.norm(image - ndimage.gaussian_filter(image, 3))


@pytest.mark.parametrize(("folder", "name", "hdu", "flags"), CASES)
def test_restores_finite_and_sharper_with_its_wcs_and_a_whole_report(
    data, tmp_path, monkeypatch, capsys, folder, name, hdu, flags
):
    folder, out = data / "sky" / folder, tmp_path / "restored.fits"
    monkeypatch.chdir(folder)
    assert main(["deconvolve", f"{name}[{hdu}]", str(out), *flags.split()]) == 0
    (before, given), (after, written) = (
        fits.getdata(folder / name, hdu, header=True),
        fits.getdata(out, header=True),
    )
    assert after.shape == before.shape
    assert np.isfinite(after).all()
    assert fine_detail(after) > 1.5 * fine_detail(before)
    corners = [[0, 0], [0, 199], [199, 0], [150, 170]]
    np.testing.assert_array_equal(
        WCS(written).all_pix2world(corners, 0), WCS(given).all_pix2world(corners, 0)
    )
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()
    warnings.simplefilter("default", AstropyWarning)  # as at a terminal
    assert main(["report", str(out)]) == 0
    assert "warning" not in capsys.readouterr().err
    assert (tmp_path / "restored.report.png").is_file()
