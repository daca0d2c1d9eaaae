"""Open the exposures that `coadd` and `measure` are given, each with its own PSF, noise and mask."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.errors import InputError, collecting, warn
from .._base.options import listed
from .._data.exposure import Exposure
from .._data.keywords import NOISE_KEYWORDS
from .._data.observation import Observation
from .._data.optics import Optics, star_axes
from .._estimate.metadata import observation_of
from .._io import store
from .._io.image import Image
from .._io.read.inputs import are_slices, read_image, split_selector
from .._io.read.patterns import is_zarr, matching
from .._io.source import plane_indices
from .._psf import PSF, mean_stamp, width
from .._psf.effective import EffectivePsf
from .._psf.spec import file_of, means_stars, names_a_file
from .._tiles import ThreadExecutor, threads
from .._tiles.blas import one_blas_thread
from .chips import means_all

_UNDERSAMPLED = 3.0  # pixels of FWHM, below which a PSF is read at finer steps than its image's pixels
_FINER = 3
_PER_EXPOSURE = ("psf", *NOISE_KEYWORDS)


@dataclass(frozen=True, eq=False)
class OpenedExposure:
    name: str
    observation: Observation  # of which it is a plane
    exposure: Exposure  # with the sharpest of its PSFs
    psf: EffectivePsf
    fwhm: float
    psf_digest: str


def are_several(given: Any) -> bool:
    """Whether an argument is a pattern or a list of images, and not the rows of one."""
    if store.is_path(given):
        return are_slices(given)
    return isinstance(given, Iterator) or (type(given) in (list, tuple) and all(map(_is_an_image, given)))


def opened(
    exposures: Any, hdu: Any, keywords: Mapping[str, Any], shaping: Mapping[str, Any]
) -> tuple[list[OpenedExposure], list[str]]:
    """Each chip and each plane of a cube is an exposure. Also the files that the PSFs came from.

    The `keywords` hold the PSF and the noise, and `shaping` those of `as_psf`.
    """
    items = _expanded("exposure", exposures) if are_several(exposures) else [exposures]
    if store.is_path(exposures) and os.path.isdir(exposures) and not is_zarr(os.fspath(exposures)):
        raise InputError(
            f"{exposures} is a folder. Give a pattern, as in '{os.path.join(exposures, '*.fits')}'."
        )
    if not items:
        raise InputError("There is no exposure. Give a list of them, or a pattern such as 'night/*.fits'.")
    chips = [(at, chip) for at, item in enumerate(items) for chip in _chips(item, at, hdu)]
    own = {
        name: _for_each(name, keywords.get(name), len(items), [at for at, _ in chips])
        for name in _PER_EXPOSURE
    }
    calls = [(*chip, {name: values[k] for name, values in own.items()}) for k, (_, chip) in enumerate(chips)]
    with threads.using(ThreadExecutor().cores), one_blas_thread():
        outcomes = threads.each(lambda call: _planes(*call, shaping), calls)
    _warn_once([(name, warnings) for (name, *_), (_, warnings) in zip(calls, outcomes, strict=True)])
    found = [each for planes, _ in outcomes for each in planes]
    _check_filters(found)
    return found, [path for psf in own["psf"] if (path := file_of(psf))]


def _is_an_image(given: Any) -> bool:
    return store.is_path(given) or len(getattr(given, "shape", ())) >= 2 or hasattr(given, "index_of")


def _expanded(name: str, given: Any) -> list[Any]:
    """A list, with the files that fit each pattern in its place."""
    items = []
    for each in given if type(given) in (list, tuple) or isinstance(given, Iterator) else [given]:
        if not (store.is_path(each) and are_several(each)):
            items.append(each)
            continue
        pattern, part = split_selector(each)
        if not (paths := matching(pattern)[1]):
            raise InputError(f"No {name} fits the pattern {each}. Check its folder and its suffix.")
        items += [f"{path}[{part}]" if part else path for path in paths]
    return items


def _chips(item: Any, at: int, hdu: Any) -> list[tuple[str, Image]]:
    """With what messages call each."""
    name = os.path.basename(store.redacted(os.fspath(item))) if store.is_path(item) else f"exposure {at}"
    role = "exposure" if store.is_path(item) else name
    image = read_image(item, None if means_all(hdu) else hdu, name=role)
    if not (image.chips and image.chips.by_default):
        return [(name, image)]
    source = image.path if store.is_path(item) else item
    return [(f"{name}[{part}]", read_image(source, part, name=role)) for part in image.chips.parts]


def _for_each(name: str, given: Any, items: int, owners: Sequence[int]) -> list[Any]:
    """A keyword's value for each chip, from one for all, for each item that was given, or for each chip."""
    is_list = type(given) in (list, tuple) and not any(type(each) in (list, tuple) for each in given)
    is_list |= given.ndim == 1 if isinstance(given, np.ndarray) else isinstance(given, Iterator)
    if not (is_list or (names_a_file(given) and are_several(given))):
        return [given] * len(owners)
    values = _expanded(name, given.tolist() if isinstance(given, np.ndarray) else given)
    if len(values) == len(owners):
        return values
    if len(values) in (1, items):
        return [values[at % len(values)] for at in owners]
    if len(owners) == 1:  # a cube, whose planes they are for
        return [values]
    chips = f", which have {len(owners)} chips" if len(owners) > items else ""
    raise InputError(
        f"There are {len(values)} of {name} for {items} exposures{chips}. Give one, or one for each."
    )


