"""List the sources of a sky."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from astropy.table import Table

from .._base.caching import cached_property
from .._base.declare import public
from .._base.errors import InputError, warn
from .._base.method import Limits
from .._base.options import as_options, known_keywords
from .._io.read.on_demand import decoding_on_demand
from .._io.read.positions import Positions, read_positions
from .._models.base import Model, Request
from .._models.sky.stars.profile import resolution
from .._models.sources.catalogue import check_density
from .._models.sources.choices import Wanted
from .._models.sources.model import SourceModel
from .._psf import mean_stamp
from .._run.exposure_table import with_exposures
from .._run.joint import JointJob
from .._run.options import RunOptions
from .._run.products import Products
from .._run.region import Region
from .._run.restoration import Restoration
from .._run.result import Result
from .._run.run import run
from .._run.source_table import SourceTable
from .._run.stream_planner import Streaming
from .._run.tables import TableForm
from .._solvers.state import Stop
from .arguments import MeasureArguments
from .blurred import BlurredJob, opened_inputs
from .chips import means_all
from .exposure_set import on_one_grid
from .exposures import are_several
from .opening import opening

_TILE_PIXELS = 3 << 19  # so few that memory seldom has a say in the tiles, which decide the last digits


@public(MeasureArguments)
def measure(call: MeasureArguments) -> Table:
    """List a sky's stars and extended sources, with errors that hold the truth two times in three.

    All sources are fitted together, by the model that `deconvolve` uses for a sky. Artificial stars, which are
    added to a sample of the image and measured with the rest, calibrate the errors and give the completeness.

    Returns
    -------
    astropy.table.Table
        A row for each source, or for each of the `positions`: `id`, `kind` ("point" or "extended"), `y` and `x`
        (from 0), `flux`, their errors, `size`, `chi2` and `flags`; and with a WCS, `ra` and `dec`. After a dry run
        or a stop it has no columns, and `meta["stop"]` says why.

    Examples
    --------
    >>> import numpy as np, daskrestore as dr
    >>> truth = np.zeros((64, 64)); truth[20, 30] = 1000
    >>> psf = dr.PSF.gaussian(3.0)
    >>> image = dr.Blur(psf, truth.shape) @ truth + np.random.default_rng(0).normal(size=truth.shape)
    >>> (star,) = dr.measure(image, psf, artificial_stars=0)
    >>> round(star["y"]), round(star["x"]), bool(abs(star["flux"] - 1000) < 3 * star["flux_err"])
    (20, 30, True)
    """
    result = measured(**vars(call))
    if "table" in result.extras:
        return result.extras["table"]
    if result.stop is not Stop.DRY_RUN:
        warn(f"The sources are not all measured, so none is listed. {result.stop.value}")
    return Table(meta={"stop": result.stop.name, "plan": str(result.plan)})


def measured(**arguments: Any) -> Result:
    """The run, with any table among its extras."""
    call = MeasureArguments(**arguments).checked()
    with (
        decoding_on_demand() if (is_joint := are_several(call.image)) else nullcontext(),
        opening(call),
    ):
        return _measured(call, is_joint)


def _measured(call: MeasureArguments, is_joint: bool) -> Result:
    running, options = RunOptions.among(call), as_options(call.options)
    known_keywords("measure", options, SourceModel.options())
    opened = on_one_grid(call, call.image, call.psf) if is_joint else _opened_alone(call)
    observation, positions = opened["observation"], None
    if len(shape := observation.plane_shape) != 2 or min(shape) < 2:
        raise InputError(
            f"Sources are measured in images, but the PSF covers a part of shape {shape}. Give an image, and a "
            "PSF of two axes."
        )
    if call.positions is not None:
        positions = read_positions(call.positions, shape, observation.wcs and observation.wcs.parsed)
    outliers = False if is_joint else None if call.outliers is None else bool(call.outliers)
    job = (JointMeasurement if is_joint else SingleMeasurement)(
        **opened,
        request=Request("gaussian", None, Limits(), nonnegative=True, outliers=outliers),
        wanted=Wanted(
            call.threshold, call.artificial_stars, call.seed, positions.places if positions else None
        ),
        positions=positions,
        options=options,
    )
    if positions:
        check_density(positions.places, shape, max(resolution(mean_stamp(psf)) for psf in job.psfs))
    part = Region.of(job, call.region)
    form = TableForm(SourceTable(observation, part.box, positions))
    return with_exposures(run(part, running, Streaming(True, tile_pixels=_TILE_PIXELS), form))


def _opened_alone(call: MeasureArguments) -> dict[str, Any]:
    if means_all(call.hdu):
        raise InputError(
            "measure lists the sources of one extension. Name that as hdu, in place of 'all'; or give the file in "
            "a list, to have all its chips fitted together."
        )
    if unused := [name for name in ("grid", "pixel_size", "scales") if getattr(call, name) is not None]:
        raise InputError(f"{unused[0]} is for several exposures, but image is one. Give a list or a pattern.")
    return opened_inputs(call, automatic=True, counts=False)


@dataclass(frozen=True, kw_only=True)
class Measurement(Restoration):
    command = "measure"

    wanted: Wanted
    positions: Positions | None
    options: Mapping[str, Any]

    @property
    def products(self) -> Products:
        return Products(rows=True)

    @cached_property
    def models(self) -> Mapping[str, Model[Any]]:
        return {"sources": SourceModel(self.request, self.wanted, **self.options)}

    @property
    def settings(self) -> dict[str, Any]:
        asked = vars(self.wanted) | {"positions": self.positions and self.positions.digest}
        return {**super().settings, **asked, "options": dict(self.options)}

    @property
    def files(self) -> Sequence[Any]:
        return [*super().files, *([self.positions.path] if self.positions else [])]


@dataclass(frozen=True, kw_only=True)
class SingleMeasurement(Measurement, BlurredJob):
    def decided(self, started: Mapping[str, Any]) -> "SingleMeasurement":
        return self.as_started(started).with_saturation(started)


@dataclass(frozen=True, kw_only=True)
class JointMeasurement(Measurement, JointJob):
    """Its sources are those of the exposures' equivalent image."""
