"""Remove noise from an image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .._base.method import Configured, Footprint
from .._base.options import as_options, auto_or_number, choice, flag, integer
from .._estimate.metadata import observation_of
from .._estimate.scene import classify
from .._io.image import Image, spatial_axes, with_channels
from .._io.read.inputs import read_image
from .._models.base import Model, Request
from .._models.classical.denoising import ClassicalDenoising
from .._models.classical.treatment import sample_size
from .._psf.axes import axes_of, in_space
from .._run.colour import colour_option, for_colours, in_colour
from .._run.job import Job
from .._run.options import Path, RunKeywords, RunOptions
from .._run.region import Region
from .._run.restoration import Restoration
from .._run.result import Result
from .._run.run import run
from .._run.streaming import Streaming
from .catalogue import AUTOMATIC_DENOISERS, DENOISERS, DENOISING_LOSSES, applicable, configure, local_methods
from .chips import each_chip, means_all


def denoise(
    image: Any,
    method: str = "auto",
    sigma: Any = "auto",
    strength: float | str = "auto",
    *,
    loss: str | None = None,
    variance: Any = None,
    mask: Any = None,
    iterations: int | None = None,
    tol: float | None = None,
    dtype: Any = None,
    tile: int | Shape | None = None,
    client: Any = None,
    out: Path | None = None,
    resume: bool = False,
    callback: Callable[[Any], Any] | None = None,
    inverse_variance: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    offset: Any = None,
    mask_bits: Any = None,
    saturation: float | str | None = None,
    original_type: bool = False,
    region: Any = None,
    streaming: bool | None = None,
    hdu: int | str | None = None,
    channel_axis: int | None = None,
    ndim: int | None = None,
    options: Mapping[str, Any] | None = None,
    **running: Unpack[RunKeywords],
) -> Result:
    """Remove noise from a signal, an image or a volume. The noise level and the strength come from the data.

    Parameters
    ----------
    image : array, path or URL
    method : {"auto", "multiscale", "nonlocal", "dct", "wavelet", "tv", "chambolle", "epigraph"}
        "auto" is "multiscale" for the sky, "nonlocal" for any other image, "dct" for a volume and "wavelet" for
        a signal. With a `strength`, `options`, `iterations` or `tol` it is never "multiscale" or "dct".
        `options` holds the method's keywords.
    sigma : float, array, path or "auto"
        The noise's standard deviation. As a number it does not weight the loss.
    strength : float or "auto"
        Larger is smoother. "tv" and "chambolle" minimise loss + strength * TV, and "epigraph" projects onto
        the epigraph of strength * TV. "nonlocal", "dct" and "wavelet" take the noise to be strength * sigma.
        For "multiscale" it is a threshold in sigmas.
    loss : {"gaussian", "poisson", "l1"}, optional
        The kind of noise, where "l1" is noise with outliers. By default Gaussian, or Poisson if `gain` is given.
    variance, inverse_variance : float, array or path, optional
        The noise, in place of `sigma`; or give `gain` (electrons for each unit) and `read_noise` (electrons).
        If none is given, the method "auto" uses the errors that a FITS file or a CCDData carries.
    offset : float, array or path, optional
        A camera's bias, which carries no photon noise. The result keeps it, as it keeps any level. Like every
        level and gain, it may be a list with a number for each channel, or a Quantity.
    mask : array, path or "auto", optional
        True at bad pixels, which are filled in. NaN, inf, zero weight and values from `saturation` up are too.
        "auto" masks the file's own flags and any zero padding, as the method "auto" does.
    mask_bits : int, str or list, optional
        Which bits of the mask are bad: values, or names that its header defines. "~DETECTED" means all others.
    iterations, tol : optional
        Run so many steps, or until the duality gap is this part of the objective.
    dtype : {"float32", "float64"}, optional
        By default float64 for float64 input, and float32 for any other.
    original_type : bool
        Give the result the input's type, such as uint16. It is rounded, and a warning counts what is clipped.
    region : slices, (start, stop) pairs, or text such as "0:512,1024:1536"
        Restore only this part, with the whole image's automatic choices. Coordinates and the WCS follow it.
    streaming : bool, optional
        Solve tile after tile, each with a margin, and write it once. By default that is done if the model is
        automatic and its state does not fit in memory.
    tile, client, out, resume, callback, **running
        How to run. The reference page of the manual describes them, for all functions.
    hdu, channel_axis : optional
        The part of the file to read, and the axis that holds channels. "auto" denoises the colours of a
        photograph jointly, and any other channels each by itself; `options={"colour": True}` or False decides.
        `hdu="all"` denoises each science extension of a FITS file, into a file of the same layout.
    ndim : {1, 2, 3}, optional
        How many axes are denoised together: the last ones of space, if there are enough. By default all but
        channels and time, up to three.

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
    run_options = RunOptions.of_call(arguments := dict(locals()))
    if means_all(hdu):
        return each_chip(denoise, arguments, run_options)
    loss = choice(
        "loss", ("gaussian" if gain is None else "poisson") if loss is None else loss, DENOISING_LOSSES
    )
    fixed = auto_or_number("strength", strength, least=0)
    source = with_channels(read_image(image, hdu), channel_axis)
    axes = _axes(source, ndim)
    colour, options = colour_option(as_options(options))
    automatic = method == "auto" and not (fixed is not None or options or run_options.limits or loss == "l1")
    given = {
        "sigma": None if isinstance(sigma, str) and sigma == "auto" else sigma,
        "variance": variance,
        "inverse_variance": inverse_variance,
        "gain": gain,
        "read_noise": read_noise,
        "offset": offset,
        "mask": mask,
        "mask_bits": mask_bits,
        "saturation": saturation,
    }
    observation = observation_of(source, axes, given, automatic=automatic, counts=loss == "poisson")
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
        request=Request(loss, fixed, run_options.limits),
        dtype=run_options.working_type(source.dtype),
        original_type=flag("original_type", original_type),
        loss=loss,
        method=denoiser,
        automatic=automatic,
        colour=colour,
    )
    part = job if region is None else Region.of(job, region)
    return run(part, for_colours(run_options, job), Streaming(streaming, automatic, _streamed_methods))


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

    def picture(self, provenance: dict[str, Any], restored: Any) -> bytes:
        from .._report.picture import result_png

        return result_png(self.image, restored, provenance, observation=self.observation)
