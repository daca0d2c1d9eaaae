"""Write a simulated observation of any size, with its truth and PSF."""

import os
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError, warn
from .._base.options import flag, integer, number
from .._io.image import Image
from .._io.source import ArraySource
from .._io.write.output import Output
from .._psf import PSF, as_psf
from .._simulation.sky_field import BLOCK, Observed, Truth

_WIDEST = 2**20
_BRIGHTEST = 1e12  # so that counts stay within what the Poisson sampler takes
_WIDEST_PSF = 2048

_PIXEL_DEGREES = 0.2 / 3600


def simulate(
    out: str | os.PathLike[str] | None = None,
    shape: int | Sequence[int] = 512,
    *,
    seed: int = 0,
    fwhm: float = 3.0,
    psf: Any = None,
    brightness: float = 1.0,
    sky: float = 0.0,
    noise: float = 5.0,
    poisson: bool = True,
    subpixel: bool = False,
    target_fwhm: float | None = None,
    tile: int = 2 * BLOCK,
    zarr_format: int = 3,
    overwrite: bool = False,
    resume: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Any:
    """Simulate a field of stars and galaxies, tile by tile. The pixels depend on neither `tile` nor `shape`.

    Parameters
    ----------
    out
        A .zarr or .fits file, which holds `image`, `truth` and `psf`. With None, nothing is written.
    shape
        The side of a square, or the numbers of rows and columns.
    seed
        Picks the field and its noise.
    fwhm
        The seeing in pixels, of a Moffat PSF with beta = 3.
    psf
        Another PSF to use in its place: anything that `deconvolve` takes, but the same over the field.
    brightness
        Multiplies every source. At 1, stars have 300 to 100,000 counts.
    sky
        Counts added to each pixel of the image, and not of the truth: restore with this `background`.
    noise
        The standard deviation of the Gaussian read noise, in counts.
    poisson
        Add photon noise, at a gain of 1.
    subpixel
        Put the stars anywhere, as in a real sky, and not on the centres of pixels.
    target_fwhm
        Give the truth as it looks through a Gaussian of this width, to compare with a restoration to it.
    tile
        The side of the tiles that are made and stored. Multiples of 512 are the quickest.
    zarr_format
        3, or 2 for older readers.
    overwrite
        Replace `out`, once the new one is whole.
    resume
        Leave `out` as it is if it is already this field.
    progress
        Called with the numbers of tiles done and in all.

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
    truth = Truth(
        _shape(shape),
        integer("seed", seed),
        number("brightness", brightness, least=0, most=_BRIGHTEST),
        flag("subpixel", subpixel),
        None if target_fwhm is None else number("target_fwhm", target_fwhm, least=0.5, most=100),
    )
    observed = Observed(
        truth,
        _centred(PSF.moffat(fwhm, 3) if psf is None else as_psf(psf)),
        number("sky", sky, least=0, most=_BRIGHTEST),
        number("noise", noise, least=0, most=_BRIGHTEST),
        flag("poisson", poisson),
    )
    tile = integer("tile", tile, least=16, most=8192)
    settings = {
        "seed": truth.seed,
        "brightness": truth.brightness,
        "sky": observed.sky,
        "noise": observed.noise,
        "poisson": observed.poisson,
    }
    if psf is None:
        settings["fwhm"] = fwhm
    if subpixel:
        settings["subpixel"] = subpixel
    if target_fwhm:
        settings["target_fwhm"] = target_fwhm
    output = None
    if out is not None:
        output = Output(out, overwrite=overwrite, resume=resume, inputs=[psf], zarr_format=zarr_format)
    attrs = {"fits_header": _header(truth.shape)} if output and output.format == "fits" else {}
    images = {
        "image": Image(observed, ("y", "x"), attrs=attrs),
        "truth": Image(truth, ("y", "x"), attrs=attrs),
        "psf": Image(ArraySource(observed.psf.array), ("psf_y", "psf_x")),
    }
    if output is not None:
        field = {"shape": list(truth.shape), "psf": zlib.crc32(observed.psf.array.tobytes())}
        provenance = {"command": "simulate", "settings": settings, "fingerprint": field}
        if not output.reuse(provenance, "is not this field"):
            kept = images
            if not output.holds_extras:
                kept = {"image": images["image"]}
                warn(
                    f"{output.path} has room for the image alone. Write .zarr or .fits to keep its truth and PSF."
                )
            chunked = {
                name: (image, tuple(min(tile, n) for n in image.shape)) for name, image in kept.items()
            }
            output.copy(chunked, provenance, progress)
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