def _planes(
    name: str, image: Image, given: Mapping[str, Any], shaping: Mapping[str, Any]
) -> tuple[list[OpenedExposure], list[str]]:
    """An image's exposures, and the warnings that they drew."""
    try:
        with collecting() as warnings:
            observation, optics = _observed(image, given, shaping)
            fine, planes = None, []
            indices = plane_indices(observation.image.shape, observation.axes)
            for k, index in enumerate(indices):
                psf, finer = optics.at(index), 1
                if (fwhm := _fwhm(psf)) < _UNDERSAMPLED:
                    with collecting():
                        measured = means_stars(given["psf"])
                        fine = fine or Optics.of(
                            image,
                            list(optics.psfs) if measured else given["psf"],
                            **({} if measured else shaping),
                            finer=_FINER,
                        )
                    psf, finer = fine.at(index), _FINER
                    fwhm = _fwhm(psf) / finer
                exposure = replace(observation.exposure(index), psf=_sharpest(optics.at(index)))
                effective = EffectivePsf.of(psf, exposure.shape, finer)
                own = f"{name} plane {k}" if indices[1:] else name
                planes.append(
                    OpenedExposure(own, observation, exposure, effective, fwhm, optics.digest(None))
                )
    except InputError as error:
        raise InputError(f"In {name}: {error}") from error.__cause__
    return planes, warnings


def _observed(
    image: Image, given: Mapping[str, Any], shaping: Mapping[str, Any]
) -> tuple[Observation, Optics]:
    if image.ndim < 2 or image.channel_axis is not None:
        cause = "has colours" if image.ndim > 2 else "is a signal"
        raise InputError(f"It {cause}, of shape {image.shape}. Give images of one filter.")
    if (command := (image.provenance or {}).get("command")) in ("coadd", "deconvolve"):
        warn(
            f"It is a result of {command}, and no exposure. If a pattern took it in, write results elsewhere."
        )
    observed = partial(observation_of, given=dict(given), automatic=True, counts=False)
    if means_stars(given["psf"]):
        observation = observed(image, star_axes(image))
        optics = Optics.from_stars(observation, given["psf"], **shaping)
    else:
        optics = Optics.of(image, given["psf"], **shaping)
        observation = observed(optics.image, optics.axes)
    if len(shape := observation.plane_shape) != 2 or min(shape) < 8:
        raise InputError(
            f"Its PSF covers a part of shape {shape}. Give images of 8 x 8 pixels or more, and PSFs of two axes."
        )
    return observation.with_header_saturation(), optics


def _fwhm(psf: PSF) -> float:
    return math.sqrt(math.prod(map(width.fwhm, width.cuts(mean_stamp(psf)))))


def _sharpest(psf: PSF) -> PSF:
    stamps = psf.array.reshape(-1, *psf.shape)
    return PSF(stamps[np.square(stamps).sum((1, 2)).argmax()], psf.center)


def _warn_once(warnings: Sequence[tuple[str, Sequence[str]]]) -> None:
    """Of warnings that differ only in their numbers and in what they quote, the first."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for name, messages in warnings:
        for message in messages:
            alike.setdefault(re.sub(r"'[^' ]*'|[-+\d.,e]*\d", "", message), []).append((name, message))
    for (name, message), *others in alike.values():
        warn(
            f"In {name}: {message}"
            + (f" The same goes for {listed([each for each, _ in others], 2)}." if others else "")
        )


def _check_filters(exposures: Sequence[OpenedExposure]) -> None:
    by_filter: dict[str, list[str]] = {}
    for each in exposures:
        header = each.observation.image.header
        if stated := [
            str(header[key]).strip() for key in ("FILTER", "FILTER1", "FILTER2") if header.get(key)
        ]:
            by_filter.setdefault(" ".join(stated).casefold(), []).append(each.name)
    usual, *others = sorted(by_filter, key=lambda name: -len(by_filter[name])) or [""]
    for other in others:
        warn(
            f"The filter is {other!r} in {listed(by_filter[other])}, but {usual!r} in "
            f"{listed(by_filter[usual], 1)}. One scene cannot fit both, so leave out the one or the other."
        )
