"""Describe a file, or the unfinished run that is writing it."""

import math
import os
import re
from typing import Any

from .._base.declare import public
from .._base.urls import without_secrets
from .._io import store, workspace
from .._io.archive.index import is_archive, locate
from .._io.archive.summary import describe
from .._io.image import Image, jsonable
from .._io.metadata.parts import NoDefault
from .._io.raw import chunk_shape
from .._io.read.inputs import are_slices, file_format, naming_input, read_image, split_selector
from .._io.write import lock
from .arguments import InfoArguments


@public(InfoArguments)
def info(call: InfoArguments) -> dict[str, Any]:
    """Describe an image file, in values that JSON can hold.

    Returns
    -------
    dict
        `path` and `finished`, and then whichever apply of `format`, `part`, `shape`, `dims`, `dtype`, `bytes`,
        `chunks`, `channel_axis`, `alpha`, `units`, `axes`, `coords`, `wcs`, `parts` (the HDUs, variables or
        series), `provenance` (with only the last entry of its history) and `unfinished_run`.
    """
    about: dict[str, Any] = without_secrets(_described(call.path, call.hdu))
    return about


def _described(path: Any, hdu: Any) -> dict[str, Any]:
    if are_slices(path) and not store.is_path(path):
        stack = {
            "path": store.absolute(path[0]),
            "finished": True,
            **_image(read_image(path, hdu, name="file")),
        }
        return jsonable({key: value for key, value in stack.items() if value is not None})
    place, part = split_selector(locate(path), hdu)
    if is_archive(place):
        return jsonable({"path": place, "finished": True, **describe(place, part)})
    with naming_input("file", path):
        place, part = split_selector(path, hdu)
        if workspace.is_workspace(place):
            return {"path": place, "finished": False, "unfinished_run": _unfinished_run(place)}
        run = _unfinished_run(folder) if workspace.is_workspace(folder := workspace.beside(place)) else None
        if run is not None and (
            not store.exists(place) or store.exists(store.join(folder, workspace.COMMITTING))
        ):
            return {"path": place, "finished": False, "unfinished_run": run}
        parts = [] if are_slices(path) else file_format(place).parts(place)
    about: dict[str, Any] = {"path": place, "finished": True}
    try:
        about |= _image(read_image(path, hdu, name="file"))
    except NoDefault:
        if part is not None:
            raise
        about["format"] = "zarr" if store.is_folder(place) else os.path.splitext(place)[1][1:].lower()
    about |= {"parts": parts if len(parts) > 1 else None, "unfinished_run": run}
    return jsonable({key: value for key, value in about.items() if value is not None})


def _unfinished_run(folder: str) -> dict[str, Any]:
    checkpoints = store.join(folder, workspace.CHECKPOINTS)
    holder = lock.holder(store.join(folder, workspace.LOCK))
    return {
        "workspace": folder,
        "last_host": holder.get("host"),
        "last_process": holder.get("pid"),
        "checkpoints": store.names(checkpoints),
        "advice": "If the run has stopped, repeat its command with --resume.",
    }


def _image(image: Image) -> dict[str, Any]:
    provenance = image.provenance and _summary(image.provenance)
    return {
        "format": image.format,
        "part": image.part,
        "shape": image.shape,
        "dims": image.dims,
        "dtype": image.dtype.name,
        "bytes": math.prod(image.shape) * image.dtype.itemsize,
        "chunks": chunk_shape(image.source),
        "channel_axis": image.channel_axis,
        "alpha": image.alpha,
        "units": image.attrs.get("units"),
        "axes": image.attrs.get("axes"),
        "coords": list(image.coords) or None,
        "wcs": _wcs(image),
        "provenance": provenance,
    }


def _summary(value: Any) -> Any:
    """Provenance that fits on a screen: the end of the history, and no arrays."""
    if isinstance(value, dict):
        return {
            key: item[-1:] if key == "history" and isinstance(item, list) else _summary(item)
            for key, item in value.items()
        }
    return f"({len(text):,} characters)" if len(text := str(value)) > 1000 else value


def _wcs(image: Image) -> dict[str, Any] | None:
    """The types of the world axes and, for a sky image, its centre in degrees and its pixel in arcseconds."""
    header = image.header
    if "CTYPE1" not in header:
        return None
    from astropy.wcs import WCS
    from astropy.wcs.utils import proj_plane_pixel_scales

    from .._io.metadata.fits_header import lenient

    about: dict[str, Any] = {"types": [header.get(f"CTYPE{i + 1}", "") for i in range(image.ndim)]}
    with lenient():
        try:
            # Distortion tables lie in other HDUs, and move the centre by less than a pixel.
            plain = type(header)([c for c in header.cards if not re.match(r"CPDIS|DP\d|D2IM", c.keyword)])
            wcs = WCS(plain, naxis=2 if "A_ORDER" in header else None)
            if wcs.has_celestial:
                sky, axes = wcs.celestial, sorted((wcs.wcs.lng, wcs.wcs.lat))
                middle = [(image.shape[-1 - axis] - 1) / 2 if axis < image.ndim else 0 for axis in axes]
                about["center_deg"] = sky.wcs_pix2world([middle], 0)[0]
                about["pixel_arcsec"] = proj_plane_pixel_scales(sky) * 3600
        except Exception as error:  # wcslib has many types of exception, and a faulty WCS harms no pixel
            about["fault"] = " ".join(str(error).split())
    return about
