"""Remove noise from an image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._base.caching import cached_property
from .._base.declare import public
from .._base.errors import InputError, warn
from .._base.method import Configured, Footprint
from .._base.options import as_options, integer
from .._estimate.metadata import observation_of
from .._estimate.scene import classify
from .._io.image import Image, spatial_axes, with_channels
from .._io.read.inputs import read_image
from .._models.base import Model, Request
from .._models.classical.denoising import ClassicalDenoising
from .._models.classical.treatment import sample_size
from .._operators.base import working_type
from .._psf.axes import axes_of, in_space
from .._run.colour import colour_option, in_colour
from .._run.job import Job
from .._run.options import RunOptions
from .._run.region import Region
from .._run.restoration import Restoration
from .._run.result import Result
from .._run.run import run
from .._run.stream_planner import Streaming
from .arguments import DenoiseArguments
from .catalogue import AUTOMATIC_DENOISERS, DENOISERS, applicable, configure, local_methods
from .chips import each_chip, means_all
from .opening import opening


@public(DenoiseArguments)
def denoise(call: DenoiseArguments) -> Result:
    """Remove noise from a signal, an image or a volume. The noise level and the strength come from the data.

    The method "auto" is "multiscale" for the sky, "nonlocal" for any other image, "dct" for a volume and "wavelet"
    for a signal. With a `strength`, `options`, `iterations` or `tol` it is never "multiscale" or "dct". It denoises
    the colours of a photograph jointly, and other channels each by itself; `options={"colour": ...}` decides.

    "tv" and "chambolle" minimise loss + strength * TV, with `tol` the duality gap over that, and "epigraph"
    projects onto the epigraph of strength * TV. "nonlocal", "dct" and "wavelet" take the noise to be
    strength * sigma. For "multiscale" the strength is a threshold in sigmas. Bad pixels are filled in.

    Returns
    -------
    Result
        The denoised `image`, with the `method`, `sigma` and `strength` that were used.

    Examples
    --------
    >>> import numpy as np
    >>> truth = np.zeros((64, 64)); truth[16:48, 16:48] = 10
    >>> result = denoise(truth + np.random.default_rng(0).standard_normal(truth.shape), method="tv")
    >>> round(result.sigma), bool(np.std(result.image - truth) < 0.3)
    (1, True)
    """
    with opening(call):
        return each_chip("denoise", _denoise, call) if means_all(call.hdu) else _denoise(call)


def _denoise(call: DenoiseArguments) -> Result:
    call, running = call.checked(), RunOptions.among(call)
    method, loss = call.method, call.loss or ("gaussian" if call.gain is None else "poisson")
    source = with_channels(read_image(call.image, call.hdu), call.channel_axis)
    axes = _axes(source, call.ndim)
    colour, options = colour_option(as_options(call.options))
    automatic = method == "auto" and not (call.strength is not None or options or call.limits or loss == "l1")
    observation = observation_of(source, axes, vars(call), automatic=automatic, counts=loss == "poisson")
    observation.check(loss)
    if (method, loss) == ("multiscale", "l1"):
        raise InputError(
            "The method 'multiscale' keeps outliers, so it takes no l1 loss. Mask them, or use 'auto'."
        )
    remedy = " To denoise each plane by itself, give ndim=2." if len(axes) == 3 else ""
    candidates = {entry.name: [entry.load()] for entry in applicable(DENOISERS, method, len(axes), remedy)}
    (denoiser,), *_ = configure(candidates, options).values()
    job = Denoising(
        observation=observation,
        request=Request(loss, call.strength, call.limits),
        dtype=call.dtype or working_type(source.dtype),
        original_type=call.original_type,
        loss=loss,
        method=denoiser,
        automatic=automatic,
        colour=colour,
    )
    part = job if call.region is None else Region.of(job, call.region)
    return run(part, running, Streaming(call.streaming, automatic, _streamed_methods, lazy=call.lazy))


def _streamed_methods() -> str:
    return ", ".join(local_methods(DENOISERS))


def _axes(image: Image, ndim: int | None) -> tuple[int, ...]:
    """Those that are denoised together. Axes of one pixel do not count."""
    spatial, about = spatial_axes(image), axes_of(image)
    axes = tuple(axis for axis in spatial if image.shape[axis] > 1) or spatial[-1:]
    space = tuple(axis for axis in axes if about[axis].kind == "space")
    if ndim is None:
        axes = (tuple(axis for axis in axes if about[axis].kind in ("space", "wavelength")) or axes)[-3:]
        if len(space) > 1 and (spectral := [about[axis] for axis in axes if axis not in space]):
            warn(
                f"The image is denoised along its {spectral[0]} too. Give ndim=2 to denoise each plane by "
                "itself, or ndim=3 if that is meant."
            )
        return axes
    if integer("ndim", ndim, least=1, most=3) > len(axes):
        raise InputError(
            f"ndim is {ndim}, but the image {image.shape} has only {len(axes)} to denoise along. Lower ndim."
        )
    return in_space(about, axes, ndim)


@dataclass(frozen=True, kw_only=True)
class Denoising(Restoration):
    command = "denoise"
    keeps_offset = True

    loss: str  # the user's; the request's is Gaussian where a camera's noise stands for it
    method: Configured
    automatic: bool  # whether the scene may still pick another method
    colour: bool | None  # whether colours are to be denoised jointly; None leaves it to an automatic run

    @cached_property
    def models(self) -> Mapping[str, Model[Any]]:
        name = self.method.name
        if issubclass(self.method.kind, Model):
            return {name: self.method(self.request)}
        exact = self.request.loss in DENOISERS[name].losses.split()
        return {name: ClassicalDenoising(self.request, self.method, exact=exact, by_camera=self._by_camera)}

    @property
    def data_footprint(self) -> Footprint:
        """Noise that is not Gaussian is transformed, or has its outliers masked."""
        return super().data_footprint + Footprint(peak_arrays=0 if self.loss == "gaussian" else 3)

    @property
    def sample_size(self) -> tuple[int, int]:
        return sample_size(len(self.axes))

    def decided(self, started: Mapping[str, Any]) -> Job:
        job = replace(self, observation=self.observation.as_started(started))
        if self.automatic and (name := started.get("method")) != self.method.name:
            if name is None or name not in AUTOMATIC_DENOISERS.values():
                name = AUTOMATIC_DENOISERS[classify(job.observation.some_exposures())]
            job = replace(job, method=Configured(name, DENOISERS[name].load(), {})) if name else job
        if job._by_camera:
            job = replace(job, request=replace(job.request, loss="gaussian"))
        return in_colour(job, started, self.colour, usual=self.automatic)

    @property
    def _by_camera(self) -> bool:
        """Whether the method can follow a camera's noise, and the data may hold that of photons."""
        observation = self.observation
        unstated = self.loss == "gaussian" and ("gain" in observation.values or not observation.states_noise)
        return getattr(self.method.kind, "follows_light", False) and (unstated or self.loss == "poisson")

    @property
    def settings(self) -> dict[str, Any]:
        return {"loss": self.loss, "ndim": len(self.axes), "options": self.method.options, **super().settings}

    def picture(self, provenance: dict[str, Any], restored: Any, extras: Mapping[str, Any]) -> bytes:
        from .._report.picture import result_png

        return result_png(self.image, restored, provenance, observation=self.observation)
