import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import daskrestore as dr
from tests.sensing.scenes import snr

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "block", "printed"), [("auto", 32, 20.40), ("pocs", 32, 18.21), ("pocs", 64, 18.62)]
)
def test_barbara_beats_the_printed_figures(method, block, printed, data, tmp_path):
    picture = data / "classic" / "barbara_512.png"
    dr.encode(picture, tmp_path / "a.zarr", rate=0.3, block=block, sensing="gaussian")
    assert snr(dr.decode(tmp_path / "a.zarr", method).image, dr.open_image(picture)) > printed


@pytest.mark.parametrize(
    "name", ["uint16_bzero.fits", "parkes_nan.fits", "rgb16.tif", "radio_4d.fits", "grey_alpha.tif"]
)
def test_real_files_come_back_with_their_form(name, data, tmp_path):
    original = dr.open_image(data / "formats" / name)
    dr.encode(data / "formats" / name, tmp_path / "a.zarr", rate=0.5)
    restored = dr.decode(tmp_path / "a.zarr", out=tmp_path / "out")[name].image
    assert (restored.dims, restored.shape) == (original.dims, original.shape)
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(original))
    assert np.nanstd(restored.values - original.values) < 0.8 * np.nanstd(original.values)


def test_the_workflow_runs(data, tmp_path):
    script = Path(__file__).parents[2] / "workflows" / "sensing.py"
    subprocess.run([sys.executable, script, "--quick", "--data", data, "--out", tmp_path], check=True)
    assert {"table.png", "signals.png", "archive.md"} <= {path.name for path in tmp_path.iterdir()}
