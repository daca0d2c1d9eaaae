"""Remove noise from an image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .._base.method import Configured, Footprint, Reach, Workload
from .._base.options import as_options, auto_or_number, choice, flag, integer
from .._estimate.camera import Camera
from .._estimate.metadata import noise_model
from .._estimate.observation import DataTerm
from .._estimate.scene import classify
from .._io.image import Image, spatial_axes, with_channels
from .._io.read.inputs import read_image
from .._models.classical.strength.denoiser_sure import choose_amount
from .._models.classical.treatment import by_light, sample_size, treat
from .._psf.axes import axes_of, in_space
from .._run.colour import colour_option, for_colours, in_colour
from .._run.job import Job, PieceProblem, Restoration
from .._run.options import Path, RunKeywords, RunOptions
from .._run.region import Region
from .._run.result import Result
from .._run.run import run
from .._run.streaming import Streaming
from .._solvers.denoising.method import Denoiser
from .._solvers.stopping import rules_for
from .._tiles import Field
from .._tiles.piece import Piece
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
    noise = noise_model(source, axes, given, automatic=automatic, counts=loss == "poisson")
    noise.check(loss)
    if (method, loss) == ("multiscale", "l1"):
        raise InputError(
            "The method 'multiscale' keeps outliers, so it takes no l1 loss. Mask them, or use 'auto'."
        )
    remedy = " To denoise each plane by itself, give ndim=2." * (len(axes) == 3)
    candidates = {entry.name: [entry.load()] for entry in applicable(DENOISERS, method, len(axes), remedy)}
    (denoiser,), *_ = configure(candidates, options).values()
    dtype = run_options.working_type(source.dtype)
    typed = flag("original_type", original_type)
    job = Denoising(
        noise, fixed, run_options.limits, dtype, loss, denoiser, automatic, colour, original_type=typed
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


@dataclass(frozen=True)
class Denoising(Restoration):
    command = "denoise"

    loss: str
    method: Configured
    automatic: bool  # whether the scene may still pick another method
    colour: bool | None  # whether colours are to be denoised jointly; None leaves it to an automatic run

    def decided(self, started: Mapping[str, Any]) -> Job:
        job = self._with_method(started)
        return in_colour(job, started, self.colour, able=job.method.name == "nonlocal", usual=self.automatic)

    def _with_method(self, started: Mapping[str, Any]) -> "Denoising":
        if (noise := self.noise.as_started(started)) is not self.noise:
            return replace(self, noise=noise)._with_method(started)
        if not self.automatic or started.get("method") == self.method.name:
            return self
        name = started.get("method")
        if name is None or name not in AUTOMATIC_DENOISERS.values():
            name = AUTOMATIC_DENOISERS[classify(self.noise)]
        return replace(self, method=Configured(name, DENOISERS[name].load(), {})) if name else self

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "loss": self.loss,
            "strength": "auto" if self.strength is None else self.strength,
            "ndim": len(self.axes),
            "options": self.method.options,
            **self.shared_settings,
        }

    def workloads(self) -> dict[str, Workload]:
        shape, treatment = self.noise.plane_shape, Footprint(peak_arrays=3 * (self.loss != "gaussian"))
        footprint = self.method(shape).footprint + self.noise.footprint + treatment
        return {self.method.name: self.workload(footprint)}

    def build_problem(self, plane: Piece, method: str) -> PieceProblem:
        summed = issubclass(self.method.kind, Denoiser)
        by_camera = getattr(self.method.kind, "follows_light", False) and self._may_count_photons
        loss = "gaussian" if by_camera else self.loss
        plane, data = self.observed(plane, self.noise, loss, summed)
        denoiser = self.method(plane.layout.shape)
        if not isinstance(denoiser, Denoiser):
            return self._fit_the_sky(denoiser, data, plane)
        if "sigma" in self.noise.values and loss != "poisson":  # a level, and not a weight
            data = replace(data, loss_unit=data.unit ** (2 if loss == "gaussian" else 1))
        exact = loss in DENOISERS[method].losses.split()
        treatment = treat(data, plane, loss, self.noise.value("gain", plane.index), exact)
        found = {}
        if by_camera and (camera := Camera.remembered(self.noise, plane)).is_noisy:
            treatment, found = by_light(treatment, camera, data.unit), camera.chosen
        scale = denoiser.strength_unit(*treatment.units)
        if self.strength is None:
            amount, strength = plane.remember("strength", lambda: choose_amount(denoiser, treatment))
        else:
            amount, strength = None, self.strength / scale
        solver = denoiser.solver(treatment.data, strength, amount)
        problem = PieceProblem(
            solver,
            rules_for(solver, self.limits),
            lambda x: self.finished(plane, treatment.inverse(x) * data.unit, offset=True),
            (data.unit, treatment.units[1]),
            {"sigma": treatment.sigma * data.unit, "strength": strength * scale, "masked": data.bad} | found,
        )
        return self.posed(problem, plane, data, treatment.data.loss.residual)

    @property
    def sample_size(self) -> tuple[int, int]:
        return sample_size(len(self.axes))

    def reach(self, method: str) -> Reach:
        denoiser = self.method(self.noise.plane_shape)
        return replace(denoiser.reach, local=denoiser.local)

    @property
    def _may_count_photons(self) -> bool:
        if self.loss == "gaussian":
            return "gain" in self.noise.values or not self.noise.is_stated
        return self.loss == "poisson"

    def _fit_the_sky(self, denoiser: Any, data: DataTerm, plane: Piece) -> PieceProblem:
        """The multiscale denoiser has a model of the noise of its own."""
        solver, denoised, chosen = denoiser.build_problem(self.noise, data, plane, self.strength)

        def to_image(x: Field) -> Field:
            return self.finished(plane, denoised(x) * data.unit, offset=True)

        rules = rules_for(solver, self.limits)
        problem = PieceProblem(solver, rules, to_image, (data.unit, 1.0), chosen | {"masked": data.bad})
        return self.posed(problem, plane, data, lambda x: data.loss.residual(denoised(x)))

    def picture(self, provenance: dict[str, Any], restored: Any) -> bytes:
        from .._report.picture import result_png

        return result_png(self.image, restored, provenance, noise=self.noise)
