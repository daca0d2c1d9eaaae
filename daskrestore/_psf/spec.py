"""From whatever a user gives as `psf` to a `PSF`."""

import inspect
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.options import known_keywords, suggestion
from .._io import store
from .._io.image import Chips
from .axes import Length
from .grids import on_pixels
from .microscope import KINDS
from .models import PerAxis
from .psf import PSF, from_stored
from .stored import Stored, load

_FORMS = {  # how each model is written, and an example
    "gaussian": ("gaussian:FWHM", "gaussian:3.2"),
    "moffat": ("moffat:FWHM,BETA", "moffat:3.2,2.5"),
    "disk": ("disk:RADIUS", "disk:4"),
    "motion": ("motion:LENGTH,ANGLE", "motion:15,30"),
    "stars": ("stars, stars:DEGREE,size=PIXELS", "stars:2,size=81"),
    "beads": ("beads:FILE", "beads:beads.ome.tif"),
    **{kind: (f"{kind}:NAME=VALUE,...", f"{kind}:na=1.4,voxel_size=0.2x0.08x0.08") for kind in KINDS},
}
_CHOICES = ", ".join(name if name in KINDS else form for name, (form, _) in _FORMS.items())


class Named(NamedTuple):
    """A PSF that is given by name, and the text after its colon."""

    name: str
    text: str


def as_psf(
    spec: Any,
    *,
    image: Any = None,
    ndim: int = 2,
    pixel: Sequence[Length | None] = (),
    channel: int | None = None,
    center: PerAxis | None = None,
    oversampling: PerAxis = 1,
    normalize: bool = True,
    blend: str = "linear",
    mend: bool = False,
    mask: Any = None,
    saturation: float | None = None,
    finer: int = 1,
) -> PSF:
    """A `PSF` from itself, an array, a path or a model's name. An array of four axes is a grid.

    A model has `ndim` axes, unless it lists one FWHM for each ("gaussian:6,2,2"). "stars" measures `image`,
    heeding `mask` and `saturation`, and a microscope reads its metadata for `channel`. A PSF that knows the size
    of its pixels is resampled to `pixel`.
    `mend` and `finer` are as for `from_stored`.
    """
    model = named(spec)
    if model is None and not isinstance(spec, PSF):
        stored = spec if isinstance(spec, Stored) else stored_psf(spec, None)
        return from_stored(stored, pixel, center, oversampling, blend, normalize, mend, finer)
    if finer > 1:
        if model and model.name in ("gaussian", "moffat"):
            return _profile(model, ndim, finer)
        psf = as_psf(spec, image=image, ndim=ndim, pixel=pixel, channel=channel)
        return from_stored(Stored(psf.array, nodes=psf.nodes), (), psf.center, blend=psf.blend, finer=finer)
    if center is not None or np.any(np.not_equal(oversampling, 1)):
        raise InputError(
            f"center and oversampling describe a PSF given as an array or a file, but psf is {spec!r}. "
            "Leave them out."
        )
    if model is None:
        return on_pixels(spec, pixel)
    if model.name == "stars":
        if image is None:
            raise InputError("psf='stars' needs an image to measure. Use PSF.from_stars(image).")
        return PSF.from_stars(image, mask=mask, saturation=saturation, **_star_settings(model))
    if model.name == "beads":
        return on_pixels(PSF.from_beads(bead_file(model)), pixel)
    if model.name in KINDS:
        keywords = set(inspect.signature(PSF.microscope).parameters) - {"kind", "image", "channel"}
        return PSF.microscope(model.name, image, channel=channel, **_settings(model, keywords))
    return _profile(model, ndim)


