"""The width of a stamp at half its peak."""

from typing import Any

import numpy as np

from .models import Stamp


def fwhm(line: Stamp) -> float:
    """The distance between the outermost crossings of half the maximum, on a cubic spline."""
    from scipy.interpolate import CubicSpline

    padded = np.pad(line, 2)
    at = np.linspace(0, len(padded) - 1, 200 * len(padded))
    curve = CubicSpline(np.arange(len(padded)), padded)(at)
    return float(np.ptp(at[curve >= curve.max() / 2]))


def cuts(stamp: Stamp, pixel: Any = None) -> list[Stamp]:
    """The line along each axis through a pixel, by default the peak."""
    if pixel is None:
        pixel = np.unravel_index(stamp.argmax(), stamp.shape)
    return [stamp[(*pixel[:axis], slice(None), *pixel[axis + 1 :])] for axis in range(stamp.ndim)]
