"""The binomial filter, which evens out a field over a few pixels."""

from functools import lru_cache, reduce

import numpy as np

from .._base.boxes import Shape
from .._psf import PSF
from .._tiles import Field
from .blur import Blur


def smoothed(x: Field, passes: int = 1) -> Field:
    """x under the binomial filter (1 2 1) / 4 along each axis, so many times."""
    return _binomial(x.shape, passes) @ x


@lru_cache(maxsize=64)
def _binomial(shape: Shape, passes: int) -> Blur:
    line = np.polynomial.polynomial.polypow([1, 2, 1], passes)
    return Blur(PSF(reduce(np.multiply.outer, [line] * len(shape))), shape, "reflect")
