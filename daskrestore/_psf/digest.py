"""How a stored run recognises its PSF."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .models import Stamp

T = TypeVar("T")

_BITS = 24  # kept below the peak, as in single precision


def digest_like(stored: object, digest: Callable[[Callable[[Stamp], bytes]], T]) -> T:
    """`digest(as_bytes)`, of pixels that are rounded until processors agree on them.

    A model's last bits depend on the processor, and a run may be resumed on another. Releases up to 2e0c901
    digested every bit, so that digest is returned if it is the `stored` one.
    """
    if stored is not None and stored == (exact := digest(np.ndarray.tobytes)):
        return exact
    return digest(_rounded_bytes)


def _rounded_bytes(stamps: Stamp) -> bytes:
    step = math.ldexp(1, math.frexp(np.abs(stamps).max())[1] - _BITS)
    return (np.rint(stamps / step) * step + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
