"""What kind of scene an image shows, judged from a small sample. The automatic model follows from it.

A sky is made of peaks, so the starlet's details are large and positive at sources, and only weakly negative
around them. An edge gives as much of one sign as of the other.
"""

from typing import Literal

import numpy as np

from .._base.boxes import Shape, grow, overlap, split, whole
from .._io.source import Index
from .._operators.forward_model import effective_width
from .._tiles import Array, even_tile
from .noise import Patches
from .noise_model import Observation
from .sky_noise import bands, lone_count, noise_by_band

Scene = Literal["sky", "edges", "stack", "noiseless"]

_SAMPLE, _SIDE = 1 << 18, 256  # pixels in all, and along the side of a patch
_BLOCK = 128**2  # pixels that share a vote, so that one saturated star does not decide
_RING = 12  # pixels from a source, to which the third band is negative
_SIGNIFICANT = 6.0  # standard deviations, which noise does not reach in a sample
_PEAKED = 0.8  # the sum of the details' cubes over that of their magnitudes: 0.97 for stars, and 0 for edges
_PEAKED_SIGNAL = 0.5  # the same along one axis, where a peak's troughs are deeper and leave it 0.7
_LEAST_NOISE = 1e-6  # of the largest detail; with less, the noise is only rounding
_NO_BLUR = 1.0  # a PSF's effective width; under any wider one, single pixels are photons and not detail
_WIDEST_PSF = 32  # pixels; it would hide the atoms of every width, and the sky too in a frame of
_FEWEST_WIDTHS = 8  # so few of its widths

# A rich field of stars.
_WINDOW = 8  # pixels; the standard deviation of a window that holds a source's details
_POINTLIKE = 1.4  # the third band's power over the second's, relative to the PSF's: 2 to 4 in a galaxy
_NEARLY_ALL = 0.9  # of the sources' area must be so pointlike,
_RICH = 0.04  # and that area so much of the sample
_RESOLVING = 12  # pixels; under a PSF of greater effective width the bands cannot tell galaxies from stars

_FWHMS = np.geomspace(1, 12, 16)  # pixels; the widths that stars are compared with
_SHARPEST = 0.2  # the part of the peaks that are taken for stars


def is_signal(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) < 2


def is_stack(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) == 3


def classify(noise: Observation, stamp: Array | None = None, index: Index | None = None) -> Scene:
    """The kind of one plane or of the whole image, given its PSF if it is blurred."""
    shape = noise.plane_shape
    if is_stack(shape):
        return "stack"
    width = 0.0 if stamp is None else effective_width(stamp)
    if width > max(_WIDEST_PSF, max(shape) / _FEWEST_WIDTHS):
        return "edges"
    if noise.values.get("background") == "auto":  # it is too smooth to matter here, and slow to find
        noise = noise.without("background")
    votes, noisy = [], False
    for each in [index] if index else noise.some_planes:
        patches = _less_median([patch for _, patch in noise.sample(each, _SAMPLE, _SIDE)])
        levels = noise_by_band(patches)
        details = [np.nan_to_num(bands(*patch)[:-1]) for patch in patches]
        rounding = _LEAST_NOISE * max(np.abs(each).max() for each in details)
        noisy = noisy or levels[0] > rounding or (width > _NO_BLUR and lone_count(patches) > rounding)
        votes += [vote for each in details for vote in _peakedness(each, levels)]
    if not (noisy or noise.is_stated):
        return "noiseless"
    peaked = _PEAKED_SIGNAL if is_signal(shape) else _PEAKED
    return "edges" if votes and np.median(votes) < peaked else "sky"


def _less_median(patches: Patches) -> Patches:
    """With even weights, since the shapes are judged and not their significance."""
    return [(b - (np.median(b[w > 0]) if w.any() else 0), 1.0 * (w > 0)) for b, w in patches]


def _peakedness(details: Array, levels: list[float]) -> list[float]:
    """Of each block that holds more than noise, and more than the dark ring of a source just outside it.

    The finest band is left out, as blur leaves little in it.
    """
    votes, shape = [], details.shape[1:]
    judged, rings = details[1:3] if len(details) > 1 else details, [_RING] * len(shape)
    for block in split(whole(shape), even_tile(shape, _BLOCK)):
        d, near = judged[:, *block], overlap(grow(block, rings, rings), whole(shape)) or block
        peaks = (np.abs(band[block]).max() for band in details)
        significant = any(peak > _SIGNIFICANT * level for peak, level in zip(peaks, levels, strict=False))
        if significant and np.abs(d).max() == np.abs(judged[:, *near]).max():
            beyond = np.sign(d) * np.maximum(np.abs(d) - _SIGNIFICANT / 2 * min(levels), 0)
            votes += [float((beyond**3).sum() / size)] if (size := (np.abs(beyond) ** 3).sum()) else []
    return votes


def is_of_points(patches: Patches, levels: list[float], stamp: Array) -> bool:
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
        lit = (details[2] > _SIGNIFICANT * levels[2]) & (high > _SIGNIFICANT * levels[2] ** 2)
        ratios += (high[lit] / np.maximum(low[lit], 1e-3 * high[lit])).tolist()
    rich = len(ratios) > _RICH * sum(np.count_nonzero(weight[every]) for _, weight in patches)
    return bool(rich and np.quantile(ratios, _NEARLY_ALL) < _POINTLIKE * coarse / fine)


def star_width(noise: Observation, index: Index) -> float:
    """The FWHM of a Gaussian like a plane's sharpest sources, from the ratio of two bands at their peaks."""
    from scipy.ndimage import maximum_filter

    patches = _less_median([patch for _, patch in noise.sample(index, _SAMPLE, _SIDE)])
    levels, ratios = noise_by_band(patches), []
    for patch in patches if len(levels) >= 3 else ():
        _, fine, coarse, *_ = np.nan_to_num(bands(*patch))
        peaks = (coarse > _SIGNIFICANT * levels[2]) & (coarse == maximum_filter(coarse, 5))
        ratios += (maximum_filter(fine, 3)[peaks] / coarse[peaks]).tolist()
    if not ratios:
        return float(_FWHMS[len(_FWHMS) // 3])
    offsets = np.ix_(*(np.arange(-32, 33) if n > 1 else np.zeros(1, int) for n in noise.plane_shape))
    stars = (0.5 ** (4 * sum(u * u for u in offsets) / width**2) for width in _FWHMS)
    known = [each[1].max() / each[2].max() for each in (bands(star, np.ones_like(star), 3) for star in stars)]
    return float(np.interp(np.quantile(ratios, 1 - _SHARPEST), known[::-1], _FWHMS[::-1]))
