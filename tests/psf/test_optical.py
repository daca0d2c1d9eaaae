"""Models of lenses and microscopes, and PSFs from beads."""

from importlib.util import find_spec

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal, special

from daskrestore import PSF, InputError, RestoreWarning
from daskrestore._data.optics import Optics
from daskrestore._io.read.inputs import read_image
from daskrestore._psf import as_psf
from tests.conftest import require
from tests.psf.test_files import bell, miss, used

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

OIL = {"na": 1.4, "immersion_index": 1.515, "wavelength": 520, "voxel_size": (0.2, 0.08, 0.08)}


@pytest.mark.parametrize("radius", [0.3, 1.5, 2, 4.7])
def test_a_disk_holds_each_pixels_area(radius):
    psf = PSF.disk(radius)
    n = psf.shape[0]
    fine = (np.arange(200 * n) + 0.5) / 200 - n / 2
    assert miss(psf, (np.hypot(fine[:, None], fine) <= radius).reshape(n, 200, n, 200).sum((1, 3))) < 2e-3
    assert psf.array[0].any()
    assert as_psf(f"disk:{radius}") == psf


@pytest.mark.parametrize(("length", "angle"), [(9, 0), (4, 90), (0.5, 10), (12.3, 30), (10, 135), (7, -200)])
def test_motion_holds_each_pixels_length(length, angle):
    psf, t = PSF.motion(length, angle), np.linspace(-0.5, 0.5, 100_000) * length * (1 - 1e-9)
    place = np.rint([-t * np.sin(np.radians(angle)), t * np.cos(np.radians(angle))]).astype(int)
    expected = np.zeros(psf.shape)
    np.add.at(expected, tuple(place + np.c_[list(psf.center)]), 1)
    assert miss(psf, expected) < 1e-3
    assert as_psf(f"motion:{length},{angle}") == psf


def test_the_focal_plane_is_airys_and_the_axis_a_sinc():
    psf = PSF.microscope(
        na=0.2, wavelength=0.5, voxel_size=(2, 0.1, 0.1), immersion_index=1, shape=(21, 61, 61)
    )
    v = 2 * np.pi * 0.2 / 0.5 * 0.1 * np.arange(1, 31)
    np.testing.assert_allclose(
        psf.array[10, 30, 31:] / psf.array.max(), (2 * special.j1(v) / v) ** 2, atol=2e-3
    )
    axial = np.sinc(2 * np.arange(-10, 11) * (1 - np.sqrt(1 - 0.2**2)) / 0.5) ** 2
    np.testing.assert_allclose(psf.array[:, 30, 30] / psf.array.max(), axial, atol=3e-3)


def test_a_sheet_multiplies_the_planes():
    wide = PSF.microscope(**OIL, shape=(9, 15, 15)).array
    sheet = PSF.microscope("lightsheet", **OIL, sheet_thickness=0.8, shape=(9, 15, 15)).array
    assert miss(sheet, wide * 0.5 ** ((np.arange(-4, 5)[:, None, None] / 2) ** 2)) < 1e-9


