"""Deblur an image."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, Unpack

import numpy as np

from .._base.boundary import BOUNDARIES
from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .._base.method import Configured, Footprint, Method, Reach, Workload
from .._base.options import as_options, auto_or_number, choice, flag
from .._estimate.metadata import noise_model
from .._estimate.noise import MOST_SUNKEN, sky_level, sunken_part
from .._estimate.noise_model import Observation
from .._estimate.observation import DataTerm
from .._estimate.optics import Optics, star_axes
from .._estimate.scene import classify, is_stack
from .._io import store
from .._io.image import with_channels
from .._io.read.inputs import read_image
from .._io.read.units import plain
from .._io.store import is_path
from .._kernels.fft.libraries import fft_library
from .._models.classical.priors.base import Regulariser
from .._models.classical.stopping import at_noise_level
from .._models.classical.stopping.early_stop import EarlyStop
from .._models.classical.strength.strength_search import StrengthContext
from .._models.sky.atoms import WeightedSquares
from .._objectives.problem import Problem
from .._operators.forward_model import ForwardModel
from .._psf import PSF, mean_stamp, target_kernel
from .._psf.grids import cropped_psf
from .._psf.spec import file_of, means_stars, names_a_file
from .._run.colour import colour_option, for_colours, in_colour
from .._run.job import Job, PieceProblem, Restoration
from .._run.options import Path, RunKeywords, RunOptions
from .._run.region import Region
from .._run.result import Result
from .._run.run import run
from .._run.streaming import Streaming
from .._solvers.stopping import StoppingRule, rules_for
from .._tiles import Field, maximum
from .._tiles.piece import Piece
from .._tiles.transfer import checksum
from .catalogue import AUTOMATIC_PRIORS, PRIORS, SOLVERS, Formulation, configure, formulate, local_methods
from .chips import each_chip, means_all

_LEAST_LEVEL = 0.01  # of the mean magnitude: multiplicative methods must start above zero
_USUAL_STEPS = 100  # for the margin of a part, where the method decides how many it takes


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
    model = partial(noise_model, given=noise, automatic=automatic, counts=formulation.loss == "poisson")
    if means_stars(psf):
        optics = Optics.from_stars(known := model(source, star_axes(source)), psf, **shaping)
    else:
        optics = Optics.of(source, psf, **shaping)
        known = model(optics.image, optics.axes)
    job = Deconvolution(
        known,
        fixed,
        run_options.limits,
        run_options.working_type(optics.image.dtype),
        original_type=flag("original_type", original_type),
        optics=optics,
        formulation=formulation,
        automatic=automatic,
        loss_is_open=loss is None,
        clipped=bool(nonnegative),
        boundary=boundary,
        target_fwhm=plain("target_fwhm", target_fwhm, "pix"),
        add_residual=flag("add_residual", add_residual),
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

    optics: Optics
    formulation: Formulation
    automatic: bool  # whether the prior is still to be chosen from the image
    loss_is_open: bool  # whether the user has left the loss unnamed
    clipped: bool  # whether the user has asked for a result that is not negative
    unweighted: bool = False  # whether the fit leaves the gain aside
    boundary: str
    target_fwhm: Any
    add_residual: bool
    options: Mapping[str, Any]
    colour: bool | None  # whether colours are to be restored jointly; None leaves it to the image
    psf_names: Sequence[str | None]  # what the report needs to find the PSFs again
    psf_keywords: Mapping[str, Any]
    reported: Mapping[str, Any]  # choices for the result that a resumed run need not match

    def __post_init__(self) -> None:
        if self.target_fwhm is not None:
            target_kernel(self.target_fwhm, len(self.axes))
        if self.strength and not any(methods[1:] for methods in self.methods.values()):
            raise InputError(
                f"strength multiplies a prior, but none is given. Choose from: {', '.join(PRIORS)}."
            )

    @cached_property
    def methods(self) -> Mapping[str, Sequence[Configured]]:
        """Each solver that may run, and then any prior."""
        return configure(self.formulation.candidates(), self.options)

    def decided(self, started: Mapping[str, Any]) -> Job:
        job = self._with_model(started)
        if able := job.formulation.prior == "nonlocal":
            job = replace(job, optics=job.optics.in_one_shape())
        return in_colour(job, started, self.colour, able=able, usual=True)

    def _with_model(self, started: Mapping[str, Any]) -> "Deconvolution":
        if (noise := self.noise.as_started(started)) is not self.noise:
            return replace(self, noise=noise)._with_model(started)
        self.noise.check(self.formulation.loss)
        if is_stack(self.noise.plane_shape) and self.noise.values.get("background") == "auto":
            warn(
                "The automatic background of a stack includes its haze, which the PSF would return to its source, "
                "so the result may lose much of its light. Leave background out, or give the camera's offset."
            )
        if "inverse" in self.methods and self.boundary == "unknown":
            warn(
                "With an unknown boundary the data does not determine the pixels near the edges, and the inverse "
                "filter can leave them far off. Give the boundary if you know it, or use method='auto'."
            )
        if not self.automatic:
            return self._with_prior(self.formulation.prior)
        jobs = {prior: self._with_prior(prior, started.get("loss")) for prior in AUTOMATIC_PRIORS.values()}
        for prior, job in (*jobs.items(), (None, jobs[None]._for_any_tiling())):
            if started.get("method") in job.methods and (started["prior"], started["iterations"]) == (
                prior,
                None,
            ):
                return job
        prior = AUTOMATIC_PRIORS[classify(self.noise, mean_stamp(self.optics.psfs[0]))]
        return self._with_prior(prior) if prior else self._with_prior(None)._for_any_tiling()

    def _for_any_tiling(self) -> "Deconvolution":
        """Least squares by a solver that does not magnify rounding, as L-BFGS does in any precision.

        In single precision, rounding would still decide the step at which it meets its tolerance.
        """
        if self.formulation.loss != "gaussian":
            return self
        formulation = formulate("fista", "gaussian", None, None, counts=False)
        return replace(self, formulation=formulation, dtype=np.dtype(float), rounded_to=self.dtype)

    def _with_prior(self, prior: str | None, loss: str | None = None) -> "Deconvolution":
        job = self
        if self.automatic:
            # With no prior only the solver's path regularises, and that of plain least squares is the smoothest.
            plain = prior is None and self.loss_is_open and "gain" in self.noise.values and loss != "poisson"
            fitted = "gaussian" if plain else self.formulation.loss
            job = replace(
                self,
                formulation=formulate("auto", fitted, prior, None, counts=False),
                automatic=False,
                unweighted=plain,
                reported={"prior": prior or "none"},
            )
        return replace(job, noise=self.noise.with_header_saturation()) if prior == "multiscale" else job

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "loss": self.formulation.loss,
            "prior": self.formulation.prior,
            "strength": "auto" if self.strength is None else self.strength,
            "nonnegative": self.formulation.nonnegative,
            "boundary": self.boundary,
            "target_fwhm": self.target_fwhm,
            "psf": self.optics.digest,
            "options": {name: _briefly(value) for name, value in self.options.items()},
            **({"add_residual": True} if self.add_residual else {}),
            **self.shared_settings,
        }

    @property
    def files(self) -> Sequence[Any]:
        return list(filter(None, map(file_of, self.psf_names)))

    @property
    def notes(self) -> dict[str, Any]:
        return {**self.noise.notes, "psf": self.psf_names, "psf_keywords": self.psf_keywords}

    def workloads(self) -> dict[str, Workload]:
        workloads = {}
        for name, (solver, *priors) in self.methods.items():
            footprint = solver.footprint + self.noise.footprint
            for prior in priors:
                each = (prior(self._model(psf)).footprint for psf in self.optics.psfs)
                footprint += max(each, key=lambda footprint: footprint.align)
            if not (priors or self.limits) and getattr(solver.kind, "noise_stop", None) == "semiconvergence":
                footprint += EarlyStop.footprint
            for psf in self.optics.psfs:
                footprint += Footprint(halo=tuple(n - 1 for n in psf.shape))
            workloads[name] = self.workload(footprint)
        return workloads

    def build_problem(self, plane: Piece, method: str) -> PieceProblem:
        make_solver, *priors = self.methods[method]
        noise = self.noise.without("gain", "read_noise") if self.unweighted else self.noise
        summed = self.reach(method).local and not (priors and getattr(priors[0].kind, "surveys", False))
        plane, data = self.observed(plane, noise, self.formulation.loss, summed)
        model = self._model_of(plane)
        fft = fft_library(model.psf.shape, plane.dtype)
        chosen: dict[str, Any] = {"masked": data.bad, "fft": fft, "strength": 0.0, **self.reported}
        problem: Problem[Any] = Problem(
            model, data.loss, nonnegative=self.formulation.nonnegative, level=self._level(model, data)
        )
        context = StrengthContext(
            problem, data, make_solver, self.strength is None, self.noise, plane, self.target_fwhm
        )
        prior: Regulariser | None = priors[0](model) if priors else None
        loss_unit = prior.loss_unit(context) if prior else data.loss_unit
        if prior:
            scale = prior.strength_unit(context)
            if self.strength is None:
                strength = plane.remember("strength", partial(prior.choose_strength, context))
            else:
                strength = self.strength / scale
            problem = prior.build_problem(context, strength)
            chosen |= {"strength": strength * scale, **prior.chosen(context)}
        if "sigma" not in chosen:
            chosen["sigma"] = plane.remember("sigma", partial(self._inspect, data)) * data.unit
        solver, rules = make_solver(problem), list[StoppingRule]()
        if solver.noise_stop and not (self.limits or problem.strength):
            solver, rules = at_noise_level(solver, problem, data.scatter(problem.nonnegative))

        # A model that finds the sky may find it below zero, unless the user has said where it lies.
        clipped = isinstance(problem.loss, WeightedSquares) and (self.clipped or self.noise.has_background)
        restored = (
            prior.restoration(context) if prior else partial(model.framed, target_fwhm=self.target_fwhm)
        )
        unit = data.unit

        def to_image(x: Field) -> Field:
            image = maximum(restored(x), 0) if clipped else restored(x)
            image = image - problem.loss.residual(problem.A @ x) if self.add_residual else image
            return self.finished(plane, image * unit, offset=False)

        rules += rules_for(solver, self.limits)
        posed = PieceProblem(solver, rules, to_image, (unit, loss_unit), chosen)
        return self.posed(posed, plane, data, lambda x: problem.loss.residual(problem.A @ x))

    def reach(self, method: str) -> Reach:
        return self._reaches[method]

    @cached_property
    def _reaches(self) -> dict[str, Reach]:
        reaches, models = {}, [self._model(psf) for psf in self.optics.psfs]
        for name, (solver, *priors) in self.methods.items():
            own = priors[0](models[0]) if priors else Method()
            fixed = self.limits.tol is None and (bool(priors) or self.limits.iterations is not None)
            local = fixed and self.boundary != "periodic" and all(m.kind.local for m in (solver, *priors))
            blurs = (model.influence(self.limits.iterations or _USUAL_STEPS) for model in models)
            margin = tuple(
                first + max(rest) for first, *rest in zip_longest(own.reach.margin, *blurs, fillvalue=0)
            )
            reaches[name] = Reach(margin, math.lcm(own.reach.lattice, own.footprint.align), local)
        return reaches

    def _model_of(self, plane: Piece) -> ForwardModel:
        psf, shape = self.optics.at(plane.index), self.noise.plane_shape
        if plane.layout.shape == shape:
            return self._model(psf)
        if plane.box is None:
            return self._model(psf).averaged(plane.layout.shape, "unknown")
        boundary = "unknown" if self.boundary == "periodic" else self.boundary
        return ForwardModel(cropped_psf(psf, shape, plane.box), plane.layout.shape, boundary)

    def _model(self, psf: PSF) -> ForwardModel:
        return ForwardModel(psf, self.noise.plane_shape, self.boundary)

    def _level(self, model: ForwardModel, data: DataTerm) -> float:
        """The flat image that fits best; but zero, as is usual, for least squares with every pixel seen."""
        mean = data.mean
        if self.formulation.nonnegative:
            mean = max(mean, _LEAST_LEVEL * data.magnitude)
        elif self.boundary != "unknown" and not data.bad:
            return 0.0
        psf = model.psf
        return mean / float(psf.array.sum(axis=tuple(range(-psf.ndim, 0))).mean())

    def _inspect(self, data: DataTerm) -> float:
        """The noise level, and a warning if the sky defeats the bound."""
        if self.formulation.nonnegative and data.sigma:
            noise = f"the noise is {data.sigma * data.unit:.3g}"
            remedy = _remedy_for_the_sky(self.noise)
            sky = sky_level(data.patches, data.sigma)
            if is_stack(self.noise.plane_shape):  # what lies above zero may be haze, which must stay
                if sky is not None and sky < -0.5 * data.sigma:
                    warn(
                        f"The background lies at {sky * data.unit:.4g} and {noise}, so nonnegativity biases the "
                        "result. Too much was subtracted: give the camera's offset alone, and leave the haze in."
                    )
            elif sky is not None and not -0.5 * data.sigma < sky < 5 * data.sigma:
                harm = "does nothing" if sky > 0 else "biases the result"
                warn(f"The sky lies at {sky * data.unit:.4g} and {noise}, so nonnegativity {harm}. {remedy}")
            elif (part := sunken_part(data.patches, data.sigma)) > MOST_SUNKEN:
                warn(
                    f"The sky lies well below zero over {part:.0%} of the image ({noise}), so nonnegativity "
                    f"biases the result and hides faint sources. {remedy}"
                )
        return data.sigma

    def picture(self, provenance: dict[str, Any], restored: Any) -> bytes:
        from .._report.picture import result_png

        return result_png(self.optics.image, restored, provenance, self.optics, self.noise)


def _streamed_methods() -> str:
    plain = [name for name in local_methods(SOLVERS) if "none" in SOLVERS[name].priors]
    return (
        f"the default, the priors {', '.join(local_methods(PRIORS))}, and the methods {', '.join(plain)} with "
        "iterations; all without tol, and with any boundary but 'periodic'"
    )


def _remedy_for_the_sky(noise: Observation) -> str:
    given = noise.settings.get("background")
    if given == "auto":
        return "The automatic background is off: mask what is not sky, or give the sky's level or its map."
    if given:
        return "That is after the given background was taken off: correct it by as much, or make it 'auto'."
    return "Pass background='auto' (--background auto), or the sky's level."


def _briefly(option: Any) -> Any:
    return f"array {option.shape} {checksum(option):08x}" if isinstance(option, np.ndarray) else option


def _listed(psf: Any) -> list[Any]:
    return list(psf) if isinstance(psf, list | tuple) and all(map(is_path, psf)) else [psf]


def _described(psf: Any) -> str | None:
    if path := file_of(psf):
        return "beads:" * (not names_a_file(psf)) + store.absolute(path)
    return psf if isinstance(psf, str) else None
