"""Deblur an image."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np

from .._base.boundary import BOUNDARIES
from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .._base.options import as_options, auto_or_number, choice, flag
from .._data.data_term import DataTerm
from .._data.exposure import Exposure
from .._data.grid import Grid
from .._data.optics import Optics, star_axes
from .._estimate.metadata import observation_of
from .._estimate.scene import classify, is_stack
from .._io import store
from .._io.image import with_channels
from .._io.read.inputs import read_image
from .._io.read.units import plain
from .._io.source import Index
from .._io.store import is_path
from .._kernels.fft.libraries import fft_library
from .._models.base import Model, Request
from .._models.classical.deblurring import ClassicalDeblurring
from .._psf import PSF, mean_stamp, target_kernel
from .._psf.spec import file_of, means_stars, names_a_file
from .._run.colour import colour_option, for_colours, in_colour
from .._run.job import Job
from .._run.options import Path, RunKeywords, RunOptions
from .._run.region import Region
from .._run.restoration import Restoration
from .._run.result import Result
from .._run.run import run
from .._run.streaming import Streaming
from .._tiles.transfer import checksum
from .catalogue import (
    AUTOMATIC_PRIORS,
    MODELS,
    PRIORS,
    SOLVERS,
    Formulation,
    configure,
    formulate,
    local_methods,
)
from .chips import each_chip, means_all


def deconvolve(
    image: Any,
    psf: Any,
    *,
    loss: str | None = None,
    prior: str | None = None,
    strength: float | str = "auto",
    nonnegative: bool | None = None,
    method: str = "auto",
    variance: Any = None,
    mask: Any = None,
    background: Any = 0.0,
    boundary: str = "unknown",
    iterations: int | None = None,
    tol: float | None = None,
    dtype: Any = None,
    tile: int | Shape | None = None,
    client: Any = None,
    out: Path | None = None,
    resume: bool = False,
    callback: Callable[[Any], Any] | None = None,
    sigma: Any = None,
    inverse_variance: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    offset: Any = None,
    mask_bits: Any = None,
    saturation: float | str | None = None,
    target_fwhm: Any = None,
    add_residual: bool = False,
    center: Any = None,
    oversampling: Any = 1,
    blend: str = "linear",
    original_type: bool = False,
    region: Any = None,
    streaming: bool | None = None,
    hdu: int | str | None = None,
    channel_axis: int | None = None,
    options: Mapping[str, Any] | None = None,
    **running: Unpack[RunKeywords],
) -> Result:
    """Minimise loss(A x + background - image) + strength * prior(x), where A is the PSF's blur.

    Given only the image and its PSF, it picks the prior that suits the scene, and says which in `Result.prior`.
    With no prior, `iterations` or `tol`, the run stops where further steps would fit noise.

    Parameters
    ----------
    image : array, path or URL
        A signal, image or volume. Axes that the PSF does not cover are independent planes.
    psf : array, path, PSF, "gaussian:FWHM", "stars", "widefield", ..., or a list with one for each plane
        The manual's page on PSFs lists the files and the models.
        `center`, `oversampling` and `blend` describe one given as an array or a file; see `PSF`.
    loss : {"gaussian", "poisson", "l1", "linf"}, optional
        By default Gaussian, or Poisson if `gain` is given or the method solves nothing else. Where the automatic
        choice is no prior, it stays Gaussian and unweighted, which then restores photon counts better.
    prior : {"multiscale", "nonlocal", "hessian", "l2", "l1", "entropy", "wavelet", "starlet", "tv", "none"}
        What the scene is expected to be like: stars and galaxies on a smooth sky; a photograph; fluorescence; of
        small norm, of few bright pixels, of greatest entropy, of few wavelet or starlet coefficients; or of flat
        parts with sharp edges.
        By default it is chosen from the image, but it is "none" if the call gives `method`, `iterations`, `tol`,
        `strength`, `options`, a robust loss or `nonnegative=False`.
    strength : float or "auto"
        Multiplies the prior; larger always regularises more. For "multiscale" it is a threshold in sigmas.
    nonnegative : bool, optional
        By default on wherever the method can honour it.
    method : str
        "auto", or a solver's name. `options` holds any keywords of the solver and of the prior.
    variance, sigma, inverse_variance : float, array or path, optional
        The noise, in one of these forms; or as `gain` (electrons for each unit) and `read_noise` (electrons).
        If none is given, the automatic prior uses the errors that a FITS file or a CCDData carries.
    offset : float, array or path, optional
        A camera's bias, which carries no photon noise. The result does not include it. Like every level and
        gain, it may be a list with a number for each channel, or a Quantity.
    mask : array, path or "auto", optional
        True at bad pixels. NaN, inf, zero weight and values from `saturation` up are bad too. "auto" masks the
        file's own flags and any zero padding, as the automatic prior does.
    mask_bits : int, str or list, optional
        Which bits of the mask are bad: values, or names that its header defines. "~DETECTED" means all others.
    background : float, array, path or "auto"
        Light that is in the image but is not to be restored. The result does not include it.
    boundary : {"unknown", "zero", "reflect", "periodic"}
        What lies beyond the frame. With "unknown" it is solved for.
    target_fwhm : float, optional
        Restore to a Gaussian of this width in pixels, instead of to points.
    add_residual : bool
        Add data minus model to the result. That brings back the noise, and the flux too faint to model.
    iterations, tol : optional
        Run so many steps, or to this relative optimality; with both, whichever comes first.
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
        The part of the file to read, and the axis of a cube that holds channels. `hdu="all"` restores each
        science extension of a FITS file, into a file of the same layout.

    Returns
    -------
    Result
        The restored `image`, why the run ended (`stop`), and what "auto" chose (`chosen`).

    Examples
    --------
    >>> import numpy as np, daskrestore as dr
    >>> truth = np.zeros((64, 64)); truth[20, 30] = 100
    >>> psf = dr.PSF.gaussian(3.0)
    >>> result = dr.deconvolve(dr.Blur(psf, truth.shape) @ truth, psf, iterations=100)
    >>> round(result.image[20, 30])
    100
    """
    run_options = RunOptions.of_call(arguments := dict(locals()))
    if means_all(hdu):
        return each_chip(deconvolve, arguments, run_options)
    formulation = formulate(method, loss, prior, nonnegative, counts=gain is not None)
    fixed = auto_or_number("strength", strength, least=0)
    choice("boundary", boundary, BOUNDARIES)
    source = with_channels(read_image(image, hdu), channel_axis)
    noise = {
        "variance": variance,
        "sigma": None if isinstance(sigma, str) and sigma == "auto" else sigma,
        "inverse_variance": inverse_variance,
        "gain": gain,
        "read_noise": read_noise,
        "offset": offset,
        "mask": mask,
        "mask_bits": mask_bits,
        "saturation": saturation,
        "background": background,
    }
    shaping = {"center": center, "oversampling": oversampling, "blend": blend}
    colour, options = colour_option(as_options(options))
    stated = method != "auto" or run_options.limits or fixed is not None or options or nonnegative is False
    automatic = not (prior or stated or loss in ("l1", "linf"))
    model = partial(observation_of, given=noise, automatic=automatic, counts=formulation.loss == "poisson")
    if means_stars(psf):
        optics = Optics.from_stars(known := model(source, star_axes(source)), psf, **shaping)
    else:
        optics = Optics.of(source, psf, **shaping)
        known = model(optics.image, optics.axes)
    job = Deconvolution(
        observation=known,
        request=Request(
            formulation.loss, fixed, run_options.limits, formulation.nonnegative, bool(nonnegative)
        ),
        dtype=run_options.working_type(optics.image.dtype),
        original_type=flag("original_type", original_type),
        add_residual=flag("add_residual", add_residual),
        optics=optics,
        formulation=formulation,
        automatic=automatic,
        loss_is_open=loss is None,
        boundary=boundary,
        target_fwhm=plain("target_fwhm", target_fwhm, "pix"),
        options=options,
        colour=colour,
        psf_names=[_described(each) for each in _listed(psf)],
        psf_keywords=shaping,
        reported={"prior": "none"} if prior == "none" else {},
    )
    part = job if region is None else Region.of(job, region)
    result = run(part, for_colours(run_options, job), Streaming(streaming, automatic, _streamed_methods))
    return replace(
        result, chosen={**result.chosen, "psf": optics.psfs if optics.psfs[1:] else optics.psfs[0]}
    )


@dataclass(frozen=True, kw_only=True)
class Deconvolution(Restoration):
    command = "deconvolve"
    keeps_offset = False

    optics: Optics
    formulation: Formulation
    automatic: bool  # whether the model is still to be chosen from the image
    loss_is_open: bool  # whether the user has left the loss unnamed
    unweighted: bool = False  # whether the fit leaves the gain aside
    boundary: str
    target_fwhm: Any
    options: Mapping[str, Any]
    colour: bool | None  # whether colours are to be restored jointly; None leaves it to the image
    psf_names: Sequence[str | None]  # what the report needs to find the PSFs again
    psf_keywords: Mapping[str, Any]
    reported: Mapping[str, Any]  # choices for the result that a resumed run need not match

    def __post_init__(self) -> None:
        if self.target_fwhm is not None:
            target_kernel(self.target_fwhm, len(self.axes))
        if self.request.strength and not self.formulation.penalty:
            raise InputError(
                f"strength multiplies a prior, but none is given. Choose from: {', '.join(PRIORS)}."
            )

    @cached_property
    def models(self) -> Mapping[str, Model[Any]]:
        methods = configure(self.formulation.candidates(), self.options)
        if self.formulation.prior in MODELS:
            return {name: model(self.request) for name, (model,) in methods.items()}
        return {name: ClassicalDeblurring(self.request, *parts) for name, parts in methods.items()}

    @property
    def psfs(self) -> Sequence[PSF]:
        return self.optics.psfs

    @property
    def grid(self) -> Grid:
        return Grid(self.observation.plane_shape, self.boundary, self.target_fwhm)

    def exposure(self, index: Index) -> Exposure:
        exposure = replace(super().exposure(index), psf=self.optics.at(index))
        return replace(exposure, gain=None, read_noise=0.0) if self.unweighted else exposure

    def chosen(self, data: DataTerm) -> dict[str, Any]:
        return super().chosen(data) | {"fft": fft_library(data.A.psf.shape, self.dtype), **self.reported}

    def decided(self, started: Mapping[str, Any]) -> Job:
        job = replace(self, observation=self.observation.as_started(started))
        job._remark()
        job = job._with_automatic_model(started) if job.automatic else job
        if any(model.heeds_saturation for model in job.models.values()):
            job = replace(job, observation=job.observation.with_header_saturation())
        if job.joins_colours:
            job = replace(job, optics=job.optics.in_one_shape())
        return in_colour(job, started, self.colour, usual=True)

    def _remark(self) -> None:
        self.observation.check(self.formulation.loss)
        if is_stack(self.grid.shape) and self.observation.values.get("background") == "auto":
            warn(
                "The automatic background of a stack includes its haze, which the PSF would return to its source, "
                "so the result may lose much of its light. Leave background out, or give the camera's offset."
            )
        if "inverse" in self.models and self.boundary == "unknown":
            warn(
                "With an unknown boundary the data does not determine the pixels near the edges, and the inverse "
                "filter can leave them far off. Give the boundary if you know it, or use method='auto'."
            )

    def _with_automatic_model(self, started: Mapping[str, Any]) -> "Deconvolution":
        """The one that the resumed run started with, or else the one for the kind of scene."""
        if started.get("command") == self.command and started["iterations"] is None:
            jobs = {prior: self._with_prior(prior, started["loss"]) for prior in AUTOMATIC_PRIORS.values()}
            for job in (*jobs.values(), jobs[None]._for_any_tiling()):
                if started["method"] in job.models and started["prior"] == job.formulation.prior:
                    return job
        scene = classify(self.observation.some_exposures(), mean_stamp(self.optics.psfs[0]))
        job = self._with_prior(AUTOMATIC_PRIORS[scene])
        return job if job.formulation.prior else job._for_any_tiling()

    def _with_prior(self, prior: str | None, loss: str | None = None) -> "Deconvolution":
        # With no prior only the solver's path regularises, and that of plain least squares is the smoothest.
        plain = (
            prior is None and self.loss_is_open and "gain" in self.observation.values and loss != "poisson"
        )
        job = self._solved_by("auto", "gaussian" if plain else self.formulation.loss, prior)
        return replace(job, automatic=False, unweighted=plain, reported={"prior": prior or "none"})

    def _for_any_tiling(self) -> "Deconvolution":
        """Least squares by a solver that does not magnify rounding, as L-BFGS does in any precision.

        In single precision, rounding would still decide the step at which it meets its tolerance.
        """
        if self.formulation.loss != "gaussian":
            return self
        return replace(
            self._solved_by("fista", "gaussian", None), dtype=np.dtype(float), rounded_to=self.dtype
        )

    def _solved_by(self, method: str, loss: str, prior: str | None) -> "Deconvolution":
        formulation = formulate(method, loss, prior, None, counts=False)
        request = replace(self.request, loss=loss, nonnegative=formulation.nonnegative)
        return replace(self, formulation=formulation, request=request)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "loss": self.formulation.loss,
            "prior": self.formulation.prior,
            "nonnegative": self.formulation.nonnegative,
            "boundary": self.boundary,
            "target_fwhm": self.target_fwhm,
            "psf": self.optics.digest,
            "options": {name: _briefly(value) for name, value in self.options.items()},
            **super().settings,
        }

    @property
    def files(self) -> Sequence[Any]:
        return list(filter(None, map(file_of, self.psf_names)))

    @property
    def notes(self) -> dict[str, Any]:
        return {**super().notes, "psf": self.psf_names, "psf_keywords": self.psf_keywords}

    def picture(self, provenance: dict[str, Any], restored: Any) -> bytes:
        from .._report.picture import result_png

        return result_png(self.optics.image, restored, provenance, self.optics, self.observation)


def _streamed_methods() -> str:
    plain = [name for name in local_methods(SOLVERS) if "none" in SOLVERS[name].priors]
    return (
        f"the default, the priors {', '.join(local_methods(PRIORS))}, and the methods {', '.join(plain)} with "
        "iterations; all without tol, and with any boundary but 'periodic'"
    )


def _briefly(option: Any) -> Any:
    return f"array {option.shape} {checksum(option):08x}" if isinstance(option, np.ndarray) else option


def _listed(psf: Any) -> list[Any]:
    return list(psf) if isinstance(psf, list | tuple) and all(map(is_path, psf)) else [psf]


def _described(psf: Any) -> str | None:
    if path := file_of(psf):
        return store.absolute(path) if names_a_file(psf) else f"beads:{store.absolute(path)}"
    return psf if isinstance(psf, str) else None
