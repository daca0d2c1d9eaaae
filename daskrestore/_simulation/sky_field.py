"""A seeded, unbounded field of stars and galaxies, and its picture through a telescope.

It is drawn in `blocks`, so a pixel has the same bits however the image is tiled, and whatever its size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, blocks_met, extent, grow
from .._psf import PSF
from .._tiles import Array
from .blocks import NOISE, OFFSETS, SOURCES, Pixels, assemble, generator

BLOCK = 512
_STARS, _GALAXIES = 400, 24  # how many of each lie in a block
_STAR_FLUX, _GALAXY_FLUX = (300.0, 1e5), (8e3, 4e5)  # counts, at a brightness of 1
_GALAXY_RADIUS = (2.0, 14.0)  # the range of half-light radii, in pixels
_GALAXY_REACH = 6  # a galaxy is drawn out to so many half-light radii
_GAUSSIAN_COUNTS = 4.0  # with this much read noise, the skewness of the total noise is under 0.1 at any level
_LOBES = 6  # the lobes of the windowed sinc that moves a star between pixels without widening it
_SHARPEST_SINC = 3.5  # a target of a smaller FWHM would ring, so its stars are drawn one by one


def _power_law(u: NDArray[np.float64], low: float, high: float) -> NDArray[np.float64]:
    """Fluxes whose counts grow by a factor of 10^0.3 a magnitude, from uniform numbers."""
    return (low**-0.75 + u * (high**-0.75 - low**-0.75)) ** (-1 / 0.75)


def _linear(distance: Array) -> Array:
    return np.maximum(1 - np.abs(distance), 0)


def _lanczos(distance: Array) -> Array:
    return np.sinc(distance) * np.sinc(np.clip(distance / _LOBES, -1, 1))


def _deposited(
    at: Array, offsets: Array, flux: Array, share: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The pixels around stars that lie off their centres, and the flux that each gets."""
    steps = np.arange(-_LOBES, _LOBES + 1)
    parts = share(steps - offsets[..., None])
    rows, columns = np.moveaxis(parts / parts.sum(axis=-1, keepdims=True), 1, 0)
    around = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    return (at[:, None, None] + around).reshape(-1, 2), np.einsum("s,si,sj->sij", flux, rows, columns).ravel()


@dataclass(frozen=True)
class Truth:
    """The field itself: stars and elliptical Sérsic galaxies. It goes on beyond the frame.

    A star is one pixel; or with `subpixel` it lies anywhere, and is shared among four with its centroid kept.
    """

    shape: tuple[int, ...]
    seed: int = 0
    brightness: float = 1.0
    subpixel: bool = False
    target_fwhm: float | None = None  # the resolution at which it is read, if not that of single pixels
    stars: bool = True
    galaxies: bool = True

    dtype = np.dtype(np.float32)
    chunks = (BLOCK, BLOCK)

    def read(self, box: Box) -> Pixels:
        if (fwhm := self.target_fwhm) is None:
            return assemble(box, self.chunks, lambda index, block: self.render(block))
        if not self.subpixel or fwhm > _SHARPEST_SINC:
            return np.maximum(assemble(box, self.chunks, self.through(PSF.gaussian(fwhm))), 0)
        galaxies = np.maximum(
            assemble(box, self.chunks, replace(self, stars=False).through(PSF.gaussian(fwhm))), 0
        )
        return galaxies + replace(self, galaxies=False).render(box, lambda d: 0.5 ** (2 * d / fwhm) ** 2)

    def through(self, psf: PSF) -> Callable[[tuple[int, ...], Box], Pixels]:
        """A function that draws a block as it looks through a PSF."""
        from scipy import fft

        shape, after = psf.shape, psf.center
        before = [n - 1 - c for n, c in zip(shape, after, strict=True)]
        lengths = [fft.next_fast_len(BLOCK + n - 1, real=True) for n in shape]
        spectrum = fft.rfft2(psf.array.astype(np.float32), lengths)

        def draw(index: tuple[int, ...], block: Box) -> Pixels:
            scene = self.sharp(grow(block, before, after))
            blurred = fft.irfft2(fft.rfft2(scene, lengths) * spectrum, lengths)
            return np.asarray(blurred[tuple(slice(n - 1, n - 1 + BLOCK) for n in shape)])

        return draw

    def sharp(self, box: Box) -> Pixels:
        """A box to be blurred. Its stars ring, and so are not widened by lying between pixels."""
        return self.render(box, _lanczos)

    def render(self, box: Box, share: Callable[[Array], Array] = _linear) -> Pixels:
        """Draw any box of the plane. `share` gives a star's part in a pixel at some distance from it."""
        size = np.array(extent(box))
        pixels = np.zeros(size, np.float32)
        margin = [math.ceil(_GALAXY_REACH * _GALAXY_RADIUS[1])] * 2
        for (i, j), _ in blocks_met(grow(box, margin, margin), (BLOCK, BLOCK)):
            rng = generator(self.seed, SOURCES, i, j)
            corner = np.array([i * BLOCK - box[0].start, j * BLOCK - box[1].start])

            at = corner + rng.integers(BLOCK, size=(_STARS, 2))
            flux = _power_law(rng.random(_STARS), *_STAR_FLUX)
            if self.subpixel:
                offsets = generator(self.seed, OFFSETS, i, j).random((_STARS, 2)) - 0.5
                at, flux = _deposited(at, offsets, flux, share)
            inside = ((at >= 0) & (at < size)).all(1) & self.stars
            np.add.at(pixels, tuple(at[inside].T), flux[inside].astype(np.float32))

            at = corner + rng.integers(BLOCK, size=(_GALAXIES, 2))
            u = rng.random((5, _GALAXIES))
            flux = _power_law(u[0], *_GALAXY_FLUX)
            radius = np.clip(3 * (flux / _GALAXY_FLUX[0]) ** 0.4 * (0.7 + 0.8 * u[1]), *_GALAXY_RADIUS)
            reach = _GALAXY_REACH * radius[:, None]
            for k in np.flatnonzero(((at > -reach) & (at < size + reach)).all(1) & self.galaxies):
                _add_galaxy(pixels, at[k], float(flux[k]), float(radius[k]), *u[2:, k].tolist())
        pixels *= self.brightness
        return pixels


