"""What `deconvolve` and `measure` share: an image with its noise and its PSF."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from .._data.exposure import Exposure
from .._data.optics import Optics, star_axes
from .._estimate.clipping import with_ceiling
from .._estimate.metadata import observation_of
from .._io import store
from .._io.image import with_channels
from .._io.read.inputs import read_image
from .._io.source import Index
from .._operators.base import working_type
from .._psf import PSF, mean_stamp
from .._psf.spec import file_of, means_stars, names_a_file
from .._run.restoration import Restoration
from .arguments import DeconvolveArguments, MeasureArguments, PsfOptions


@dataclass(frozen=True, kw_only=True)
class BlurredJob(Restoration):
    keeps_offset = False

    optics: Optics
    psf_names: Sequence[str | None]  # what the report needs to find the PSFs again
    psf_keywords: Mapping[str, Any]
    stored_psf: str | None = None  # the PSF's digest in the run that is resumed

    def as_started(self, started: Mapping[str, Any]) -> Self:
        """With the inputs of the run that it resumes."""
        return replace(self, observation=self.observation.as_started(started), stored_psf=started.get("psf"))

    def with_saturation(self, started: Mapping[str, Any]) -> Self:
        """With the level that the pixels or else the header show, if the model masks that and none is given."""
        observation, models = self.observation, self.models.values()
        if "saturation" in observation.values:
            return self
        stated = (
            observation.with_header_saturation() if any(m.heeds_saturation for m in models) else observation
        )
        if started and started.get("saturation") == stated.values.get("saturation"):
            return replace(self, observation=stated)
        masks, is_sky = any(m.masks_clipped for m in models), any(m.finds_sky for m in models)
        return replace(
            self, observation=with_ceiling(stated, mean_stamp(self.psfs[0]), masks, flat_fielded=is_sky)
        )

    @property
    def psfs(self) -> Sequence[PSF]:
        return self.optics.psfs

    def exposure(self, index: Index) -> Exposure:
        return replace(super().exposure(index), psf=self.optics.at(index))

    @property
    def settings(self) -> dict[str, Any]:
        return {"psf": self.optics.digest(self.stored_psf), **super().settings}

    @property
    def files(self) -> Sequence[Any]:
        return list(filter(None, map(file_of, self.psf_names)))

    @property
    def notes(self) -> dict[str, Any]:
        return {**super().notes, "psf": self.psf_names, "psf_keywords": self.psf_keywords}


def opened_inputs(
    call: DeconvolveArguments | MeasureArguments, automatic: bool, counts: bool
) -> dict[str, Any]:
    """The fields of a `BlurredJob` that follow from a call's image, noise and PSF. See `observation_of`."""
    source = with_channels(read_image(call.image, call.hdu), call.channel_axis)
    shaping = {name: getattr(call, name) for name in PsfOptions.by_name()}
    observed = partial(observation_of, given=vars(call), automatic=automatic, counts=counts)
    if means_stars(call.psf):
        optics = Optics.from_stars(observation := observed(source, star_axes(source)), call.psf, **shaping)
    else:
        optics = Optics.of(source, call.psf, **shaping)
        observation = observed(optics.image, optics.axes)
    is_several = isinstance(call.psf, list | tuple) and all(map(store.is_path, call.psf))
    return {
        "observation": observation,
        "optics": optics,
        "dtype": call.dtype or working_type(optics.image.dtype),
        "psf_names": [_described(each) for each in (call.psf if is_several else [call.psf])],
        "psf_keywords": shaping,
    }


def _described(psf: Any) -> str | None:
    if path := file_of(psf):
        return store.absolute(path) if names_a_file(psf) else f"beads:{store.absolute(path)}"
    return psf if isinstance(psf, str) else None
