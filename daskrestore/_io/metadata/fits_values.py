"""From the values that a FITS file stores to physical ones."""

import math
from functools import partial

import numpy as np
from astropy.io import fits

from ..._base.boxes import centred
from ..._base.errors import warn
from ..derived import mapped, scaled
from ..source import Array, Source
from .fits_header import number

_MOST_MAGNITUDES = 25  # of an asinh-scaled value, which then stands for 1e10 times the noise
_PROBED = 1 << 16  # pixels


def unscaled(stored: Source, header: fits.Header) -> Source:
    """Apply BSCALE, BZERO and BLANK, in the precision that astropy uses."""
    scale, zero = number(header, "BSCALE", 1), number(header, "BZERO", 0)
    kind, size = stored.dtype.kind, stored.dtype.itemsize
    blank = header.get("BLANK", header.get("ZBLANK"))
    blanks = (blank,) if kind != "f" and type(blank) in (int, float) else ()
    if (scale, zero, blanks) == (1, 0, ()):
        return stored
    if kind != "f" and (scale, zero, blanks) == (1, -128 if size == 1 else 1 << (8 * size - 1), ()):
        return scaled(stored, np.dtype("i1" if size == 1 else f"u{size}"), zero=int(zero))
    dtype = stored.dtype if kind == "f" else np.dtype("f4" if size <= 2 else "f8")
    return scaled(stored, dtype, scale, zero, blanks)


def linear(values: Source, header: fits.Header) -> Source:
    """Undo the asinh scaling of a Pan-STARRS stack (Waters et al. 2020, ApJS 251, 4)."""
    if "BSOFTEN" not in header:
        return values
    shape = values.shape
    sides = (*(1,) * len(shape), max(_PROBED // shape[-1], 1), _PROBED)[-len(shape) :]
    if (abs(values.read(centred(tuple(n // 2 for n in shape), sides, shape))) > _MOST_MAGNITUDES).any():
        warn(
            "The header has BSOFTEN, but the values are too large to be asinh-scaled, and are taken as fluxes."
        )
        return values
    fluxes = partial(_fluxes, number(header, "BSOFTEN", 1), number(header, "BOFFSET", 0))
    return mapped(values, fluxes, np.result_type(values.dtype, np.float32))


def _fluxes(softening: float, offset: float, magnitudes: Array) -> Array:
    return offset + 2 * softening * np.sinh(0.4 * math.log(10) * magnitudes.astype(np.float64))
