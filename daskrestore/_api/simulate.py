"""Write a simulated observation of any size, with its truth and PSF."""

import os
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.declare import public
from .._base.errors import InputError, warn
from .._base.options import integer
from .._io import store
from .._io.formats import SUFFIXES
from .._io.image import Image, label
from .._io.source import ArraySource
from .._io.write.output import Output
from .._psf import PSF, as_psf
from .._psf.digest import digest_like
from .._simulation.exposures import DitheredExposure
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
        The lazy float32 `image` and `truth`, and the `psf`, whose centre is its middle pixel. With `exposures` it
        is a dict, of the lists `exposures` and `psfs` and of the `truth`, all DataArrays. The folder then has
        exposure0000.fits and so on, each with a part `psf`, and truth.zarr.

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
    if call.exposures:
        return _exposures(call, observed, settings)
    output = None if call.out is None else _output(call, call.out)
    attrs = {"fits_header": _header(truth.shape)} if output and output.format == "fits" else {}
    images = {
        "image": Image(observed, ("y", "x"), attrs=attrs),
        "truth": Image(truth, ("y", "x"), attrs=attrs),
        "psf": Image(ArraySource(observed.psf.array), ("psf_y", "psf_x")),
    }
    if output is not None:
        _write(call, output, images, observed.psf, settings)
    return _dataset(images, settings)


def _exposures(call: SimulateArguments, usual: Observed, settings: dict[str, Any]) -> dict[str, Any]:
    from .._io.metadata.labelled import as_data_array

    assert call.exposures
    if call.psf is not None:
        raise InputError("Each of several exposures has a Moffat PSF of its own. Give fwhm in place of psf.")
    if call.out is not None and os.fspath(call.out).lower().endswith(SUFFIXES):
        raise InputError(
            f"Several exposures go into a folder, but {call.out} names a file. Leave its suffix out."
        )
    exposures = [DitheredExposure.of(usual, call.fwhm, number) for number in range(call.exposures)]
    truth = Image(usual.truth, ("y", "x"), attrs={"fits_header": _header(usual.shape)})
    files = {
        f"exposure{each.number:04}.fits": {
            "image": Image(each, ("y", "x"), attrs={"fits_header": _header(each.shape, each)}),
            "psf": Image(ArraySource(each.psf.array), ("psf_y", "psf_x")),
        }
        for each in exposures
    }
    if call.out is not None:
        written = files | {"truth.zarr": {"image": truth}}
        outputs = [_output(call, store.join(store.absolute(call.out), name)) for name in written]
        for done, (output, images) in enumerate(zip(outputs, written.values(), strict=True), start=1):
            _write(replace(call, progress=None), output, images, usual.psf, settings)
            if call.progress:
                call.progress(done, len(outputs))
    return {
        "exposures": [as_data_array(images["image"]) for images in files.values()],
        "psfs": [
            label(images["psf"], each.psf.array)
            for images, each in zip(files.values(), exposures, strict=True)
        ],
        "truth": as_data_array(truth),
    }


def _output(call: SimulateArguments, path: Any) -> Output:
    return Output(
        path, inputs=[call.psf], overwrite=call.overwrite, resume=call.resume, zarr_format=call.zarr_format
    )


def _write(
    call: SimulateArguments, output: Output, images: dict[str, Image], psf: PSF, settings: dict[str, Any]
) -> None:
    stored = (call.resume and output.provenance()) or {}
    digest = digest_like(
        stored.get("fingerprint", {}).get("psf"), lambda as_bytes: zlib.crc32(as_bytes(psf.array))
    )
    field = {"shape": list(images["image"].shape), "psf": digest}
    provenance = {"command": "simulate", "settings": settings, "fingerprint": field}
    if output.reuse(provenance, "is not this field"):
        return
    if not output.holds_extras:
        images = {"image": images["image"]}
        warn(f"{output.path} has room for the image alone. Write .zarr or .fits to keep its truth and PSF.")
    chunked = {name: (image, tuple(min(call.tile, n) for n in image.shape)) for name, image in images.items()}
    output.copy(chunked, provenance, call.progress)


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


def _header(shape: tuple[int, ...], exposure: DitheredExposure | None = None) -> str:
    """A tangent-plane WCS with north up; or an exposure's, with what is true of that."""
    from astropy.io.fits import Header

    cards = {"BUNIT": "count", "RADESYS": "ICRS", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    numbers = {"CRVAL1": 150.0, "CRVAL2": 2.0, "CDELT1": -_PIXEL_DEGREES, "CDELT2": _PIXEL_DEGREES}
    middle = (np.array(shape) + 1) / 2
    if exposure:
        middle -= exposure.rotation.T @ exposure.offset + exposure.shift
        numbers |= {f"PC{2 - i}_{2 - j}": value for (i, j), value in np.ndenumerate(exposure.rotation)}
        numbers |= {"SIMSCALE": exposure.scale, "SIMLEVEL": exposure.sky}
        numbers |= {"SIMSHFTY": exposure.shift[0], "SIMSHFTX": exposure.shift[1]}
    return str(Header(cards | numbers | {"CRPIX1": middle[1], "CRPIX2": middle[0]}).tostring())


def _dataset(images: dict[str, Image], settings: dict[str, Any]) -> Any:
    """The same pixels as were written, drawn afresh on demand."""
    import xarray

    from .._io.metadata.labelled import as_data_array

    return xarray.Dataset({name: as_data_array(image) for name, image in images.items()}, attrs=settings)
