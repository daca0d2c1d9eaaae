"""Positions, as users have them."""

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

import daskrestore as dr
from daskrestore._io.read.positions import read_positions

SHAPE = (2048, 4096)
PLACES = np.array([(10.5, 20.25), (30.0, 4.0)])
WORLD = WCS(naxis=2)
WORLD.wcs.ctype, WORLD.wcs.crval, WORLD.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [150, -2], [-1e-4, 1e-4]
SKY = WORLD.pixel_to_world(*PLACES.T[::-1])
COLUMNS = {"X": PLACES[:, 1], "Y": PLACES[:, 0]}
SEXAGESIMAL = [each.replace(" ", ",") for each in SKY.to_string("hmsdms", sep=":", precision=7)]


@pytest.mark.parametrize(
    "given",
    [
        PLACES.tolist(),
        PLACES * units.pix,
        COLUMNS,
        Table(COLUMNS).as_array(),
        pd.DataFrame(COLUMNS),
        SKY,
        SKY.galactic,
        Table({"ra": SKY.ra.to("hourangle"), "dec": SKY.dec.deg, "y": [0, 0], "x": [0, 0]}),
    ],
)
def test_in_memory(given):
    np.testing.assert_allclose(read_positions(given, SHAPE, WORLD).places, PLACES, atol=1e-5)


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz", ".ecsv", ".csv"])
def test_as_astropy_writes_them(tmp_path, suffix):
    Table({"id": [7, 9], "RA": SKY.ra.deg, "Dec": SKY.dec.deg}).write(path := tmp_path / f"p{suffix}")
    found = read_positions(path, SHAPE, WORLD)
    np.testing.assert_allclose(found.places, PLACES, atol=1e-5)
    assert found.labels["id"].tolist() == [7, 9]


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffx,y\r\n20.25,10.5\r\n4,30\r\n,\r\n",
        'My targets\n\nname;Y;X\n"a;b";10,5;20,25\nc;30;4\n',
        "y;x\n10,500;20,250\n30,000;4,000\n",  # as thousands, they would lie far beyond the frame
        "#  y    x\n 10.5  20.25\n# a remark\n 30  4\n",
        "y\tx\tnote\n10.5\t20.25\t\n30\t4\tvery faint\n",
        "\n".join(["ra,dec", *SEXAGESIMAL]),
    ],
)
def test_as_people_type_them(tmp_path, text):
    (path := tmp_path / "p.txt").write_text(text, "utf-8", newline="")
    np.testing.assert_allclose(read_positions(path, SHAPE, WORLD).places, PLACES, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10,20\n30,4\n", "No line names its columns"),
        ("y,x\n10,5,20,25\n", "Line 2 has 4 values"),
        ("y,x\n1,2\n3,n/a\n", "x of source 2 is 'n/a'"),
        ("y,x,x\n1,2,3\n", "Two of its columns are named x"),
        ("ra,dec\n-2,150\n", "swapped"),
        ('y,x\n"1,234",56\n', "'1,234' may be a fraction or thousands"),
        ("y;x\n1.234;56\n", "'1.234' may be a fraction or thousands"),
        ("y\tx\n1,234\t56.5\n", "both '1,234' and '56.5'"),
    ],
)
def test_an_unclear_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "p.csv").write_text(text)
    with pytest.raises(dr.InputError, match=message):
        read_positions(path, SHAPE, WORLD)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (SKY, "no celestial WCS"),
        (np.ones((2, 3)), "a pair"),
        ([(1, np.nan)], "x of source 1"),
        (PLACES * units.deg, "SkyCoord"),
        ({"row": [1], "column": [2]}, "Its columns are row, column"),
        ("absent.csv", "does not exist"),
    ],
)
def test_what_is_no_place_is_refused(given, message):
    with pytest.raises(dr.InputError, match=message):
        read_positions(given, SHAPE, None)


def test_the_far_side_of_the_sky_is_not_on_the_image():
    assert np.isnan(read_positions(SkyCoord(330, 2, unit="deg"), SHAPE, WORLD).places).all()
