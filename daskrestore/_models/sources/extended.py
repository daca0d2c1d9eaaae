"""Measure a solved piece's extended sources: the flux, the centre and the size of each one's deblended light."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve

from ..._base.boxes import grow, overlap, within
from ..._kernels.stars.images import stamp_at
from ..._tiles import Array
from ..sky.stars.search import density
from ..sky.stars.table import PLACE
from .deblending import Share
from .quality import add_quality
from .rows import EVIDENCE, Rows, flagged
from .solved import SolvedSky


def measured_extended(sky: SolvedSky, shares: Sequence[Share], starlight: Array, diffuse: Array) -> Rows:
    """`starlight` and `diffuse` are the images of all stars and of all other light."""
    planes = sky.weight, sky.data - starlight - diffuse, starlight, diffuse, sky.precision, sky.flags
    rows = np.concatenate([np.zeros(0, EVIDENCE), *(_row(sky, share, planes) for share in shares)])
    rows["crowding"] = density(rows["place"], sky.stars[:, PLACE], sky.search.profile.width)
    return rows


def _row(sky: SolvedSky, share: Share, planes: tuple[Array, ...]) -> Rows:
    """Its light keeps its shape, and is scaled to fit the data, which undoes the penalty's shrinkage."""
    row, flux, profile = np.zeros(1, EVIDENCE), share.light.sum(dtype=float), sky.search.profile
    stamp = stamp_at(profile.on(sky.A.frame), *share.peak.astype(float))
    image, half = fftconvolve(share.light / flux, stamp), [len(stamp) // 2] * 2
    square = grow(share.box, half, half)
    box = overlap(square, sky.box) or square
    cut = np.zeros((len(planes) + 1, *image.shape))
    cut[:, *within(box, square)] = [*(plane[box] for plane in planes), np.ones_like(planes[0][box])]
    weight, residual, starlight, diffuse, precision, flags, in_frame = cut

    (noise,) = sky.statistics.noise_through([float(np.linalg.norm(image))], sky.data.shape)
    power, *slopes = (
        max(np.sum(weight * each**2), sky.search.least_norm**2) for each in (image, *np.gradient(image))
    )
    change, stars, light = (np.sum(weight * image * each) / power for each in (residual, starlight, diffuse))
    row["extended"], row["flux"], row["starlight"], row["diffuse"] = True, flux + change, stars, light - flux
    row["flux_err"] = row["lone_err"] = noise / math.sqrt(power)
    row["place_err"] = noise / np.sqrt(slopes) / abs(flux)
    row["place"], row["size"] = share.centre, share.half_light_radius
    known = (each[None] for each in (image, residual, in_frame, precision, flags.astype(np.uint8)))
    add_quality(row, *known)
    row["flags"] |= flagged(edge=share.is_cut)
    return row
