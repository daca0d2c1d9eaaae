"""A microscope's settings: those that the user gives, and the rest from the image's OME metadata."""

from typing import Any
from xml.etree import ElementTree

from .._base.errors import InputError, warn
from .._base.options import choice, integer, number
from .._io import store
from .._io.image import Image
from .._io.read.inputs import naming_input, read_image
from .._io.read.units import plain
from .axes import MICRONS, axes_of, length
from .microscope import KINDS, Microscope
from .models import odd_sides, per_axis

_MEDIA = {"air": 1.0, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.47, "oil": 1.515}
# The medium that is assumed for a numerical aperture below each of these.
_USUAL_MEDIA = ((1.0, "air"), (1.28, "water"), (1.515, "oil"))
_STOKES = 0.93  # a dye's excitation wavelength over its emission's, as 488 nm is to 525
_COARSEST = 30  # the widest pixel, in wavelength / NA
_LENGTHS = ("wavelength", "excitation", "voxel_size", "depth", "sheet_thickness")
_EXAMPLES = {"na": "1.4", "wavelength": "520", "voxel_size": "0.2x0.08x0.08", "sheet_thickness": "2"}


def microscope_of(kind: str, image: Any, channel: int | None, shape: Any, **given: Any) -> Microscope:
    """The instrument described by the arguments of `PSF.microscope`."""
    choice("microscope", kind, KINDS)
    given = {name: value for name, value in given.items() if value is not None}
    given |= {name: plain(name, given[name], "um") for name in _LENGTHS if name in given}
    for name, owner in (("pinhole", "confocal"), ("sheet_thickness", "lightsheet")):
        if name in given and kind != owner:
            raise InputError(f"{name} belongs to the {owner} model, not to {kind}. Leave it out.")
    frame, known = None, dict[str, Any]()
    if image is not None:
        image = read_image(image)
        space = [
            (a, n) for a, n in zip(axes_of(image), image.shape, strict=True) if a.kind == "space" and n > 1
        ]
        frame = tuple(n for _, n in space[-3:])
        known = _recorded(image, channel, wavelengths="wavelength" not in given)
        if len(space) > 1 and all(a.pixel and a.pixel.unit == MICRONS for a, _ in space[-3:]):
            known["voxel_size"] = [a.pixel.size for a, _ in space[-3:] if a.pixel]
    settings = known | given
    needed = [name for name in _EXAMPLES if name != "sheet_thickness" or kind == "lightsheet"]
    if missing := [name for name in needed if name not in settings]:
        words = ",".join(
            f"{name}={_written(given.get(name, _EXAMPLES[name]))}"
            for name in needed
            if name in given or name in missing
        )
        absent = "" if image is None else ", which the image's metadata lacks"
        raise InputError(
            f"The {kind} PSF needs {' and '.join(missing)}{absent}. "
            f"Pass {'them' if missing[1:] else 'it'} to PSF.microscope, or write the PSF as in '{kind}:{words}', "
            "with lengths in micrometres and (z, y, x) in that order."
        )

    na = number("na", settings["na"], least=0.01, most=2)
    voxel = per_axis("voxel_size", settings["voxel_size"], None, least=1e-3, most=1e3)
    if len(voxel) < 2:
        raise InputError(f"voxel_size is (z, y, x) or (y, x), but is {settings['voxel_size']!r}.")
    if frame is not None and len(frame) >= 2:
        voxel = voxel[-len(frame) :]
    emission = _wavelength("wavelength", settings["wavelength"])
    if max(voxel[-2:]) > _COARSEST * emission / na:
        raise InputError(f"voxel_size is {voxel}, far wider than the whole PSF. Give it in micrometres.")
    assumed = []
    if "immersion_index" not in settings:
        medium = next((name for most, name in _USUAL_MEDIA if na < most), "oil")
        settings["immersion_index"] = _MEDIA[medium]
        if len(voxel) == 3:
            assumed.append(f"immersion_index={_MEDIA[medium]} ({medium})")
    if kind == "confocal":
        if "excitation" not in settings:
            assumed.append(f"excitation={1e3 * _STOKES * emission:.0f}")
        # The metadata has the pinhole's physical size, but not the magnification in front of it.
        if "pinhole_size" in settings and "pinhole" not in settings:
            assumed.append("pinhole=1 (in Airy units)")
    immersion = number("immersion_index", settings["immersion_index"], least=1, most=3)
    if na >= immersion:
        raise InputError(
            f"na is {na:g}, but must be below immersion_index, which is {immersion:g}. Check both."
        )
    if assumed:
        warn(
            f"The {kind} PSF assumes {' and '.join(assumed)}. Give the true values, as in '{kind}:NAME=VALUE'."
        )
    excitation = settings.get("excitation", _STOKES * emission) if kind == "confocal" else emission
    return Microscope(
        kind,
        na,
        emission,
        _wavelength("excitation", excitation),
        immersion,
        number("specimen_index", settings.get("specimen_index", immersion), least=1, most=3),
        number("depth", settings["depth"], least=0),
        number("pinhole", settings.get("pinhole", 1), above=0, most=20),
        number("sheet_thickness", settings.get("sheet_thickness", 1), above=0),
        voxel,
        None if shape is None else odd_sides("shape", shape, len(voxel)),
        frame[-len(voxel) :] if frame and len(frame) >= len(voxel) else None,
    )


