"""What is known of each source, as a structured array."""

from typing import Any

import numpy as np

from ..._base.boxes import Box
from ..._tiles import Array

SOURCE_FLAGS = {"saturated": 1, "blended": 2, "edge": 4, "masked": 8, "poor_fit": 16}

ROW = np.dtype(
    [
        ("extended", "?"),
        ("flags", "u1"),
        ("given", "<i8"),  # in forced photometry, the number of its position
        ("depth", "<f8"),  # how far inside its piece it lies, in pixels
        ("place", "<f8", 2),  # row and column
        ("flux", "<f8"),
        ("place_err", "<f8", 2),
        ("flux_err", "<f8"),
        ("size", "<f8"),
        ("chi2", "<f8"),
    ]
)
"""Pieces store this among the checkpoints, so it is a part of their format."""

# What the errors are calibrated by. The light of others counts as the flux that it would add to the source's.
EVIDENCE = np.dtype(
    [
        *ROW.descr,
        ("lone_err", "f8"),  # its error, if all else were known
        ("diffuse", "f8"),  # the extended light of others that lies under it
        ("starlight", "f8"),  # and that of other stars
        ("stretch", "f8", 3),  # the flux times its log size over the PSF's, and times each component of shear
        ("stretch_err", "f8", 3),
        ("crowding", "f8"),  # the stars around it, in a square resolution
        ("saturated", "f8"),  # the share of its light that fell on saturated pixels
    ]
)
FLUXES = "flux", "flux_err", "lone_err", "diffuse", "starlight", "stretch", "stretch_err"

Rows = Array


def in_box(places: Array, box: Box, fringe: float = 0.0) -> Array:
    """Whether each place lies on one of a box's pixels, or within so many of them."""
    start, stop = np.transpose([(span.start, span.stop) for span in box]) - 0.5
    return np.asarray(((places >= start - fringe) & (places < stop + fringe)).all(-1))


def flagged(**conditions: Any) -> Array:
    return np.asarray(sum(SOURCE_FLAGS[name] * holds for name, holds in conditions.items()), np.uint8)


def without_evidence(rows: Rows) -> Rows:
    return rows[list(ROW.names or ())].astype(ROW)
