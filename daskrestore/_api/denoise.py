"""Remove noise from an image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

from .._denoisers import DENOISERS, LOSSES, candidates
from .._engine import Shape
from .._engine.planner import Demand
from .._errors import InputError
from .._io.image import Image, jsonable, spatial_axes, with_channels
from .._io.read import read_image
from .._options import as_options, auto_or_number, choice, integer, known_keywords, options_of
from .._solvers.denoising.method import Method
from .denoising.risk import choose_amount
from .denoising.treatment import treat
from .job import Job, Plane, Solved
from .observation import NoiseModel
from .result import Result
from .run import run
from .running import Path, RunKeywords, Running

_TIMES = ("t", "time")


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
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | str | None = None,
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
    method : {"auto", "nonlocal", "wavelet", "tv", "chambolle", "epigraph"}
        "auto" is "nonlocal" for an image, and otherwise "wavelet". `options` holds the method's keywords.
    sigma : float, array, path or "auto"
        The noise's standard deviation. As a number it does not weight the loss.
    strength : float or "auto"
        Larger is smoother. "tv" and "chambolle" minimise loss + strength * TV, and "epigraph" projects onto
        the epigraph of strength * TV. "nonlocal" and "wavelet" take the noise to be strength * sigma.
    loss : {"gaussian", "poisson", "l1"}, optional
        The kind of noise, where "l1" is noise with outliers. By default Gaussian, or Poisson if `gain` is given.
    variance, inverse_variance : float, array or path, optional
        The noise, in place of `sigma`; or give `gain` (electrons for each unit) and `read_noise` (electrons).
    mask : array or path, optional
        True at bad pixels, which are filled in. NaN, inf, zero weight and values from `saturation` up are too.
    iterations, tol : optional
        Run so many steps, or until the duality gap is this part of the objective.
    dtype : {"float32", "float64"}, optional
        By default float64 for float64 input, and float32 for any other.
    tile, client, out, resume, callback, **running
        How to run. The reference page of the manual describes them, for all functions.
    hdu, channel_axis : optional
        The part of the file to read, and the axis that holds channels. Each channel is denoised by itself.
    ndim : {1, 2, 3}, optional
        How many of the last axes are denoised together. By default all but channels and time, up to three.

    Examples
    --------
    >>> import numpy as np
    >>> truth = np.zeros((64, 64)); truth[16:48, 16:48] = 10
    >>> result = denoise(truth + np.random.default_rng(0).standard_normal(truth.shape), method="tv")
    >>> round(result.sigma), bool(np.std(result.image - truth) < 0.3)
    (1, True)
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
    choice("method", method, ["auto", *DENOISERS])
    loss = choice("loss", ("gaussian" if gain is None else "poisson") if loss is None else loss, LOSSES)
    fixed = auto_or_number("strength", strength, least=0)
    source = with_channels(read_image(image, hdu), channel_axis)
    axes = _axes(source, ndim)
    noise = NoiseModel.of(
        source,
        axes,
        sigma=None if isinstance(sigma, str) and sigma == "auto" else sigma,
        variance=variance,
        inverse_variance=inverse_variance,
        gain=gain,
        read_noise=read_noise,
        mask=mask,
        saturation=saturation,
    )
    noise.check(loss)
    options = as_options(options)
    name, built = _method(method, tuple(source.shape[axis] for axis in axes), options)
    return run(_Denoising(noise, loss, name, built, fixed).job(how, options), how)


def _axes(image: Image, ndim: int | None) -> tuple[int, ...]:
    """Those that are denoised together. Axes of one pixel do not count."""
    spatial = spatial_axes(image)
    axes = tuple(axis for axis in spatial if image.shape[axis] > 1) or spatial[-1:]
    if ndim is None:
        return (tuple(axis for axis in axes if image.dims[axis].lower() not in _TIMES) or axes)[-3:]
    if integer("ndim", ndim, least=1, most=3) > len(axes):
        raise InputError(
            f"ndim is {ndim}, but the image {image.shape} has only {len(axes)} to denoise along. Lower ndim."
        )
    return axes[-ndim:]


def _method(method: str, shape: Shape, options: dict[str, Any]) -> tuple[str, Method]:
    """The first of the candidates that takes the options given."""
    kinds = {each.name: each.load() for each in candidates(method, len(shape))}
    takes = {name: options_of(kind) for name, kind in kinds.items()}
    name = next((name for name in kinds if takes[name] >= set(options)), next(iter(kinds)))
    known_keywords(f"The method {name!r}", options, takes[name])
    return name, kinds[name](shape, **options)


@dataclass(frozen=True)
class _Denoising:
    noise: NoiseModel
    loss: str
    name: str
    method: Method
    strength: float | None

    def job(self, how: Running, options: dict[str, Any]) -> Job:
        image, method = self.noise.image, self.method
        demand = Demand(
            shape=method.shape,
            dtype=how.working_type(image.dtype),
            halo=(2 * method.reach,) * len(method.shape),
            fields=method.fields + self.noise.fields + 3 * (self.loss != "gaussian"),
            saved=method.saved,
        )
        settings = {
            "loss": self.loss,
            "strength": "auto" if self.strength is None else self.strength,
            "ndim": len(method.shape),
            "options": options,
            **self.noise.settings,
        }
        notes = {
            "input": image.address,
            "axes": self.noise.axes,
            "maps": {name: given.address for name, given in self.noise.maps.items()},
        }
        return Job(
            "denoise",
            image,
            self.noise.axes,
            {self.name: demand},
            self.solve,
            jsonable(settings),
            {"image": image, **self.noise.maps},
            notes=notes,
            picture=self._picture,
        )

    def solve(self, plane: Plane) -> Solved:
        seen = self.noise.observe(plane, self.loss)
        if "sigma" in self.noise.values and self.loss != "poisson":  # a level, and not a weight
            seen = replace(seen, loss_unit=seen.unit ** (2 if self.loss == "gaussian" else 1))
        exact = self.loss in DENOISERS[self.name].losses
        treatment = treat(seen, plane, self.loss, self.noise.values.get("gain"), exact)
        scale = self.method.strength_unit(*treatment.units)
        if self.strength is None:
            amount, strength = plane.remember("strength", lambda: choose_amount(self.method, treatment))
        else:
            amount, strength = None, self.strength / scale
        return plane.solve(
            self.method.solver(treatment.data, strength, amount),
            lambda x: treatment.inverse(x) * seen.unit,
            (seen.unit, treatment.units[1]),
            {"sigma": treatment.sigma * seen.unit, "strength": strength * scale, "masked": seen.bad},
        )

    def _picture(self, restored: Any, provenance: dict[str, Any]) -> bytes:
        from .report import result_png

        return result_png(self.noise.image, restored, provenance, noise=self.noise)
