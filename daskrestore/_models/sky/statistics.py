"""What the sky's model must know of a whole plane, from a bounded sample: its sky, its noise and its stars.

That needs no tiles and no sum over the image, so any part of the plane can then be solved by itself.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._base.boxes import Shape
from ..._data.data_term import DataTerm
from ..._data.exposure import Exposure
from ..._estimate.background import Sky, sky_under
from ..._estimate.choices import Choices
from ..._estimate.noise import Patches, bands, noise_by_scale
from ..._estimate.noise_spectrum import NoiseSpectrum
from ..._estimate.photon_noise import lone_count, photon_slope
from ..._estimate.scene import SIGNIFICANT, shapes_in
from ..._operators.forward_model import effective_width
from ..._tiles import Array, Field
from .ground import count_peaks, stiffened
from .pyramid import Pyramid

_SAMPLE, _SIDE = 1 << 19, 128  # pixels in all, and along the side of a patch
_LEAST_NOISE = 1e-6  # of the sample's peak: about an FFT's rounding in single precision
_LEAST_PHOTONS = 0.5  # the least noise, where a photon's height is known; a lone one is then no source
_GAP = 16  # pixels, that fit between the stars of a crowded field
_GAP_SHARE = 0.02  # of the sample, that is taken to lie in such gaps
_GAP_SIGMAS = 2.05  # the quantile of normal noise for that share
_SIGNED = 0.25  # the share of the sources that are negative, at the least, in a difference image
_MOST_OVERSTATED = 6  # a stated error that is so far above the measured one gives only relative weights

# A rich field of stars.
_WINDOW = 8  # pixels; the standard deviation of a window that holds a source's details
_POINTLIKE = 1.4  # the third band's power over the second's, relative to the PSF's: 2 to 4 in a galaxy
_NEARLY_ALL = 0.9  # the share of the sources' area that must be pointlike
MOST_OF_POINTS = 0.8  # the same for a model that tells diffuse light among the stars
_RICH = 0.04  # the share of the sample that the sources must cover
_RESOLVING = 12  # pixels; under a PSF of greater effective width the bands cannot tell galaxies from stars

_FWHMS = np.geomspace(1, 12, 16)  # pixels; the widths that stars are compared with
_SHARPEST = 0.2  # the part of the peaks that are taken for stars


@dataclass(frozen=True)
class SkyStatistics(Choices):
    """In the image's units. The variance of a pixel is sigma^2 / weight + photon * light.

    The weight is one over the stated variance if they are `weighted`, and otherwise 1.
    """

    stored_as: ClassVar = {"noise_by_scale": "colour"}

    mesh: list[Any]  # the sky's levels, for `Sky`
    weighted: bool
    typical: float  # the median weight
    sigma: float
    noise_by_scale: list[float]  # for each starlet band, the white noise that is as strong there, over sigma
    photon: float
    points: bool  # whether most of the light is in points
    signed: bool = False  # whether negative sources are about as common as positive ones

    @classmethod
    def of(
        cls, exposure: Exposure, weighted: bool, stamp: Array, stiff: bool = False, brief: bool = False
    ) -> "SkyStatistics":
        """A `stiff` sky leaves large objects all their light. It also corrects an automatic background.

        `brief` ones, for one exposure of many, come from a smaller sample, and say nothing of the scene.
        """
        shape = exposure.shape
        sky = Sky(np.zeros((1,) * len(shape)), shape, np.dtype(np.float64))
        if not exposure.automatic_background:
            sky = sky_under(exposure, brief)
        sample = exposure.sample(_SAMPLE // 4 if brief else _SAMPLE, _SIDE)

        def less(sky: Sky) -> Patches:
            return [
                (np.where(weight > 0, b - sky.read(box), 0), weight if weighted else 1.0 * (weight > 0))
                for box, (b, weight) in sample
            ]

        patches = less(sky)
        weights = np.concatenate([weight[weight > 0] for _, weight in patches])
        typical = float(np.median(weights)) if weights.size else 1.0

        levels = np.array(noise_by_scale(patches[::2] if brief else patches))
        if weighted and not 0 < _MOST_OVERSTATED * levels.max() <= 1:
            levels = np.maximum(levels, 1)
        gain = exposure.gain
        peak = max(float(np.abs(b * np.sqrt(weight)).max()) for b, weight in patches)
        lone = 0.0 if gain else lone_count([patch for _, patch in sample])
        count = 1 / gain if gain else lone * typical**0.5
        least = max(_LEAST_NOISE * peak, _LEAST_PHOTONS * count)
        levels = np.maximum(levels, least or float(not levels.any()))
        shares = -np.diff([*np.square(_band_gains(patches[0][0].shape, len(levels))), 0])
        sigma = math.sqrt(shares @ levels**2)
        positive, negative = count_peaks(patches, levels.tolist()) if stiff and not brief else (0, 0)
        signed = negative > 1 and negative >= _SIGNED * (positive + negative)
        if stiff:
            sky = stiffened(sky, exposure, [box for box, _ in sample], patches, levels[-1], signed)
        elif not exposure.automatic_background:
            sky = _flattened(sky, sigma / math.sqrt(typical))
        if stiff or not exposure.automatic_background:
            excess = 0.0 if negative else above_the_gaps(less(sky), levels[min(1, len(levels) - 1)])
            sky = replace(sky, mesh=sky.mesh - excess)
            patches = less(sky)
        # Among lone photons the dark sky's differences are mostly zero, and the slope comes out far too steep.
        photon = 1 / gain if gain else min(photon_slope(patches, sigma, stamp), lone or math.inf)
        points = not brief and is_of_points(
            patches, levels.tolist(), stamp, MOST_OF_POINTS if stiff else _NEARLY_ALL
        )
        return cls(
            sky.mesh.tolist(), weighted, typical, sigma, (levels / sigma).tolist(), photon, points, signed
        )

    def of_single_pixels(self, exposure: Exposure) -> "SkyStatistics":
        """The same noise, with each pixel's `sigma`. The bands' shares understate that for correlated noise."""
        rms = NoiseSpectrum(self.noise_by_scale, exposure.shape).rms
        photon = self.photon if exposure.gain else self.photon * rms**2  # a measured slope goes with sigma
        levels = [level / rms for level in self.noise_by_scale]
        return replace(self, sigma=self.sigma * rms, noise_by_scale=levels, photon=photon)

    @property
    def noise(self) -> float:
        """Of a typical pixel of the sky."""
        return self.sigma / math.sqrt(self.typical)

    def sky(self, data: DataTerm) -> Field:
        """The smooth sky under a piece, as it is in the data, in the data term's units."""
        return data.piece.load(self.surface(data.exposure.shape, data.piece.dtype)) / data.unit

    def surface(self, shape: Shape, dtype: Any = np.float64) -> Sky:
        """The smooth sky of a plane of this shape."""
        return Sky(np.array(self.mesh), shape, np.dtype(dtype))

    def noise_through(self, gains: list[float], shape: Shape) -> tuple[float, ...]:
        """The noise that low-pass filters of unit sum pass, over that of white noise, given their norms."""
        known = -np.log(_band_gains(shape, len(self.noise_by_scale)))
        return tuple(np.exp(np.interp(-np.log(gains), known, np.log(self.noise_by_scale))).tolist())


