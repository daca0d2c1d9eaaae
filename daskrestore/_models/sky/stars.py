"""What a sample shows of a sky's stars: whether they are nearly all of its light, and how wide they are."""

import numpy as np

from ..._data.exposure import Exposure
from ..._estimate.noise import Patches, bands, noise_by_scale
from ..._estimate.scene import SIGNIFICANT, shapes_in
from ..._operators.forward_model import effective_width
from ..._tiles import Array

# A rich field of stars.
_WINDOW = 8  # pixels; the standard deviation of a window that holds a source's details
_POINTLIKE = 1.4  # the third band's power over the second's, relative to the PSF's: 2 to 4 in a galaxy
_NEARLY_ALL = 0.9  # the share of the sources' area that must be pointlike
_RICH = 0.04  # the share of the sample that the sources must cover
_RESOLVING = 12  # pixels; under a PSF of greater effective width the bands cannot tell galaxies from stars

_FWHMS = np.geomspace(1, 12, 16)  # pixels; the widths that stars are compared with
_SHARPEST = 0.2  # the part of the peaks that are taken for stars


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
        lit = (details[2] > SIGNIFICANT * levels[2]) & (high > SIGNIFICANT * levels[2] ** 2)
        ratios += (high[lit] / np.maximum(low[lit], 1e-3 * high[lit])).tolist()
    rich = len(ratios) > _RICH * sum(np.count_nonzero(weight[every]) for _, weight in patches)
    return bool(rich and np.quantile(ratios, _NEARLY_ALL) < _POINTLIKE * coarse / fine)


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
