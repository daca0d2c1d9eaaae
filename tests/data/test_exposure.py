import pickle
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

import daskrestore as dr
from daskrestore._data.exposure import Exposure
from daskrestore._data.observation import Observation
from daskrestore._data.optics import Optics
from daskrestore._io.read.inputs import read_image


def test_the_search_of_an_empty_mosaic_does_not_keep_what_it_has_read():
    image = np.full((1024, 1024), np.nan, np.float32)
    image[:64, :64] = 1
    exposure = Exposure(read_image(image).source)
    exposure.read(np.s_[0:64, 0:64])  # loads the kernels
    tracemalloc.start()
    try:
        ((box, (pixels, _)),) = exposure.sample(8 * 64**2, 64)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (box, pixels.min()) == (np.s_[0:64, 0:64], 1)
    assert peak < image.nbytes


@pytest.mark.parametrize("card", [0, -1, "N/A"])
def test_a_card_that_gives_no_level_of_saturation_hides_no_star(card, tmp_path):
    dr.simulate(path := tmp_path / "field.fits", 256)

    def measured(**cards):
        hdu = fits.PrimaryHDU(fits.getdata(path), fits.Header(cards))
        return Optics.from_stars(Observation.of(read_image(hdu), (0, 1))).psfs

    assert measured(SATURATE=card) == measured()


def test_an_exposure_carries_the_wcs_of_its_plane_with_its_distortions():
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 2e-4, "CRVAL1": 30})
    cube = fits.PrimaryHDU(
        np.ones((3, 16, 16)), fits.Header({**wcs.to_header(), "WCSAXES": 3, "CTYPE3": "FREQ"})
    )
    plain = Observation.of(read_image(cube), (1, 2)).exposure((0, None, None))
    assert np.allclose(plain.wcs.parsed.all_pix2world(5, 7, 0), wcs.all_pix2world(5, 7, 0), 0, 1e-10)
    assert Observation.of(read_image(cube), (0, 1)).exposure((None, None, 0)).wcs is None

    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(np.ones((9, 9), "f4"), (1, 1), (0, 0), (8, 8))
    hdus = wcs.to_fits()
    hdus[0].data = np.ones((16, 16))
    carried = pickle.loads(pickle.dumps(Observation.of(read_image(hdus), (0, 1)).exposure((None, None)).wcs))
    assert np.allclose(carried.parsed.all_pix2world(5, 7, 0), wcs.all_pix2world(5, 7, 0), 0, 1e-10)


def test_a_faulty_wcs_is_refused_only_when_it_is_used():
    hdu = fits.PrimaryHDU(np.ones((8, 8)), fits.Header({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}))
    exposure = Observation.of(read_image(hdu), (0, 1)).exposure((None, None))
    assert exposure.celestial
    with pytest.raises(dr.InputError, match="WCS cannot be used"):
        _ = exposure.wcs.parsed