def stored_psf(spec: Any, shape: Shape | None, header: Any = None, chips: Chips | None = None) -> Stored:
    """What an array or a file holds. See `load`."""
    if spec is None:
        raise InputError(f"A PSF is needed: an array, a file, or one of {_CHOICES}.")
    word = store.is_path(spec) and re.fullmatch(r"([A-Za-z]{2,})(:[-+.,=\w ]*)?", os.fspath(spec))
    if word and not os.path.exists(spec):
        raise InputError(
            f"The PSF {word[0]!r} is neither a file nor a model.{suggestion(word[1], _FORMS)} "
            f"Give a file, or one of {_CHOICES}."
        )
    return load(spec, shape, header, chips)


def named(spec: Any) -> Named | None:
    """The model or measurement that a text names, if any.

    An existing file of that name comes first, except for "gaussian", "moffat" and "stars".
    """
    if not isinstance(spec, str):
        return None
    name, _, text = (word.strip() for word in spec.partition(":"))
    is_file = name.lower() not in ("gaussian", "moffat", "stars") and os.path.isfile(spec)
    return Named(name.lower(), text) if name.lower() in _FORMS and not is_file else None


def means_stars(spec: Any) -> bool:
    return (model := named(spec)) is not None and model.name == "stars"


def names_a_file(spec: Any) -> bool:
    return isinstance(spec, str | os.PathLike) and not named(spec)


def file_of(spec: Any) -> str | None:
    """The file that a PSF is read or measured from, if any."""
    if model := named(spec):
        return model.text if model.name == "beads" else None
    return os.fspath(spec) if names_a_file(spec) else None


def bead_file(model: Named) -> str:
    if not model.text:
        raise _unreadable(model)
    return model.text


def _profile(model: Named, ndim: int, finer: int = 1) -> PSF:
    if model.name == "disk":
        return PSF.disk(*_numbers(model, (1,)))
    if model.name == "motion":
        return PSF.motion(*_numbers(model, (1, 2)))
    if model.name == "moffat":
        *widths, beta = _numbers(model, range(2, 99))
        widths = [finer * width for width in widths]
        return PSF.moffat(widths, beta) if len(widths) > 1 else PSF.moffat(widths[0], beta, ndim=ndim)
    widths = [finer * width for width in _numbers(model, range(1, 99))]
    return PSF.gaussian(widths) if len(widths) > 1 else PSF.gaussian(widths[0], ndim=ndim)


def _numbers(model: Named, counts: Sequence[int]) -> list[float]:
    try:
        numbers = [float(word) for word in model.text.split(",")]
    except ValueError:
        raise _unreadable(model) from None
    if len(numbers) not in counts:
        raise _unreadable(model)
    return numbers


def _settings(model: Named, keywords: set[str], first: str | None = None) -> dict[str, Any]:
    """Some of the `keywords`, from "na=1.4,voxel_size=0.2x0.08x0.08". The `first` may go without its name."""
    settings = {}
    for place, pair in enumerate(filter(None, model.text.lower().split(","))):
        try:
            name, value = (first, pair) if first and not place and "=" not in pair else pair.split("=")
            numbers = [float(word) for word in value.split("x")]
        except ValueError:
            raise _unreadable(model) from None
        if (name := name.strip().replace("-", "_")) == first and name in settings:
            raise InputError(f"The PSF {':'.join(model)!r} gives {name} twice. Leave one out.")
        settings[name] = numbers if numbers[1:] else numbers[0]
    known_keywords(f"The {model.name} PSF", settings, keywords)
    return settings


def _star_settings(model: Named) -> dict[str, Any]:
    """Whole numbers become integers, and `PSF.from_stars` refuses any others."""
    settings = _settings(model, {"degree", "size"}, first="degree")
    return {name: int(n) if isinstance(n, float) and n.is_integer() else n for name, n in settings.items()}


def _unreadable(model: Named) -> InputError:
    form, example = _FORMS[model.name]
    units = "" if model.name in ("stars", "beads", *KINDS) else ", with lengths in pixels"
    return InputError(f"Cannot read the PSF {':'.join(model)!r}. Write {form}{units}, as in {example}.")