def _written(value: Any) -> str:
    return "x".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _wavelength(name: str, value: Any) -> float:
    """A wavelength in micrometres. One given in nanometres is known by its size, as the ranges do not meet."""
    size = number(name, value, above=0)
    if not 0.1 <= (size := size / 1e3 if size > 20 else size) <= 20:
        raise InputError(f"{name} is in nanometres or micrometres, as 520 or 0.52 is, but is {value!r}.")
    return size


def _recorded(image: Image, channel: int | None, wavelengths: bool) -> dict[str, Any]:
    """What the OME-XML says of the objective and of a channel, under the names of `PSF.microscope`."""
    count = 1 if image.channel_axis is None else image.shape[image.channel_axis]
    if channel is not None:
        integer("channel", channel, most=count - 1)
    with naming_input("OME metadata of", image.path):
        if not (text := _ome_xml(image)):
            return {}
        root = ElementTree.fromstring(text)
        series = root.findall("{*}Image")
        own = series[image.attrs.get("ome_series", 0)]
        used: dict[str, str] = next((each.attrib for each in own.findall("{*}ObjectiveSettings")), {})
        lenses = [each.attrib for each in root.findall("{*}Instrument/{*}Objective")]
        lens = next((each for each in lenses if len(lenses) == 1 or each.get("ID") == used.get("ID")), {})
        media = (_MEDIA.get(name.lower()) for name in (used.get("Medium", ""), lens.get("Immersion", "")))
        found = {
            "na": float(lens.get("LensNA", 0)),
            "immersion_index": float(used.get("RefractiveIndex", 0)) or next(filter(None, media), None),
        }
        lights = [_light(each.attrib) for each in own.findall("{*}Pixels/{*}Channel")]
    if len(lights) == count and channel is not None:
        found |= lights[channel]
    elif all(light == lights[0] for light in lights):
        found |= lights[0] if lights else {}
    elif len(lights) == count and wavelengths:
        raise InputError(f"The image's {count} channels differ in wavelength. Give channel, from 0.")
    return {name: value for name, value in found.items() if value}


def _light(channel: dict[str, str]) -> dict[str, float | None]:
    sizes = {
        name: length(float(channel.get(key, 0)), channel.get(f"{key}Unit", "nm"))
        for name, key in (
            ("wavelength", "EmissionWavelength"),
            ("excitation", "ExcitationWavelength"),
            ("pinhole_size", "PinholeSize"),
        )
    }
    return {name: size.size if size else None for name, size in sizes.items()}


def _ome_xml(image: Image) -> str | bytes | None:
    """An OME-TIFF's description, or the file that bioformats2raw leaves beside an OME-Zarr image."""
    if "ome_xml" in image.attrs or image.path is None:
        return image.attrs.get("ome_xml")
    if image.format == "tiff" or (image.format is None and image.path.lower().endswith((".tif", ".tiff"))):
        import tifffile

        with store.open_file(image.path) as file, tifffile.TiffFile(file) as tiff:
            return tiff.ome_metadata
    if store.is_folder(image.path):
        beside = store.join(image.path.rstrip("/").removesuffix("/0"), "OME", "METADATA.ome.xml")
        return store.read_bytes(beside) if store.exists(beside) else None
    return None
