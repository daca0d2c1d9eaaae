"""Deblur an image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._engine import Field, Limits, Shape, Solver
from .._engine.planner import Demand
from .._engine.transfer import checksum
from .._errors import InputError, warn
from .._io import store
from .._io.image import jsonable, spatial_axes, with_channels
from .._io.read import read_image
from .._io.store import is_path
from .._methods import BOUNDARIES, METHODS, PRIORS, Choice, choose
from .._objectives.problem import Problem
from .._operators.base import Counted
from .._operators.blur import Blur
from .._operators.fft import fft_library
from .._options import as_options, auto_or_number, choice, known_keywords, options_of
from .._psf import target_kernel
from .._psf.spec import means_stars, names_a_file
from .._solvers.early_stop import EarlyStop
from .._solvers.splitting_stop import stopped_at_noise
from .job import Job, Plane, Solved
from .noise import sky_level, sunken_part
from .observation import NoiseModel, Observation
from .optics import Optics
from .priors import Regulariser, Setting
from .result import Result
from .run import run
from .running import Path, RunKeywords, Running

_LEAST_LEVEL = 0.01  # of the mean magnitude: multiplicative methods must start above zero
_MOST_SUNKEN = 0.05  # of the image, for a sky below zero to go unremarked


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
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | str | None = None,
    target_fwhm: Any = None,
    center: Any = None,
    oversampling: Any = 1,
    blend: str = "linear",
    hdu: int | str | None = None,
    channel_axis: int | None = None,
    options: Mapping[str, Any] | None = None,
    **running: Unpack[RunKeywords],
) -> Result:
    """Minimise loss(A x + background - image) + strength * prior(x), where A is the PSF's blur.

    With no prior, `iterations` or `tol`, the run stops where further steps would fit noise.

    Parameters
    ----------
    image : array, path or URL
        A signal, image or volume. Axes that the PSF does not cover are independent planes.
    psf : array, path, PSF, "gaussian:FWHM", "moffat:FWHM,BETA", "stars", or a list with one for each plane
        `center`, `oversampling` and `blend` describe one given as an array or a file; see `PSF`.
    loss : {"gaussian", "poisson", "l1", "linf"}, optional
        By default Gaussian, or Poisson if `gain` is given or the method solves nothing else.
    prior : {"l2", "l1", "entropy", "wavelet", "starlet", "tv"}, optional
    strength : float or "auto"
        Multiplies the prior; larger always regularises more.
    nonnegative : bool, optional
        By default on wherever the method can honour it.
    method : str
        "auto", or a solver's name. `options` holds any keywords of the solver and of the prior.
    variance, sigma, inverse_variance : float, array or path, optional
        The noise, in one of these forms; or as `gain` (electrons for each unit) and `read_noise` (electrons).
    mask : array or path, optional
        True at bad pixels. NaN, inf, zero weight and values from `saturation` up are bad too.
    background : float, array, path or "auto"
        Light that is in the image but is not to be restored. The result does not include it.
    boundary : {"unknown", "zero", "reflect", "periodic"}
        What lies beyond the frame. With "unknown" it is solved for.
    target_fwhm : float, optional
        Restore to a Gaussian of this width in pixels, instead of to points.
    iterations, tol : optional
        Run so many steps, or to this relative optimality; with both, whichever comes first.
    dtype : {"float32", "float64"}, optional
        By default float64 for float64 input, and float32 for any other.
    tile, client, out, resume, callback, **running
        How to run. The reference page of the manual describes them, for all functions.
    hdu, channel_axis : optional
        The part of the file to read, and the axis of a cube that holds channels.

    Examples
    --------
    >>> import numpy as np, daskrestore as dr
    >>> truth = np.zeros((64, 64)); truth[20, 30] = 100
    >>> psf = dr.PSF.gaussian(3.0)
    >>> result = dr.deconvolve(dr.Blur(psf, truth.shape) @ truth, psf, iterations=100)
    >>> round(result.image[20, 30])
    100
    """
    how = Running.of(
        iterations=iterations,
        tol=tol,
        dtype=dtype,
        tile=tile,
        client=client,
        out=out,
        resume=resume,
        callback=callback,
        **running,
    )
    problem = choose(method, loss, prior, nonnegative, counts=gain is not None)
    fixed = auto_or_number("strength", strength, least=0)
    choice("boundary", boundary, BOUNDARIES)
    source = with_channels(read_image(image, hdu), channel_axis)
    noise = {
        "variance": variance,
        "sigma": None if isinstance(sigma, str) and sigma == "auto" else sigma,
        "inverse_variance": inverse_variance,
        "gain": gain,
        "read_noise": read_noise,
        "mask": mask,
        "saturation": saturation,
        "background": background,
    }
    shaping = {"center": center, "oversampling": oversampling, "blend": blend}
    if means_stars(psf):
        optics = Optics.from_stars(NoiseModel.of(source, spatial_axes(source)[-2:], **noise), **shaping)
    else:
        optics = Optics.of(source, psf, **shaping)
    request = _Deconvolution(
        optics,
        NoiseModel.of(optics.image, optics.axes, **noise),
        problem,
        fixed,
        boundary,
        target_fwhm,
        as_options(options),
    )
    result = run(request.job(how, psf, shaping), how)
    return replace(
        result, chosen={**result.chosen, "psf": optics.psfs if optics.psfs[1:] else optics.psfs[0]}
    )


@dataclass(frozen=True)
class _Deconvolution:
    optics: Optics
    noise: NoiseModel
    problem: Choice
    strength: float | None
    boundary: str
    target_fwhm: Any
    options: dict[str, Any]

    def job(self, how: Running, psf: Any, shaping: dict[str, Any]) -> Job:
        image, problem = self.optics.image, self.problem
        self.noise.check(problem.loss)
        if problem.methods[0].name == "inverse" and self.boundary == "unknown":
            warn(
                "With an unknown boundary the data does not determine the pixels near the edges, and the inverse "
                "filter can leave them far off. Give the boundary if you know it, or use method='auto'."
            )
        if self.target_fwhm is not None:
            target_kernel(self.target_fwhm, len(self.optics.axes))
        demands = {name: self._demand(name, how) for name in self._methods()}
        files = list(filter(names_a_file, _listed(psf)))
        settings = {
            "loss": problem.loss,
            "prior": problem.prior,
            "strength": "auto" if self.strength is None else self.strength,
            "nonnegative": problem.nonnegative,
            "boundary": self.boundary,
            "target_fwhm": self.target_fwhm,
            "psf": self.optics.digest,
            "options": {name: _briefly(value) for name, value in self.options.items()},
            **self.noise.settings,
        }
        notes = {
            "input": image.address,
            "axes": self.optics.axes,
            "psf": [_described(each) for each in _listed(psf)],
            "psf_keywords": shaping,
            "maps": {name: given.address for name, given in self.noise.maps.items()},
        }
        inputs = {"image": image, **self.noise.maps}
        return Job(
            "deconvolve",
            image,
            self.optics.axes,
            demands,
            self.solve,
            jsonable(settings),
            inputs,
            files,
            notes,
            self._picture,
        )

    @property
    def _shape(self) -> Shape:
        return tuple(self.optics.image.shape[axis] for axis in self.optics.axes)

    def _methods(self) -> list[str]:
        """Those of the candidates that take the options given."""
        of_prior = options_of(self.problem.regulariser) if self.problem.regulariser else set()
        takes = {method.name: of_prior | options_of(method.load()) for method in self.problem.methods}
        able = [name for name, known in takes.items() if known >= set(self.options)]
        first = self.problem.methods[0]
        if not able:
            known_keywords(f"The method {first.name!r}", self.options, takes[first.name])
        if self.strength and not self.problem.regulariser:
            raise InputError(
                f"strength multiplies a prior, but none is given. Choose from: {', '.join(PRIORS)}."
            )
        return able

    def _regulariser(self, blur: Blur) -> Regulariser | None:
        return self.problem.regulariser and self._built(self.problem.regulariser, blur)

    def _built(self, kind: Any, first: Any) -> Any:
        return kind(
            first, **{name: value for name, value in self.options.items() if name in options_of(kind)}
        )

    def _demand(self, method: str, how: Running) -> Demand:
        solver = METHODS[method].load()
        priors = [self._regulariser(Blur(psf, self._shape, self.boundary)) for psf in self.optics.psfs]
        prior = max(priors, key=lambda prior: prior.align if prior else 1)
        more = prior.fields if prior else EarlyStop.fields * (how.limits == Limits() and solver.stops_early)
        return Demand(
            shape=self._shape,
            dtype=how.working_type(self.optics.image.dtype),
            halo=tuple(
                max(sides) - 1 for sides in zip(*(psf.shape for psf in self.optics.psfs), strict=True)
            ),
            fields=solver.fields + more + self.noise.fields,
            saved=solver.saved + more,
            align=prior.align if prior else 1,
        )

    def solve(self, plane: Plane) -> Solved:
        blur = Blur(self.optics.at(plane.number, plane.index), self._shape, self.boundary)
        data = self.noise.observe(plane, self.problem.loss)
        sigma = plane.remember("sigma", partial(self._inspect, data))
        chosen = {
            "sigma": sigma * data.unit,
            "masked": data.bad,
            "fft": fft_library(plane.dtype, blur.psf.shape),
        }
        problem: Problem[Any] = Problem(
            Counted(blur), data.loss, nonnegative=self.problem.nonnegative, level=self._level(blur, data)
        )
        make_solver = partial(self._built, METHODS[plane.method].load())

        if prior := self._regulariser(blur):
            setting = Setting(problem, data, make_solver, automatic=self.strength is None)
            scale = data.loss_unit / data.unit**prior.degree
            if self.strength is None:
                strength = plane.remember("strength", partial(prior.choose_strength, setting))
            else:
                strength = self.strength / scale
            problem, chosen["strength"] = prior.pose(setting, strength), strength * scale
            chosen |= prior.chosen(setting)
        else:
            chosen["strength"] = 0.0
        solver: Solver[Any] = make_solver(problem)
        watcher = (
            EarlyStop if solver.stops_early else stopped_at_noise if plane.method == "primal-dual" else None
        )
        if watcher and plane.limits == Limits() and not problem.strength:
            solver = watcher(solver, problem, blur, data.scatter(problem.nonnegative))

        def to_image(x: Field) -> Field:
            x = prior.image(x) if prior else x
            if self.target_fwhm is not None:
                edge = self.boundary if self.boundary == "periodic" else "reflect"
                x = Blur(target_kernel(self.target_fwhm, len(x.shape)), x.shape, edge) @ x
            return blur._framed(x) * data.unit

        return plane.solve(solver, to_image, (data.unit, data.loss_unit), chosen)

    def _level(self, blur: Blur, data: Observation) -> float:
        """The flat image that fits best; but zero, as is usual, for least squares with every pixel seen."""
        mean = data.mean
        if self.problem.nonnegative:
            mean = max(mean, _LEAST_LEVEL * data.magnitude)
        elif self.boundary != "unknown" and not data.bad:
            return 0.0
        psf = blur.psf
        return mean / float(psf.array.sum(axis=tuple(range(-psf.ndim, 0))).mean())

    def _inspect(self, data: Observation) -> float:
        """The noise level, and a warning if the sky defeats the bound."""
        if self.problem.nonnegative and data.sigma:
            noise = f"the noise is {data.sigma * data.unit:.3g}"
            remedy = "Pass background='auto' (--background auto), or the sky's level."
            sky = sky_level(data.patches, data.sigma)
            if sky is not None and not -0.5 * data.sigma < sky < 5 * data.sigma:
                harm = "does nothing" if sky > 0 else "biases the result"
                warn(f"The sky lies at {sky * data.unit:.4g} and {noise}, so nonnegativity {harm}. {remedy}")
            elif (part := sunken_part(data.patches, data.sigma)) > _MOST_SUNKEN:
                warn(
                    f"The sky lies well below zero over {part:.0%} of the image ({noise}), so nonnegativity "
                    f"biases the result and hides faint sources. {remedy}"
                )
        return data.sigma

    def _picture(self, restored: Any, provenance: dict[str, Any]) -> bytes:
        from .report import result_png

        return result_png(self.optics.image, restored, provenance, self.optics, self.noise)


def _briefly(option: Any) -> Any:
    return f"array {option.shape} {checksum(option):08x}" if isinstance(option, np.ndarray) else option


def _listed(psf: Any) -> list[Any]:
    return list(psf) if isinstance(psf, list | tuple) and all(map(is_path, psf)) else [psf]


def _described(psf: Any) -> str | None:
    return store.absolute(psf) if names_a_file(psf) else psf if isinstance(psf, str) else None