def _add_galaxy(
    pixels: Pixels, at: NDArray[np.int64], flux: float, radius: float, index: float, tilt: float, turn: float
) -> None:
    """Add exp(-b (r / radius)^(1/n)), lowered to end at zero. The last three arguments lie in [0, 1)."""
    n, q, angle = 0.7 + 1.3 * index, 0.35 + 0.65 * tilt, math.pi * turn
    b = 2 * n - 1 / 3
    reach = int(_GALAXY_REACH * radius)
    box = tuple(
        slice(max(0, c - reach), min(m, c + reach + 1)) for c, m in zip(at, pixels.shape, strict=True)
    )
    y, x = np.ix_(
        *(np.arange(s.start - c, s.stop - c, dtype=np.float32) for s, c in zip(box, at, strict=True))
    )
    cos, sin = math.cos(angle), math.sin(angle)
    # A pixel's own variance, 1/12 on each axis, softens the cusp.
    r2 = ((cos * x + sin * y) ** 2 + ((cos * y - sin * x) / q) ** 2 + 1 / 6) / radius**2
    profile = np.exp(-b * r2 ** (0.5 / n)) - math.exp(-b * _GALAXY_REACH ** (1 / n))
    total = 2 * math.pi * q * radius**2 * n * math.gamma(2 * n) / b ** (2 * n)
    pixels[box] += flux / total * np.maximum(profile, 0)


@dataclass(frozen=True)
class Observed:
    """The truth, blurred, on a flat sky, with photon noise (if `poisson`) and Gaussian read noise."""

    truth: Truth
    psf: PSF
    sky: float = 0.0
    noise: float = 5.0
    poisson: bool = True

    dtype = np.dtype(np.float32)
    chunks = (BLOCK, BLOCK)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.truth.shape

    def read(self, box: Box) -> Pixels:
        draw = self.truth.through(self.psf)

        def render(index: tuple[int, ...], block: Box) -> Pixels:
            return self.expose(draw(index, block) + self.sky, generator(self.truth.seed, NOISE, *index))

        return assemble(box, self.chunks, render)

    def expose(self, mean: Pixels, rng: np.random.Generator) -> Pixels:
        sigma: Any = self.noise
        if self.poisson and self.noise >= _GAUSSIAN_COUNTS:
            sigma = np.sqrt(np.maximum(mean, 0) + self.noise**2)
        elif self.poisson:
            mean = rng.poisson(np.maximum(mean, 0)).astype(np.float32)
        return mean + sigma * rng.standard_normal(mean.shape, np.float32) if self.noise else mean
