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
from .._models.appraisal import COUNTS
from .._models.sky.model import SkyChoices, SkyModel
from .._models.sky.sheet import Cells, Scaling, for_a_sheet, scalings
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
        most := _PIXELS // (each := math.prod(Cells.of(grid.shape, job.psfs[0], model.levels).cell))
    ) < _FEWEST:
        return None
    planes = math.ceil(shape[axis] / math.ceil(shape[axis] / most))
    return Sheets(axis, planes, planes * each)


def restore_together(
    job: Job, pieces: Sequence[Piece], method: str, supervisor: Supervisor, deliveries: Sequence[Deliver]
) -> list[Summary | None]:
    """`restore` for each of these planes. Those that show no noise, or single photons, are solved by themselves."""
    assert isinstance(job, Restoration)
    planes = [job.exposure(piece.index).read(whole(job.grid.shape)) for piece in pieces]
    found = scalings(planes, job.observation.states_noise)
    scaled = {k: each for k, each in enumerate(found) if each and not lone_count([planes[k]])}
    summaries: dict[int, Summary | None] = {}
    if scaled:
        sheet = _Sheet(job, method, [planes[k] for k in scaled], list(scaled.values()))
        solved = sheet.restore(pieces[0], supervisor, [deliveries[k] for k in scaled])
        for k, summary in zip(scaled, solved, strict=True):
            summaries[k] = replace(
                summary, history=[replace(summary.history[-1], plane=pieces[k].number)] * 2
            )
    return [
        summaries[k] if k in scaled else restore(job, piece, method, {}, supervisor, deliveries[k])
        for k, piece in enumerate(pieces)
    ]


class _Sheet:
    def __init__(self, job: Restoration, method: str, planes: list[Patch], scaled: list[Scaling]) -> None:
        model = job.models[method]
        assert isinstance(model, SkyModel)
        self._planes, self._scalings, self._method = planes, scaled, method
        cells = Cells.of(job.grid.shape, job.psfs[0], model.levels)
        self._boxes = cells.boxes(len(planes))
        pairs = list(zip(planes, scaled, strict=True))
        pixels = cells.sheet([np.where(w > 0, (b - level) / unit, np.nan) for (b, w), (level, unit) in pairs])
        maps = {"no_data": np.isnan(cells.sheet([np.zeros(cells.plane)] * len(planes)))}
        if job.observation.states_noise:
            maps["inverse_variance"] = cells.sheet([w * unit**2 for (_, w), (_, unit) in pairs])
        image, *others = (unnamed(ArraySource(each)) for each in (pixels, *maps.values()))
        self._job = job.of_sheet(
            Observation(image, (0, 1), dict(zip(maps, others, strict=True))), cells.levels
        )

    def restore(self, like: Piece, supervisor: Supervisor, deliveries: Sequence[Deliver]) -> list[Summary]:
        piece = replace(like, index=(None, None), layout=Layout.regular(self._job.image.shape))
        stored = self._job.estimate(piece, self._method)
        stored = {**stored, **for_a_sheet(SkyChoices.from_json(stored)).to_json()}
        residuals: list[float] = []

        def deliver(name: str, made: Field, sample: int | None) -> None:
            pixels = gather(made)
            for box, scaling, own in zip(self._boxes, self._scalings, deliveries, strict=True):
                if name == "difference":
                    residuals.append(float(np.linalg.norm(pixels[box])) * scaling.unit)
                else:
                    own(name, _UNSCALED.get(name, _as_it_is)(pixels[box], scaling), sample)

        summary = restore(self._job, piece, self._method, stored, supervisor, deliver)
        assert summary
        return [self._summary_of(k, summary, residual) for k, residual in enumerate(residuals)]

    def _summary_of(self, k: int, whole: Summary, residual_norm: float) -> Summary:
        """The first plane has the sheet's counts and its time, and each a share of its objective."""
        (level, unit), end, weight = self._scalings[k], whole.history[-1], self._planes[k][1]
        chosen = {name: 0 if k and name in COUNTS else value for name, value in whole.chosen.items()}
        chosen |= {name: chosen[name] * unit for name in ("sigma", "photon_variance")}
        chosen |= {"sky": level, "masked": weight.size - int(np.count_nonzero(weight))}
        objective, seconds = end.objective / len(self._planes), 0.0 if k else end.seconds
        end = replace(end, residual_norm=residual_norm, objective=objective, seconds=seconds)
        return replace(whole, chosen=chosen, history=[end])


def _as_it_is(values: Array, scaling: Scaling) -> Array:
    return values


def _as_light(values: Array, scaling: Scaling) -> Array:
    return (values.astype(np.float64) * scaling.unit + scaling.level).astype(values.dtype)


_UNSCALED: dict[str, Callable[[Array, Scaling], Any]] = {
    **dict.fromkeys(("image", "sky", "samples"), _as_light),
    "error": lambda values, scaling: values * scaling.unit,
}
