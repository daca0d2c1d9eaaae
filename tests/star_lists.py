"""Skies whose stars are known, drawn from formulae, and the figures by which a list of stars is judged.

The unit is the noise of the empty sky. A list has rows of y, x, flux and their three errors.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree

from tests.star_fields import moffat

FWHM, GAIN, HALF = 4.5, 50.0, 15
COUNTED = 10  # the signal-to-noise ratio on empty sky from which a star counts
_EDGE = 8  # pixels, within which none does


def stamp(fwhm=FWHM, dy=0.0, dx=0.0):
    y, x = np.ogrid[-HALF : HALF + 1, -HALF : HALF + 1]
    image = moffat(y - dy, x - dx, fwhm, stretch=1.1)
    return image / image.sum()


class KnownSky(NamedTuple):
    image: np.ndarray
    psf: np.ndarray  # as a measurer is told it
    stars: np.ndarray  # y, x, flux
    variance: np.ndarray
    true_psf: np.ndarray


def power_law(rng, count, least, most):
    """A tenth as many for each factor of 100."""
    return rng.uniform(most**-0.5, least**-0.5, count) ** -2


def starlight(shape, stars, fwhm=FWHM):
    """The stars may lie up to `HALF` pixels beyond the frame."""
    image = np.zeros(np.add(shape, 4 * HALF + 2))
    for y, x, flux in stars:
        top, left = round(y) + HALF + 1, round(x) + HALF + 1
        image[top : top + 2 * HALF + 1, left : left + 2 * HALF + 1] += flux * stamp(
            fwhm, y - round(y), x - round(x)
        )
    return image[2 * HALF + 1 : -2 * HALF - 1, 2 * HALF + 1 : -2 * HALF - 1]


def galaxy(shape, y, x, flux, radius, index=1.0, ratio=1.0, angle=0.0):
    """A Sersic profile before any blur. `radius` is the geometric mean of its half-light ellipse's."""
    rows, columns = ((np.arange(3 * n) - 1) / 3 for n in shape)
    z = (columns - x + 1j * (rows[:, None] - y)) * np.exp(1j * angle)
    r = np.sqrt(z.real**2 * ratio + z.imag**2 / ratio + 0.02) / radius
    light = np.exp(-(2 * index - 1 / 3) * r ** (1 / index)).reshape(shape[0], 3, -1, 3).sum((1, 3))
    return flux * light / light.sum()


def observed(rng, shape, stars=(), light=None, sky=0.0, fwhm=FWHM, psf_error=1.0, correlation=0.0):
    stars = np.reshape(stars, (-1, 3))
    mean = starlight(shape, stars, fwhm)
    if light is not None:
        mean = mean + signal.fftconvolve(np.pad(light, HALF, "reflect"), stamp(fwhm), "valid")
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), correlation, mode="wrap")
    variance = 1 + np.maximum(mean, 0) / GAIN
    image = np.float32(sky + mean + np.sqrt(variance) * noise / noise.std())
    return KnownSky(image, stamp(fwhm * psf_error), stars, variance, stamp(fwhm))


def field(seed, side, pixels_for_a_star, galaxies=0, **how):
    rng, shape = np.random.default_rng(seed), (side, side)
    count = round((side + 2 * HALF) ** 2 / pixels_for_a_star)
    stars = np.c_[rng.uniform(-HALF, side - 1 + HALF, (count, 2)), power_law(rng, count, 20, 3e4)]
    light = np.zeros(shape)
    for flux in power_law(rng, galaxies, 300, 2e5):
        radius = 1.5 * (flux / 300) ** (1 / 3) * rng.uniform(0.7, 1.4)
        form = rng.uniform([0.7, 0.3, 0], [3, 1, np.pi])
        light += galaxy(shape, *rng.uniform(0, side, 2), flux, radius, *form)
    return observed(rng, shape, stars, light, **how)


KINDS = {
    "sparse": {"pixels_for_a_star": 330, "sky": 300.0},
    "crowded": {"pixels_for_a_star": 90},
    "cluster": {"pixels_for_a_star": 37},
    "on galaxies": {"pixels_for_a_star": 235, "galaxies": 24},
    "drizzled": {"pixels_for_a_star": 330, "correlation": 0.6},
    "PSF 2% wide": {"pixels_for_a_star": 205, "psf_error": 1.02},
}


def as_list(table):
    """The stars of what `measure` gives."""
    points = table[table["kind"] == "point"]
    return np.transpose(
        [np.asarray(points[name]) for name in ("y", "x", "flux", "y_err", "x_err", "flux_err")]
    )


class Figures(NamedTuple):
    found: float  # the share of the stars that have a row
    true: float  # the share of the rows that are stars
    scatter: float  # of the fluxes, over that of a lone star that is measured perfectly
    flux: float  # the share of the found stars whose error bar holds the truth: 0.68 if it is honest
    place: float
    wild: float  # the share whose flux is more than 4 error bars out


def judged(rows, sky):
    """A row is a star's within a pixel and a factor of 2 in flux, or within 2 pixels and 3 of its own errors."""
    stars, psf = sky.stars, sky.true_psf
    near = KDTree(rows[:, :2]).sparse_distance_matrix(KDTree(stars[:, :2]), 2, output_type="ndarray")
    row, star, distance = near["i"], near["j"], near["v"]
    ratio = abs(np.log2(np.maximum(rows[row, 2], 1e-9) / stars[star, 2]))
    fits = ((distance < 1) & (ratio < 1)) | (abs(rows[row, :3] - stars[star]) < 3 * rows[row, 3:]).all(1)
    pairs, taken = {}, set()
    for k in np.flatnonzero(fits)[np.argsort((distance + ratio)[fits])]:
        if row[k] not in pairs and star[k] not in taken:
            pairs[row[k]] = star[k]
            taken.add(star[k])
    row, star = np.transpose(list(pairs.items()))

    def counted(table):
        inside = ((table[:, :2] > _EDGE) & (table[:, :2] < np.subtract(sky.image.shape, _EDGE + 1))).all(1)
        return inside & (table[:, 2] * np.linalg.norm(psf) >= COUNTED)

    found, true = (
        counted(table)[at].sum() / counted(table).sum() for table, at in ((stars, star), (rows, row))
    )
    row, star = row[counted(stars)[star]], star[counted(stars)[star]]
    offsets = abs(rows[row, :3] - stars[star])
    pulls = offsets / rows[row, 3:]
    perfect = np.array([np.sum(psf**2 / (1 + flux * psf / GAIN)) ** -0.5 for flux in stars[star, 2]])
    scatter = 1.4826 * np.median(offsets[:, 2] / perfect)
    return Figures(
        found, true, scatter, np.mean(pulls[:, 2] < 1), np.mean(pulls[:, :2] < 1), np.mean(pulls[:, 2] > 4)
    )
