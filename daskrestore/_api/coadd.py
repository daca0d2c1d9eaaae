"""Restore several exposures into one scene."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._base.caching import cached_property
from .._base.declare import public
from .._base.method import Limits
from .._base.options import as_options, known_keywords
from .._data.grid import Grid
from .._io.image import label
from .._io.read.on_demand import decoding_on_demand
from .._io.read.units import plain
from .._models.appraisal import warn_of_poor_fit
from .._models.base import Model, Request
from .._models.sky.model import SkyModel
from .._psf import target_kernel
from .._run.exposure_table import with_exposures
from .._run.joint import TILE_PIXELS, JointJob
from .._run.options import RunOptions
from .._run.products import Products
from .._run.region import Region
from .._run.result import Result
from .._run.run import run
from .._run.stacking import Stacking
from .._run.stream_planner import Streaming
from .arguments import CoaddArguments
from .exposure_set import on_one_grid
from .opening import opening


@public(CoaddArguments)
@decoding_on_demand()
def coadd(call: CoaddArguments) -> Result:
    """Find the one scene that, through each exposure's own WCS and PSF, explains them all.

    Each exposure's scale, sky and error of pointing are fitted, and its cosmic rays and trails are left out. No
    exposure is resampled. Each chip of a mosaic camera, and each plane of a cube, counts as an exposure.

    Returns
    -------
    Result
        The `image`, as a DataArray with the grid's header: without the sky, with fluxes as in the first exposure,
        and NaN where nothing covers. `exposures` is a table of each one's `scale`, `level`, `shift_y`, `shift_x`
        and `rejected` share, in the order given.

    Examples
    --------
    >>> import daskrestore as dr
    >>> night = dr.simulate(shape=96, exposures=3)
    >>> result = dr.coadd(night["exposures"], night["psfs"], prior="none")
    >>> len(result.exposures), float(result.exposures["scale"][0])
    (3, 1.0)
    """
    call = call.checked()
    running, options = RunOptions.among(call), as_options(call.options)
    known_keywords("coadd", options, SkyModel.options() if call.prior == "sky" else ())
    if (target_fwhm := plain("target_fwhm", call.target_fwhm, "pix")) is not None:
        target_kernel(target_fwhm, 2)
    extras = tuple(call.extras)
    asked = Products(extras, call.samples, call.seed if call.samples else 0)
    if call.prior == "none":
        Stacking.check(asked, target_fwhm, call.strength)
    with opening(call):
        opened = on_one_grid(call, call.exposures, call.psfs)
    request = Request("gaussian", call.strength, Limits(), nonnegative=True, outliers=False)
    job: JointJob = (
        _LinearCoadd(**opened, request=request, asked=asked)
        if call.prior == "none"
        else _SkyCoadd(**opened, request=request, asked=asked, target_fwhm=target_fwhm, options=options)
    )
    part = Region.of(job, call.region)
    result = with_exposures(run(part, running, Streaming(True, tile_pixels=TILE_PIXELS, lazy=call.lazy)))
    warn_of_poor_fit(result.chosen)
    if result.image is None or call.out is not None:
        return result
    described = asked.described(part.image, part.axes)  # the header is all that says where the grid lies
    arrays = {"image": result.image, **result.extras}
    arrays |= {name: label(image, arrays[name]).rename(name) for name, image in described.items()}
    return replace(result, image=arrays.pop("image"), extras=arrays)


class _Coadd(JointJob):
    command = "coadd"

    def picture(self, provenance: dict[str, Any], restored: Any, extras: Mapping[str, Any]) -> bytes:
        from .._report.exposures import coadd_png

        return coadd_png(provenance, restored, extras)


class _LinearCoadd(_Coadd, Stacking):
    pass


@dataclass(frozen=True, kw_only=True)
class _SkyCoadd(_Coadd):
    target_fwhm: Any
    options: Mapping[str, Any]

    @cached_property
    def models(self) -> Mapping[str, Model[Any]]:
        return {"sky": SkyModel(self.request, **self.options)}

    @property
    def grid(self) -> Grid:
        return Grid(self.observation.plane_shape, target_fwhm=self.target_fwhm)

    @property
    def settings(self) -> dict[str, Any]:
        strength = "auto" if self.request.strength is None else self.request.strength
        own = {
            "prior": "sky",
            "strength": strength,
            "target_fwhm": self.target_fwhm,
            "options": dict(self.options),
        }
        return own | super().settings
