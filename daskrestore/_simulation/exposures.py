"""Dithered exposures of the simulated field, each with its own seeing, sky, transparency and faults."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.boxes import Box, extent, grow
from .._psf import PSF
from .._tiles import Array
from .blocks import EXPOSURES, NOISE, Pixels, assemble, generator
from .sky_field import Observed

_DITHER, _LEAST_DITHER = 0.03, 8.0  # of the shorter side, and in pixels
_TURN = math.radians(2)
_MISPOINTING = 0.3  # pixels; the standard deviation of a WCS's error
_TRACKS = 1e-4  # of cosmic rays, for each pixel
_TRAIL = 4.0  # its peak, over the noise
_SPLINE_REACH = 12  # pixels, within which a quintic spline forgets an edge


@dataclass(frozen=True, kw_only=True)
class DitheredExposure(Observed):
    """Its middle lies `offset` from the truth's, and it is turned by `angle`. Its PSF is round."""

    number: int
    fwhm: float
    scale: float
    angle: float
    offset: tuple[float, float]
    shift: tuple[float, float]  # by which its stars lie off where its WCS has them

    @classmethod
    def of(cls, usual: Observed, fwhm: float, number: int) -> "DitheredExposure":
        """The first has the usual seeing and sky, all of the light, and a true WCS. The second has a trail."""
        rng, varied = generator(usual.truth.seed, EXPOSURES, number), min(number, 1)
        fwhm *= 1 + varied * rng.uniform(-0.1, 0.5)
        dither = max(_DITHER * min(usual.shape), _LEAST_DITHER)
        return cls(
            **vars(
                replace(usual, psf=PSF.moffat(fwhm, 3), sky=usual.sky * (1 + varied * rng.uniform(-0.5, 1)))
            ),
            number=number,
            fwhm=fwhm,
            scale=1 + varied * rng.uniform(-0.4, 0.2),
            angle=rng.uniform(-_TURN, _TURN),
            offset=tuple(rng.uniform(-dither, dither, 2).tolist()),
            shift=tuple((varied * rng.normal(0, _MISPOINTING, 2)).tolist()),
        )

    @property
    def rotation(self) -> Array:
        """Takes a step along its rows and columns to one along the truth's."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return np.array([[cos, sin], [-sin, cos]])

    def read(self, box: Box) -> Pixels:
        return assemble(box, self.chunks, self._render)

    def _render(self, index: tuple[int, ...], block: Box) -> Pixels:
        from scipy.ndimage import map_coordinates
        from scipy.signal import fftconvolve

        middle = (np.array(self.shape) - 1) / 2
        rows, columns = places = np.mgrid[block] - middle[:, None, None]
        places = np.tensordot(self.rotation, places, 1) + (middle + self.offset)[:, None, None]
        seen = tuple(slice(int(at.min()) - _SPLINE_REACH, int(at.max()) + _SPLINE_REACH) for at in places)
        scene = self.truth.sharp(grow(seen, self.psf.center, self.psf.center))
        blurred = fftconvolve(scene, self.psf.array.astype(np.float32), "valid")
        light = map_coordinates(
            blurred, [at - span.start for at, span in zip(places, seen, strict=True)], order=5
        )
        rng = generator(self.truth.seed, NOISE, *index, self.number + 1)
        pixels, noise = (
            self.expose(self.scale * light + self.sky, rng),
            math.sqrt(self.noise**2 + self.poisson * self.sky),
        )
        if self.number == 1:
            pixels += _TRAIL * noise * 0.5 ** (2 * (0.8 * rows - 0.6 * columns) / self.fwhm) ** 2
        for _ in range(rng.poisson(_TRACKS * pixels.size)):
            track = rng.random(2) * extent(block) + np.outer(range(rng.integers(1, 8)), rng.normal(0, 0.7, 2))
            pixels[*np.clip(track.astype(int), 0, np.subtract(extent(block), 1)).T] += (
                noise * 10 ** rng.uniform(1, 2.7)
            )
        return pixels
