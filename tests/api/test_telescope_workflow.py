import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

SCRIPT = Path(__file__).parents[2] / "workflows" / "telescope.py"


@pytest.mark.slow
def test_the_telescope_study_lists_the_true_fluxes(tmp_path):
    subprocess.run([sys.executable, SCRIPT], cwd=tmp_path, check=True)
    table, truth = (
        Table.read(tmp_path / "telescope/sources.ecsv"),
        fits.getdata(tmp_path / "telescope/field.fits", "TRUTH"),
    )
    stars = table[
        (table["kind"] == "point") & (table["flags"] == 0) & (table["flux"] > 50 * table["flux_err"])
    ]
    assert len(stars) >= 10
    true_fluxes = truth[*np.rint([stars["y"], stars["x"]]).astype(int)]
    assert np.median(stars["flux"] / true_fluxes) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(table["ra"], 150, atol=0.02)
    assert all((tmp_path / f"telescope/{name}.report.png").is_file() for name in ("restored", "sources"))