def _flattened(sky: Sky, sigma: float) -> Sky:
    """A sky that varies by less than the noise is mostly faint light, which the atoms follow better."""
    low, high = np.quantile(sky.mesh, [0.1, 0.9])
    return replace(sky, mesh=sky.mesh - np.clip(2 - (high - low) / sigma, 0, 1) * (sky.mesh - low))


def above_the_gaps(patches: Patches, level: float) -> float:
    """By how much a sky lies too high, as in a crowded field: the darkest parts fall further than noise does."""
    from scipy.ndimage import uniform_filter

    side = round(_GAP ** (1 / patches[0][0].ndim))
    tops = []
    for b, weight in patches:
        sums, total = (uniform_filter(each, side, mode="constant") for each in (b * weight, weight))
        seen = total > weight.max() / 1e6
        noise = level / np.sqrt(total[seen] * math.prod(min(side, n) for n in b.shape))
        tops.append(sums[seen] / total[seen] + _GAP_SIGMAS * noise)
    found = np.concatenate(tops)
    return max(-float(np.quantile(found, _GAP_SHARE)), 0.0) if found.size else 0.0


def _band_gains(shape: Shape, bands: int) -> Array:
    """For each band, the norm of the low-pass filter that passes it and all that is coarser."""
    long = tuple(1 << 16 if n >= 8 else n for n in shape)
    return np.resize(Pyramid(long, bands - 1).gains(np.ones((1,) * len(shape))), bands)


def is_of_points(patches: Patches, levels: list[float], stamp: Array, share: float) -> bool:
    """Whether a sky is rich in sources, nearly all points, whose power spreads over the bands as the PSF's."""
    from scipy.ndimage import gaussian_filter

    if len(levels) < 3 or effective_width(stamp) > _RESOLVING:
        return False
    star = np.pad(stamp, [(16 * (n > 1),) * 2 for n in patches[0][0].shape])
    _, fine, coarse, _ = (np.square(band).sum() for band in bands(star, np.ones_like(star), 3))
    ratios, every = [], (slice(None, None, 2),) * stamp.ndim
    for patch in patches:
        details = np.nan_to_num(bands(*patch, 3))[:, *every]
        low, high = (gaussian_filter(details[k] ** 2, _WINDOW / 2) - levels[k] ** 2 for k in (1, 2))
        lit = (details[2] > SIGNIFICANT * levels[2]) & (high > SIGNIFICANT * levels[2] ** 2)
        ratios += (high[lit] / np.maximum(low[lit], 1e-3 * high[lit])).tolist()
    rich = len(ratios) > _RICH * sum(np.count_nonzero(weight[every]) for _, weight in patches)
    return bool(rich and np.quantile(ratios, share) < _POINTLIKE * coarse / fine)


def star_width(exposure: Exposure) -> float:
    """The FWHM of a Gaussian like a plane's sharpest sources, from the ratio of two bands at their peaks."""
    from scipy.ndimage import maximum_filter

    patches = shapes_in(exposure)
    levels, ratios = noise_by_scale(patches), []
    for patch in patches if len(levels) >= 3 else ():
        _, fine, coarse, *_ = np.nan_to_num(bands(*patch))
        peaks = (coarse > SIGNIFICANT * levels[2]) & (coarse == maximum_filter(coarse, 5))
        ratios += (maximum_filter(fine, 3)[peaks] / coarse[peaks]).tolist()
    if not ratios:
        return float(_FWHMS[len(_FWHMS) // 3])
    offsets = np.ix_(*(np.arange(-32, 33) if n > 1 else np.zeros(1, int) for n in exposure.shape))
    stars = (0.5 ** (4 * sum(u * u for u in offsets) / width**2) for width in _FWHMS)
    known = [each[1].max() / each[2].max() for each in (bands(star, np.ones_like(star), 3) for star in stars)]
    return float(np.interp(np.quantile(ratios, 1 - _SHARPEST), known[::-1], _FWHMS[::-1]))
