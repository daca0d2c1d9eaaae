import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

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
