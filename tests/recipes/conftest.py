import pytest

import daskrestore as dr

from .services import Problem


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    field = tmp_path_factory.mktemp("field") / "a field.zarr"
    dr.simulate(field, (96, 64))
    return Problem(str(field), f"{field}[psf]", iterations=100)
