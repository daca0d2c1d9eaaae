"""From whatever a user gives as `psf` to a `PSF`."""

import os
import re
from typing import Any

import numpy as np

from .._errors import InputError
from .models import PerAxis
from .psf import PSF

_FORMS = {"gaussian": "gaussian:FWHM", "moffat": "moffat:FWHM,BETA"}


def as_psf(
    spec: Any,
    *,
    image: Any = None,
    ndim: int = 2,
    center: PerAxis | None = None,
    oversampling: PerAxis = 1,
    normalize: bool = True,
    blend: str = "linear",
    mask: Any = None,
    saturation: float | None = None,
) -> PSF:
    """A `PSF` from itself, an array, a path, "gaussian:FWHM", "moffat:FWHM,BETA" or "stars".

    A model has `ndim` axes, unless it lists one FWHM for each ("gaussian:6,2,2"). "stars" measures `image`,
    heeding `mask` and `saturation`. An array of four axes is a grid.
    """
    model = _as_model(spec)
    if model or isinstance(spec, PSF):
        if center is not None or np.any(np.not_equal(oversampling, 1)):
            raise InputError(
                f"center and oversampling describe a PSF given as an array or a file, but psf is {spec!r}. "
                "Leave them out."
            )
        if not model:
            return spec
        if model[1]:
            return _model(model[1], model[2] or "", ndim)
        if image is None:
            raise InputError("psf='stars' needs an image to measure. Use PSF.from_stars(image).")
        return PSF.from_stars(image, mask=mask, saturation=saturation)
    if spec is None:
        raise InputError(f"A PSF is needed: an array, a file, {', '.join(_FORMS.values())} or stars.")
    if isinstance(spec, str | os.PathLike):
        spec = _read(spec)
    if len(getattr(spec, "shape", ())) == 4:
        return PSF.grid(spec, center, blend, oversampling=oversampling, normalize=normalize)
    return PSF(spec, center, oversampling, normalize)


def means_stars(spec: Any) -> bool:
    return isinstance(spec, str) and spec.strip().lower() == "stars"


def names_a_file(spec: Any) -> bool:
    return isinstance(spec, str | os.PathLike) and not _as_model(spec)


def _as_model(spec: Any) -> re.Match[str] | None:
    """The name and the numbers of a model; "stars" has neither."""
    if not isinstance(spec, str):
        return None
    return re.fullmatch(r"(gaussian|moffat)(?::(.*))?|stars", spec.strip().lower())


def _model(name: str, text: str, ndim: int) -> PSF:
    try:
        widths = [float(word) for word in text.split(",")]
        shape = [widths.pop()] if name == "moffat" else []
        fwhm, axes = (widths, None) if len(widths) > 1 else (widths[0], ndim)
    except (ValueError, IndexError):
        raise InputError(
            f"Cannot read the PSF {f'{name}:{text}'!r}. Write {_FORMS[name]}, with the FWHM in pixels, "
            f"as in {'moffat:3.2,2.5' if name == 'moffat' else 'gaussian:3.2'}."
        ) from None
    return PSF.moffat(fwhm, shape[0], ndim=axes) if shape else PSF.gaussian(fwhm, ndim=axes)


def _read(path: str | os.PathLike[str]) -> Any:
    from .._io.read import read_array

    word = re.fullmatch(r"([A-Za-z]{2,})(:[-+.,\d ]*)?", os.fspath(path))
    if word and not os.path.exists(path):
        raise InputError(
            f"The PSF {word[0]!r} is neither a file nor a model. "
            f"Give a file, {', '.join(_FORMS.values())} or stars."
        )
    return read_array(path, name="PSF")
