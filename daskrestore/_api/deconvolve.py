"""Deblur an image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.caching import cached_property
from .._base.declare import public
from .._base.errors import InputError, warn
from .._base.options import as_options
from .._data.data_term import DataTerm
from .._data.exposure import Exposure
from .._data.grid import Grid
from .._data.observation import Observation
from .._data.optics import Optics
from .._estimate.scene import classify, is_image, is_stack
from .._io.read.units import plain
from .._io.source import Index
from .._kernels.fft.libraries import fft_library
from .._models.appraisal import warn_of_poor_fit
from .._models.base import Model, Request
from .._models.classical.deblurring import ClassicalDeblurring
from .._psf import mean_stamp, target_kernel
from .._run.colour import colour_option, in_colour
from .._run.job import Job
from .._run.options import RunOptions
from .._run.products import Products
from .._run.region import Region
from .._run.result import Result
from .._run.run import run
from .._run.stream_planner import Streaming
from .._tiles.transfer import checksum
from .arguments import DeconvolveArguments
from .blurred import BlurredJob, opened_inputs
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
from .opening import opening


@public(DeconvolveArguments)
def deconvolve(call: DeconvolveArguments) -> Result:
    """Minimise loss(A x + background - image) + strength * prior(x), where A is the PSF's blur.

    Given only the image and its PSF, it picks the prior that suits the scene, and says which in `Result.prior`.
    With no prior, `iterations` or `tol`, the run stops where further steps would fit noise.

    A call that gives `method`, `iterations`, `tol`, `options`, a robust loss or `nonnegative=False` has no prior
    unless it names one. A `strength` with no `method` applies to the prior that is picked. Where the automatic
    choice is no prior, the loss stays Gaussian and unweighted, which then restores photon counts better. Axes that
    the PSF does not cover are independent planes.

    Returns
    -------
    Result
        The restored `image`, why the run ended (`stop`), what "auto" chose (`chosen`), and any `extras`.

    Examples
    --------
    >>> import numpy as np, daskrestore as dr
    >>> truth = np.zeros((64, 64)); truth[20, 30] = 100
    >>> psf = dr.PSF.gaussian(3.0)
    >>> result = dr.deconvolve(dr.Blur(psf, truth.shape) @ truth, psf, iterations=100)
    >>> round(result.image[20, 30])
    100
    """
    with opening(call):
        result = each_chip("deconvolve", _deconvolve, call) if means_all(call.hdu) else _deconvolve(call)
    priors = result.chosen.get("prior")
    used = [
        MODELS[name].load() for name in (priors if isinstance(priors, tuple) else [priors]) if name in MODELS
    ]
    if any(getattr(model, "warns_of_poor_fit", False) for model in used):
        warn_of_poor_fit(result.chosen)
    return result


def _deconvolve(call: DeconvolveArguments) -> Result:
    call, running = call.checked(), RunOptions.among(call)
    formulation = formulate(
        call.method, call.loss, call.prior, call.nonnegative, counts=call.gain is not None
    )
    colour, options = colour_option(as_options(call.options))
    # A strength asks for a prior, and so leaves it to be chosen even if there are limits. Zero asks for none.
    stated = call.method != "auto" or options or call.strength == 0 or (call.limits and not call.strength)
    automatic = not (call.prior or stated or call.nonnegative is False or call.loss in ("l1", "linf"))
    opened = opened_inputs(call, automatic, counts=formulation.loss == "poisson")
    bound, outliers = formulation.nonnegative, None if call.outliers is None else bool(call.outliers)
    job = Deconvolution(
        **opened,
        request=Request(
            formulation.loss, call.strength, call.limits, bound, bool(call.nonnegative), outliers
        ),
        original_type=call.original_type,
        add_residual=call.add_residual,
        formulation=formulation,
        automatic=automatic,
        loss_is_open=call.loss is None,
        boundary=call.boundary,
        target_fwhm=plain("target_fwhm", call.target_fwhm, "pix"),
        options=options,
        asked=Products(tuple(call.extras), call.samples, call.seed if call.samples else 0, call.upsample),
        colour=colour,
        reported={"prior": "none"} if call.prior == "none" else {},
    )
    job.check()
    part = job if call.region is None else Region.of(job, call.region)
    result = run(part, running, Streaming(call.streaming, automatic, _streamed_methods, lazy=call.lazy))
    return replace(result, chosen={**result.chosen, "psf": job.psfs if job.psfs[1:] else job.psfs[0]})


@dataclass(frozen=True, kw_only=True)
class Deconvolution(BlurredJob):
    command = "deconvolve"

    formulation: Formulation
    automatic: bool  # whether the model is still to be chosen from the image
    loss_is_open: bool  # whether the user has left the loss unnamed
    unweighted: bool = False  # whether the fit leaves the gain aside
    boundary: str
    target_fwhm: Any
    options: Mapping[str, Any]
    asked: Products
    colour: bool | None  # whether colours are to be restored jointly; None leaves it to the image
    reported: Mapping[str, Any]  # choices for the result that a resumed run need not match
    was_automatic: bool = False

    def __post_init__(self) -> None:
        if self.target_fwhm is not None:
            target_kernel(self.target_fwhm, len(self.axes))

    def check(self) -> None:
        """Refuse what the model cannot give, once that is known."""
        if self.automatic:
            return
        prior, asked, models = self.formulation.prior, self.asked, self.models.values()
        if self.request.strength and not self.formulation.penalty:
            cause = "the image shows no noise, and so gets none" if self.was_automatic else "none is given"
            raise InputError(f"strength multiplies a prior, but {cause}. Choose from: {', '.join(PRIORS)}.")
        subject = f"The prior {prior!r}" if prior else "A run with no prior"
        subject += ", which was chosen for this image," if prior and self.was_automatic else ""
        if asked.upsample > 1 and not all(model.upsamples for model in models):
            raise InputError(
                f"{subject} restores onto the data's own pixels, so it cannot upsample. Give prior='sky', or leave "
                "upsample out."
            )
        if self.request.outliers and (len(self.grid.shape) != 2 or self.colour):
            raise InputError(
                f"Outliers are found in single images, but what is solved has shape {self.grid.shape}"
                f"{' and three colours' if self.colour else ''}. Leave outliers out, and mask the bad pixels."
            )
        of_a_sky = [name for name in asked.extras if name in ("sky", "significance")]
        if of_a_sky and not (self.has_background or all(model.finds_sky for model in models)):
            raise InputError(
                f"{subject} does not tell sources from a sky, so it has no extra {of_a_sky[0]!r}. Give "
                "background='auto' or the sky's level; or, for a sky, prior='sky'."
            )

    @property
    def products(self) -> Products:
        return self.asked

    @cached_property
    def models(self) -> Mapping[str, Model[Any]]:
        methods = configure(self.formulation.candidates(), self.options)
        if self.formulation.prior in MODELS:
            return {name: model(self.request) for name, (model,) in methods.items()}
        return {name: ClassicalDeblurring(self.request, *parts) for name, parts in methods.items()}

    @property
    def grid(self) -> Grid:
        return Grid(self.observation.plane_shape, self.boundary, self.target_fwhm, self.asked.upsample)

    def exposure(self, index: Index) -> Exposure:
        exposure = super().exposure(index)
        return replace(exposure, gain=None, read_noise=0.0) if self.unweighted else exposure

    def of_sheet(self, observation: Observation, options: Mapping[str, Any]) -> "Deconvolution":
        return replace(
            self,
            observation=observation,
            optics=Optics(observation.image, observation.axes, self.optics.psfs),
            options={**self.options, **options},
            asked=replace(
                self.asked, extras=tuple(dict.fromkeys((*self.asked.extras, "flags", "difference")))
            ),
        )

    def chosen(self, data: DataTerm) -> dict[str, Any]:
        return super().chosen(data) | {"fft": fft_library(data.A.psf.shape, self.dtype), **self.reported}

    def decided(self, started: Mapping[str, Any]) -> Job:
        job = self.as_started(started)
        job._remark()
        job = job._with_automatic_model(started) if job.automatic else job
        job.check()
        job = job.with_saturation(started)
        if job.joins_colours:
            job = replace(job, optics=job.optics.in_one_shape())
        return in_colour(job, started, self.colour, usual=not self.request.outliers)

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
        if started.get("command") == self.command and started["iterations"] == self.request.limits.iterations:
            priors = (*AUTOMATIC_PRIORS.values(), "multiscale")
            jobs = {prior: self._with_prior(prior, started["loss"]) for prior in priors}
            for job in (*jobs.values(), jobs[None]._for_any_tiling()):
                if started["method"] in job.models and started["prior"] == job.formulation.prior:
                    return job
        if self.asked.upsample > 1:  # only the sky's model has stars to place on finer pixels
            return self._with_prior("sky")
        scene = classify(self.observation.some_exposures(), mean_stamp(self.optics.psfs[0]))
        if scene == "sky" and not is_image(self.grid.shape):  # as a spectrum, which has peaks but no stars
            return self._with_prior("multiscale")
        job = self._with_prior(AUTOMATIC_PRIORS[scene])
        return job if job.formulation.prior else job._for_any_tiling()

    def _with_prior(self, prior: str | None, loss: str | None = None) -> "Deconvolution":
        # With no prior only the solver's path regularises, and that of plain least squares is the smoothest.
        plain = (
            prior is None and self.loss_is_open and "gain" in self.observation.values and loss != "poisson"
        )
        job = self._solved_by("auto", "gaussian" if plain else self.formulation.loss, prior)
        reported = {"prior": prior or "none"}
        return replace(job, automatic=False, was_automatic=True, unweighted=plain, reported=reported)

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
            "options": {name: _briefly(value) for name, value in self.options.items()},
            **super().settings,
        }

    def picture(self, provenance: dict[str, Any], restored: Any, extras: Mapping[str, Any]) -> bytes:
        from .._report.picture import result_png

        return result_png(self.optics.image, restored, provenance, self.optics, self.observation, extras)


def _streamed_methods() -> str:
    plain = [name for name in local_methods(SOLVERS) if "none" in SOLVERS[name].priors]
    return (
        f"the default, the priors {', '.join(local_methods(PRIORS))}, and the methods {', '.join(plain)} with "
        "iterations; all without tol, and with any boundary but 'periodic'"
    )


def _briefly(option: Any) -> Any:
    return f"array {option.shape} {checksum(option):08x}" if isinstance(option, np.ndarray) else option
