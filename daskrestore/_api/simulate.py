"""Write a simulated observation of any size, with its truth and PSF."""

import zlib
from typing import Any

import numpy as np

from .._base.declare import public
from .._base.errors import InputError, warn
from .._base.options import integer
from .._io.image import Image
from .._io.source import ArraySource
from .._io.write.output import Output
from .._psf import PSF, as_psf
from .._psf.digest import digest_like
from .._simulation.sky_field import Observed, Truth
from .arguments import SimulateArguments

_WIDEST = 2**20
_WIDEST_PSF = 2048

_PIXEL_DEGREES = 0.2 / 3600


@public(SimulateArguments)
def simulate(call: SimulateArguments) -> Any:
    """Simulate a field of stars and galaxies, tile by tile. The pixels depend on neither `tile` nor `shape`.

    With no `out`, nothing is written. With `resume`, an `out` that is already this field is left as it is.

    Returns
    -------
    xarray.Dataset
        The lazy float32 `image` and `truth`, and the `psf`, whose centre is its middle pixel.

    Examples
    --------
    >>> field = simulate(shape=(64, 96))
    >>> field.image.shape, field.psf.shape
    ((64, 96), (33, 33))
    """
    call = call.checked()
    truth = Truth(_shape(call.shape), call.seed, call.brightness, call.subpixel, call.target_fwhm)
    psf = PSF.moffat(call.fwhm, 3) if call.psf is None else as_psf(call.psf)
    observed = Observed(truth, _centred(psf), call.sky, call.noise, call.poisson)
    settings = {name: getattr(call, name) for name in ("seed", "brightness", "sky", "noise", "poisson")}
    settings |= {"fwhm": call.fwhm} if call.psf is None else {}
    settings |= {name: value for name in ("subpixel", "target_fwhm") if (value := getattr(call, name))}
    output = None
    if call.out is not None:
        output = Output(
            call.out,
            inputs=[call.psf],
            overwrite=call.overwrite,
            resume=call.resume,
            zarr_format=call.zarr_format,
        )
    attrs = {"fits_header": _header(truth.shape)} if output and output.format == "fits" else {}
    images = {
        "image": Image(observed, ("y", "x"), attrs=attrs),
        "truth": Image(truth, ("y", "x"), attrs=attrs),
        "psf": Image(ArraySource(observed.psf.array), ("psf_y", "psf_x")),
    }
    if output is not None:
        stored = (call.resume and output.provenance()) or {}
        digest = digest_like(
            stored.get("fingerprint", {}).get("psf"),
            lambda as_bytes: zlib.crc32(as_bytes(observed.psf.array)),
        )
        field = {"shape": list(truth.shape), "psf": digest}
        provenance = {"command": "simulate", "settings": settings, "fingerprint": field}
        if not output.reuse(provenance, "is not this field"):
            kept = images
            if not output.holds_extras:
                kept = {"image": images["image"]}
                warn(
                    f"{output.path} has room for the image alone. Write .zarr or .fits to keep its truth and PSF."
                )
            chunked = {
                name: (image, tuple(min(call.tile, n) for n in image.shape)) for name, image in kept.items()
            }
            output.copy(chunked, provenance, call.progress)
    return _dataset(images, settings)


def _shape(shape: Any) -> tuple[int, ...]:
    sides = list(shape) if isinstance(shape, list | tuple) else [shape]
    if len(sides) not in (1, 2):
        raise InputError(f"shape is the side of a square, or rows and columns, but is {shape!r}.")
    return tuple(integer("shape", n, least=1, most=_WIDEST) for n in (sides[0], sides[-1]))


def _centred(psf: PSF) -> PSF:
    """The PSF padded to put its centre in the middle, so that the stored array needs no `center`."""
    if psf.cells or psf.ndim != 2 or max(psf.shape) > _WIDEST_PSF:
        raise InputError(
            f"simulate takes one 2-D PSF, at most {_WIDEST_PSF} pixels wide, but got {psf}. Crop it."
        )
    excess = [n - 1 - 2 * c for n, c in zip(psf.shape, psf.center, strict=True)]
    array = np.pad(psf.array, [(max(e, 0), max(-e, 0)) for e in excess])
    return PSF(array, center=[n // 2 for n in array.shape], normalize=False)


def _header(shape: tuple[int, ...]) -> str:
    """A tangent-plane WCS with north up."""
    from astropy.io.fits import Header

    cards = {"BUNIT": "count", "RADESYS": "ICRS", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    numbers = {"CRVAL1": 150.0, "CRVAL2": 2.0, "CDELT1": -_PIXEL_DEGREES, "CDELT2": _PIXEL_DEGREES}
    return str(
        Header(cards | numbers | {"CRPIX1": (shape[1] + 1) / 2, "CRPIX2": (shape[0] + 1) / 2}).tostring()
    )


def _dataset(images: dict[str, Image], settings: dict[str, Any]) -> Any:
    """The same pixels as were written, drawn afresh on demand."""
    import xarray

    from .._io.metadata.labelled import as_data_array

    return xarray.Dataset({name: as_data_array(image) for name, image in images.items()}, attrs=settings)