def write_ome(path, array, objective='LensNA="1.2" Immersion="Water"'):
    c, z, y, x = array.shape
    lights = "".join(
        f'<Channel ID="Channel:0:{k}" SamplesPerPixel="1" {light}/>'
        for k, light in enumerate(
            ['EmissionWavelength="460"', 'EmissionWavelength="0.6" EmissionWavelengthUnit="um"']
        )
    )
    xml = f"""<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="0.3"/>
    <Objective ID="Objective:1" {objective}/>
    </Instrument><Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>
    <Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float" SizeX="{x}" SizeY="{y}"
    SizeZ="{z}" SizeC="{c}" SizeT="1"
    PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.3">{lights}<TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite(path, array.astype("f4"), description=xml, metadata=None, photometric="minisblack")
    return path


def test_ome_metadata_gives_each_channel_its_psf(tmp_path):
    path = write_ome(tmp_path / "a.ome.tif", np.zeros((2, 5, 12, 12)))
    water = {"na": 1.2, "immersion_index": 1.333, "voxel_size": (0.3, 0.1, 0.1), "shape": (9, 23, 23)}
    found = Optics.of(read_image(path), "Widefield")
    assert found.axes == (1, 2, 3)
    for channel, wavelength in enumerate((460, 600)):
        assert (
            miss(found.at((channel, None, None, None)), PSF.microscope(**water, wavelength=wavelength)) < 1e-9
        )
    assert miss(used(path, "widefield:na=1"), PSF.microscope(**water | {"na": 1}, wavelength=460)) < 1e-9
    with pytest.raises(InputError, match="Give channel"):
        PSF.microscope("widefield", path)


def test_what_is_missing_is_named_with_a_form_that_works(tmp_path):
    with pytest.raises(InputError, match="needs wavelength and voxel_size") as refusal:
        used(np.zeros((4, 8, 8)), "widefield:na=0.8")
    with pytest.warns(RestoreWarning, match=r"assumes immersion_index=1.0 \(air\)"):
        assert used(np.zeros((4, 8, 8)), str(refusal.value).split("'")[-2]).shape == (7, 15, 15)


@pytest.mark.parametrize(
    "spec",
    [
        *(
            "disk",
            "disk:0",
            "disk:1,2",
            "disk:1e9",
            "motion:",
            "motion:5,nan",
            "motion:1e12,45",
            "beads",
            "stars:x",
        ),
        *("widefield:na", "widefield:aperture=1", "confocal:na=1.4x2,wavelength=520,voxel_size=0.1"),
        *(
            f"widefield:na=1.4,wavelength=520,voxel_size=0.2x0.1x0.1,immersion_index=1.5,{more}"
            for more in (
                "na=1.6",
                "wavelength=5e-7",
                "voxel_size=200x80x80",
                "shape=4",
                "pinhole=1",
                "depth=1e6",
            )
        ),
    ],
)
def test_bad_models_are_refused(spec):
    with pytest.raises(InputError):
        as_psf(spec)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["widefield", "confocal"])
@pytest.mark.parametrize(
    ("na", "n", "specimen", "depth", "dz", "dxy"),
    [
        (1.4, 1.515, 1.515, 0, 0.2, 0.08),
        (1.0, 1.33, 1.33, 0, 0.25, 0.11),
        (0.45, 1, 1, 0, 1, 0.2),
        (1.3, 1.515, 1.4, 10, 0.2, 0.065),
    ],
)
def test_the_microscope_agrees_with_psfmodels(kind, na, n, specimen, depth, dz, dxy):
    require(find_spec("psfmodels"), "psfmodels, of the extra `oracles`")
    import psfmodels

    theirs = {"NA": na, "ni": n, "ni0": n, "ns": specimen, "pz": depth, "dxy": dxy, "model": "scalar"}
    z = np.linspace(depth - 1, 1.3 * depth + 1, 1001)
    focus = z[psfmodels.make_psf(z, 1, wvl=0.52, **theirs).argmax()]
    z = focus + dz * np.arange(-12, 13)
    ours = {"na": na, "immersion_index": n, "specimen_index": specimen, "depth": depth, "wavelength": 520}
    if kind == "confocal":
        expected = psfmodels.confocal_psf(z, 51, ex_wvl=0.488, em_wvl=0.52, **theirs)
    else:
        expected = psfmodels.make_psf(z, 51, wvl=0.52, **theirs)
    psf = PSF.microscope(kind, **ours, excitation=488, voxel_size=(dz, dxy, dxy), shape=(25, 51, 51))
    worst = np.abs(psf.array / psf.array.max() - expected / expected.max()).max()
    print(f"{kind}, NA {na}: {worst:.2%} of the peak; at unit sum, {miss(psf, expected):.2%}")
    assert worst < 0.02


def beads(rng, psf, shape, places, fluxes, offset=100):
    """The PSF at fractional places, with photon noise."""
    points = np.zeros(shape)
    light = np.zeros(shape)
    for place, flux in zip(places, fluxes, strict=True):
        points[:] = 0
        points[tuple(np.int_(place))] = flux / psf.max()
        light += signal.fftconvolve(points, ndimage.shift(psf, np.mod(place, 1)), "same")
    return rng.poisson(np.maximum(light, 0) + 10) + rng.normal(offset, 2, shape)


def test_beads_give_the_psf_despite_a_pair_an_edge_and_the_offset():
    rng, psf = np.random.default_rng(0), bell((15, 15, 15), (1.6, 1.3, 1.3), 0.2)
    places = [(12, y, x) for y in (20, 60) for x in (20, 60, 100)] + [(12, 22, 102), (12, 40, 0), (0, 40, 80)]
    stack = beads(rng, psf, (24, 80, 120), places + rng.random((9, 3)), rng.uniform(500, 1500, 9))
    found = PSF.from_beads(stack)
    aligned = ndimage.shift(
        psf, np.subtract(ndimage.center_of_mass(found.array), found.center) - ndimage.center_of_mass(psf) + 7
    )
    assert miss(found, aligned) < 0.03
    assert found.array.min() >= 0


@pytest.mark.slow
def test_beads_keep_the_haze_of_a_widefield():
    rng, psf = np.random.default_rng(1), PSF.microscope(**OIL, shape=(33, 97, 97)).array
    places = [(15, y, x) for y in (50, 150) for x in (50, 150)] + rng.random((4, 3))
    found = PSF.from_beads(beads(rng, psf, (32, 200, 200), places, [3000] * 4), size=(21, 61, 61))
    expected = psf[6:-6, 18:-18, 18:-18]
    print(miss(found, expected), np.abs(found.array - expected / expected.sum()).sum())
    assert miss(found, expected) < 0.05


def test_beads_of_each_channel_are_resampled_to_the_image(tmp_path):
    stacks = np.array([100 + 1e5 * bell((21, 31, 31), (2, s, s)) for s in (2, 3)])
    path = write_ome(tmp_path / "Beads.ome.tif", stacks)
    sizes = {"axes": "CZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.2}
    tifffile.imwrite(image := tmp_path / "a.ome.tif", np.zeros((2, 5, 8, 8), "f4"), metadata=sizes)
    for psf, s in zip(Optics.of(read_image(image), f"beads:{path}").psfs, (2, 3), strict=True):
        assert miss(psf, bell((21, 17, 17), (2, *[np.sqrt((s**2 + 1 / 4) / 4)] * 2))) < 0.01
    with pytest.raises(InputError, match="channel axis"):
        PSF.from_beads(path)


@pytest.mark.parametrize(
    "stack",
    [
        np.random.default_rng(0).normal(size=(9, 30, 30)),
        np.ones((20, 20)),
        np.full((9, 9), np.nan),
        np.ones(9),
    ],
)
def test_a_stack_without_beads_is_refused(stack):
    with pytest.raises(InputError, match=r"[Bb]ead"):
        PSF.from_beads(stack)
