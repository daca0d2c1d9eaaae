"""An option of the wrong kind is refused by name, and never taken for what it merely counts as."""

import numpy as np
import pytest

import daskrestore as dr

IMAGE = np.eye(8)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("poisson", lambda: dr.simulate(shape=16, poisson="false")),
        ("normalize", lambda: dr.PSF(np.ones((3, 3)), normalize="no")),
        ("nonnegative", lambda: dr.deconvolve(IMAGE, "gaussian:2", nonnegative=IMAGE > 0)),
        ("scheduler", lambda: dr.denoise(IMAGE, scheduler=8786)),
        ("options", lambda: dr.deconvolve(IMAGE, "gaussian:2", options="pairs=3")),
        ("options", lambda: dr.lasso(IMAGE, IMAGE[0], 1.0, options=3)),
    ],
)
def test_an_option_of_the_wrong_kind_is_named(name, call):
    with pytest.raises(dr.InputError, match=f"^{name} must be"):
        call()


@pytest.mark.parametrize("write", [lambda out, **how: dr.convert(IMAGE, out, **how), dr.simulate])
def test_the_word_no_does_not_overwrite(write, tmp_path):
    (out := tmp_path / "a.fits").write_bytes(b"precious")
    with pytest.raises(dr.InputError, match="overwrite must be True or False"):
        write(out, overwrite="no")
    assert out.read_bytes() == b"precious"
