"""Solve many small planes of a sky together, on a sheet. See `_models/sky/sheet.py`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.boxes import whole
from .._data.exposure import Patch
from .._data.keywords import ERROR_POWERS
from .._data.observation import Observation
from .._estimate.photon_noise import lone_count
from .._io.image import unnamed
from .._io.source import Array, ArraySource
from .._models.appraisal import FLAG_BITS
from .._models.sky.model import SkyChoices, SkyModel
from .._models.sky.sheet import Scaling, SheetCells, are_of_points, for_a_sheet, scaled, scalings
from .._psf import mean_stamp
from .._tiles import Field, Layout, gather
from .._tiles.piece import Piece
from .job import Deliver, Job
from .planner import Sheets
from .restoration import Restoration
from .restore import Supervisor, restore
from .summary import Summary

_LARGEST = 80**2  # pixels in a plane; a larger one has stars enough to correct its own PSF
_FEWEST = 16  # planes
_PIXELS = 1 << 19  # of a sheet
_CARRIED = {*ERROR_POWERS, "mask", "mask_bits", "no_data", "saturation", "background"}  # by a sheet's weights


def sheets_of(job: Job, method: str) -> Sheets | None:
    """They depend on the job alone, so that its result does not depend on where it runs."""
    if not (isinstance(job, Restoration) and type(model := job.models[method]) is SkyModel):
        return None
    shape, grid, settings = job.image.shape, job.grid, job.observation.settings
    others = [axis for axis in range(len(shape)) if axis not in (*job.axes, job.image.channel_axis)]
    axis = max(others, key=shape.__getitem__, default=None)
    is_plain = (
        settings.keys() <= _CARRIED
        and not (job.has_background or job.original_type or job.request.clips or job.image.alpha is not None)
        and (grid.boundary, grid.upsample, len(job.psfs), job.psfs[0].cells) == ("unknown", 1, 1, ())
    )
    if axis is None or shape[axis] < _FEWEST or math.prod(grid.shape) > _LARGEST or not is_plain:
        return None
    if (
        most := _PIXELS // (each := math.prod(SheetCells.of(grid.shape, job.psfs[0], model.levels).cell))
    ) < _FEWEST:
        return None
    planes = math.ceil(shape[axis] / math.ceil(shape[axis] / most))
    return Sheets(axis, planes, planes * each)


def restore_together(
    job: Job, pieces: Sequence[Piece], method: str, supervisor: Supervisor, deliveries: Sequence[Deliver]
) -> list[Summary | None]:
    """`restore` for each of these planes.

    Those that show no noise or single photons, or that a sheet fits poorly, are solved by themselves.
    """
    assert isinstance(job, Restoration)
    model = job.models[method]
    assert isinstance(model, SkyModel)
    read = [job.exposure(piece.index).read(whole(job.grid.shape)) for piece in pieces]
    found = scalings(read, job.observation.states_noise)
    units = {k: each for k, each in enumerate(found) if each and not lone_count([read[k]])}
    planes = {k: scaled(read[k], each) for k, each in units.items()}
    kinds = [model.points] * len(planes)
    if planes and model.points is None:
        kinds = [*are_of_points([*planes.values()], mean_stamp(job.psfs[0]))]
    cells = SheetCells.of(job.grid.shape, job.psfs[0], model.levels)
    summaries: dict[int, Summary] = {}
    for points in dict.fromkeys(kinds):
        own = [k for k, kind in zip(planes, kinds, strict=True) if kind == points]
        sheet = _Sheet(job, cells, [planes[k] for k in own], [units[k] for k in own], bool(points))
        solved = sheet.restore(pieces[0], method, supervisor, [deliveries[k] for k in own])
        for k, summary in zip(own, solved, strict=True):
            if summary:
                history = [replace(summary.history[-1], plane=pieces[k].number)] * 2
                summaries[k] = replace(summary, history=history)
    return [
        summaries.get(k) or restore(job, piece, method, {}, supervisor, deliveries[k])
        for k, piece in enumerate(pieces)
    ]


class _Sheet:
    def __init__(
        self, job: Restoration, cells: SheetCells, planes: list[Patch], units: list[Scaling], points: bool
    ) -> None:
        self._planes, self._scalings, self._boxes = planes, units, cells.boxes(len(planes))
        pixels = cells.sheet([np.where(weight > 0, b, np.nan) for b, weight in planes])
        maps = {"no_data": np.isnan(cells.sheet([np.zeros(cells.plane)] * len(planes)))}
        if job.observation.states_noise:
            maps["inverse_variance"] = cells.sheet([weight for _, weight in planes])
        image, *others = (unnamed(ArraySource(each)) for each in (pixels, *maps.values()))
        observation = Observation(image, (0, 1), dict(zip(maps, others, strict=True)))
        self._has_flags = "flags" in job.products.extras
        self._job = job.of_sheet(observation, {"levels": cells.levels, "points": points})

    def restore(
        self, like: Piece, method: str, supervisor: Supervisor, deliveries: Sequence[Deliver]
    ) -> list[Summary | None]:
        """None for a plane that is fitted poorly, of which nothing is delivered."""
        piece = replace(like, index=(None, None), layout=Layout.regular(self._job.image.shape))
        stored = self._job.estimate(piece, method)
        stored = {**stored, **for_a_sheet(SkyChoices.from_json(stored)).to_json()}
        made: dict[tuple[str, int | None], Array] = {}

        def keep(name: str, field: Field, sample: int | None) -> None:
            made[name, sample] = gather(field)

        whole = restore(self._job, piece, method, stored, supervisor, keep)
        assert whole
        difference, flags = made.pop(("difference", None)), made["flags", None].astype(int)
        summaries: list[Summary | None] = []
        for k, (box, scaling, deliver) in enumerate(
            zip(self._boxes, self._scalings, deliveries, strict=True)
        ):
            if (flags[box] & FLAG_BITS["poor_fit"]).any():
                summaries.append(None)
                continue
            for (name, sample), pixels in made.items():
                if name != "flags" or self._has_flags:
                    deliver(name, _UNSCALED.get(name, _as_it_is)(pixels[box], scaling), sample)
            summaries.append(self._summary_of(k, whole, difference[box], flags[box]))
        return summaries

    def _summary_of(self, k: int, whole: Summary, difference: Array, flags: Array) -> Summary:
        """Each plane has a share of the sheet's objective and of its time."""
        (level, unit), end, weight = self._scalings[k], whole.history[-1], self._planes[k][1]
        counts = {
            "poor_fit": 0,
            "below_sky": 0,
            "outliers": int(np.count_nonzero(flags & FLAG_BITS["outlier"])),
        }
        chosen = {name: counts.get(name, value) for name, value in whole.chosen.items()}
        chosen |= {name: chosen[name] * unit for name in ("sigma", "photon_variance")}
        chosen |= {"sky": level, "masked": weight.size - int(np.count_nonzero(weight))}
        objective, seconds = (each / len(self._planes) for each in (end.objective, end.seconds))
        norm = float(np.linalg.norm(difference)) * unit
        return replace(
            whole,
            chosen=chosen,
            history=[replace(end, residual_norm=norm, objective=objective, seconds=seconds)],
        )


def _as_it_is(values: Array, scaling: Scaling) -> Array:
    return values


def _as_light(values: Array, scaling: Scaling) -> Array:
    return (values.astype(np.float64) * scaling.unit + scaling.level).astype(values.dtype)


_UNSCALED: dict[str, Callable[[Array, Scaling], Any]] = {
    **dict.fromkeys(("image", "sky", "samples"), _as_light),
    "error": lambda values, scaling: values * scaling.unit,
}
