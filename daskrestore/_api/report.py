"""One picture of a finished run."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.boxes import extent, scaled_box
from .._base.declare import public
from .._base.errors import InputError, warn
from .._data.keywords import NOISE_KEYWORDS
from .._data.observation import Observation
from .._data.optics import Optics
from .._estimate.no_data import no_data_in
from .._io import store
from .._io.formats import table as tables
from .._io.image import Image, spatial_axes
from .._io.read.inputs import read_image, split_selector
from .._io.region import as_box
from .._io.source import plane, plane_indices
from .._io.store import is_path
from .._io.write.table_output import stored_table
from .._psf.spec import means_stars
from .._report.exposures import coadd_png
from .._report.figure import SIGNATURE
from .._report.picture import DRAWN_EXTRAS, Provenance, result_png, upsampling
from .._run.result import Result
from .arguments import ReportArguments


@public(ReportArguments)
def report(call: ReportArguments) -> str:
    """Draw a result of any size: before, after, normalised residual, PSF and convergence.

    Of a table from `measure` it draws the sources on the frame, their errors and the completeness. Of a coadd
    it draws the scene, and each exposure's scale, shift and rejected share.

    Returns
    -------
    str
        The absolute path of the PNG.
    """
    out, png, overwrite = call.out, call.png, call.checked().overwrite
    if isinstance(out, Result):
        if png is None:
            raise InputError("A Result has no file to put its report beside. Give png.")
        path = _writable_path(png, overwrite, [])
        if (picture := out._repr_png_()) is None:
            raise InputError(f"This Result has no picture to draw: {out.stop.value}")
    elif (table := _table_in(out)) is not None:
        if (provenance := tables.provenance_in(table)) is None:
            raise InputError(
                "The table has no record of a run. Give one from measure, as it is or as FITS or ECSV."
            )
        if png is None and not is_path(out):
            raise InputError("A table in memory has no file to put its report beside. Give png.")
        path = _writable_path(_beside(out) if png is None else png, overwrite, [provenance["input"]])
        picture = _table_png(table, provenance, call.image)
    else:
        if not is_path(out):
            raise InputError(f"report draws a file, a Result or a table, but got {type(out).__name__}.")
        restored = read_image(out, name="result")
        if (provenance := restored.provenance) is None:
            raise InputError(f"{out} has no record of a run. Give a file that daskrestore wrote.")
        while provenance.get("command") == "convert" and "previous" in provenance:
            provenance = provenance["previous"]
        path = _writable_path(
            _beside(restored.path) if png is None else png, overwrite, [out, provenance.get("input")]
        )
        picture = _stored_png(restored, provenance, call.image, call.psf)
    store.write_bytes(path, picture)
    return path


def _beside(out: Any) -> str:
    return (
        re.sub(r"(\.ome)?\.\w+(\.gz|\.bz2|\.fz)?/?$", "", os.fspath(out), flags=re.IGNORECASE) + ".report.png"
    )


def _table_in(out: Any) -> Any:
    """The table that `out` is or holds, if any. One that is a CSV file has no metadata."""
    if hasattr(out, "colnames"):
        return out
    if is_path(out) and os.fspath(out).lower().endswith(".csv"):
        raise InputError("A CSV file has no record of a run. Have measure write .fits or .ecsv.")
    return stored_table(store.absolute(out)) if is_path(out) else None


def _table_png(table: Any, provenance: Provenance, image: Any) -> bytes:
    """Of a cube it draws the first plane that has any source."""
    from .._report.sources import sources_png

    number = int(table["plane"][0]) if "plane" in table.colnames and len(table) else 0
    if "plane" in table.colnames:
        table = table[table["plane"] == number]
        is_own = np.equal(table.meta.get("completeness_plane", number), number)
        table.meta = {
            name: np.array(each)[is_own]
            for name, each in table.meta.items()
            if name.startswith("completeness")
        }
    if image is None and "exposure_count" in provenance["settings"]:
        warn(
            "The sources are from several exposures. To draw them on their coadd, give that as image (--image)."
        )
        return sources_png(table, None, None)
    try:
        frame = _given_or_recorded(image, provenance)
    except InputError as error:
        if image is not None:
            raise
        warn(f"The report leaves out the frame. {error}")
        return sources_png(table, None, None)
    if frame.ndim != len(provenance["fingerprint"]["shape"]):
        raise InputError(
            f"The input has shape {frame.shape}, which is not that of the image that was measured."
        )
    return sources_png(
        table, frame, plane(frame.source, plane_indices(frame.shape, provenance["axes"])[number])
    )


def _writable_path(png: Any, overwrite: bool, inputs: list[Any]) -> str:
    """The absolute path of a picture that may be written."""
    if not is_path(png) or not os.fspath(png).lower().endswith(".png"):
        raise InputError(f"A report is a PNG, so its name ends in .png, but got {png!r}.")
    path = store.absolute(png)
    if not store.exists(path):
        return path
    taken = {os.path.realpath(split_selector(each)[0]) for each in inputs if each}
    if store.is_folder(path) or os.path.realpath(path) in taken:
        raise InputError(f"{path} is a folder, or an image of this run. Choose another name for the report.")
    if not overwrite and SIGNATURE.encode() not in store.read_bytes(path)[:256]:
        raise InputError(f"{path} exists, and is not a report. Pass --overwrite, or choose another name.")
    return path


def _stored_png(restored: Image, provenance: Provenance, image: Any, psf: Any) -> bytes:
    """Draw as much as the files that the provenance names still allow."""
    if provenance.get("command") == "coadd":
        return coadd_png(provenance, restored, _stored_extras(restored, provenance))
    before, optics, observation = None, None, None
    if provenance.get("command") in ("deconvolve", "denoise"):
        try:
            before = _input(restored, provenance, image)
            axes = tuple(provenance.get("axes") or spatial_axes(before))
            known = _noise(before, axes, provenance)
            optics = _optics(known, provenance, psf) if provenance["command"] == "deconvolve" else None
            observation = known
        except InputError as error:
            if (image if before is None else psf) is not None:
                raise
            warn(f"The report leaves out the {'input and the ' if before is None else ''}residual. {error}")
    return result_png(before, restored, provenance, optics, observation, _stored_extras(restored, provenance))


def _stored_extras(restored: Image, provenance: Provenance) -> dict[str, Image]:
    """Those that the picture can use. A copy of the output, as `convert` makes, has none."""
    if provenance is not restored.provenance or "all_chips" in provenance:
        return {}
    names = [
        name for name in provenance.get("settings", {}).get("extras", ()) if name in (*DRAWN_EXTRAS, "stack")
    ]
    found = {}
    for name in names:
        with suppress(InputError):  # the user may have removed it
            found[name] = read_image(restored.path, name, name=name)
    return found


def _given_or_recorded(image: Any, provenance: Provenance) -> Image:
    if image is None and (image := provenance.get("input")) is None:
        raise InputError("The input was not a file. Give it as image.")
    return read_image(image, name="input")


def _input(restored: Image, provenance: Provenance, image: Any) -> Image:
    before = _given_or_recorded(image, provenance)
    region = provenance["settings"].get("region")
    if (
        extent(scaled_box(as_box(region, before.shape, ()), upsampling(provenance, before.ndim)))
        != restored.shape
    ):
        raise InputError(f"The input has shape {before.shape}, but the result {restored.shape}.")
    alpha = before.alpha if region else restored.alpha
    return replace(before, channel_axis=restored.channel_axis, alpha=alpha)


def _noise(before: Image, axes: tuple[int, ...], provenance: Provenance) -> Observation:
    maps, settings = provenance.get("maps", {}), provenance["settings"]
    if lost := [name for name, path in maps.items() if path is None]:
        raise InputError(f"The {lost[0]} was not a file. Draw the Result instead.")
    given = {name: settings.get(name) for name in NOISE_KEYWORDS}
    observation = Observation.of(before, axes, **given | maps)
    padding = {name: settings[name] for name in ("padding", "padding_value") if name in settings}
    no_data = no_data_in(before, axes) if "no_data" in settings else None
    own = {"no_data": no_data.mask} if no_data else {}
    return replace(observation, maps={**observation.maps, **own}, values={**observation.values, **padding})


def _optics(observation: Observation, provenance: Provenance, psf: Any) -> Optics:
    """The run's PSFs, read again from the files or models that its provenance names."""
    keywords, named = provenance["psf_keywords"], provenance["psf"]
    if psf is None:
        if None in named:
            raise InputError("The PSF was not a file. Give it as psf.")
        psf = named[0] if len(named) == 1 else named

    if means_stars(psf):
        return Optics.from_stars(observation, psf)
    optics = Optics.of(observation.image, psf, **keywords)
    stored = provenance["settings"]["psf"]
    if stored not in (optics.digest(stored), optics.in_one_shape().digest(stored)):
        warn("The PSF differs from the one that was restored with, so the residual may mislead.")
    return optics
