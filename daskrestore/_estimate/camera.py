"""A camera's gain, read noise and offset, from how the noise of a sample grows with its light.

This is the photon transfer curve, measured within one blurred image. It needs no dark region, which a hazy stack
lacks; and it needs no tiles, so any part of the plane can then be solved by itself.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.errors import warn
from .._data.exposure import Exposure
from .._tiles import Array
from .choices import Choices
from .noise import Patches
from .photon_noise import BIN_EDGES, light_and_squares, transfer_curve

_SAMPLE, _SIDE = 1 << 19, 180  # voxels in all, and along the side of a square as large as a patch
_OVERLAP = 2.0  # by so much the differences' shared voxels raise a variance's own, along each axis
_RARE, _HOT = 0.998, 3.0  # a hot pixel tops its neighbours by so many times this quantile of such leads
_FEWEST_PLANES = 8  # in which a hot pixel can be told from a small source
_SURE = 3.0  # standard errors, by which a slope must stand clear of zero
_MOST_PHOTONS = 1e6  # in the brightest voxel: a stack with no noise is taken to have so many
_LEAST_KEPT = 1e-3  # of a dark voxel's variance: the least at the mean light
_ROUNDING = 1e-7  # of the brightest light, in single precision
_BRIGHT = 0.9999  # the quantile that stands for the brightest voxel


@dataclass(frozen=True)
class Camera(Choices):
    """In the image's units. A voxel's variance is dark + photon * light, where light lies above the pedestal."""

    pedestal: float  # an offset that the user has not stated
    dark: float
    photon: float  # one over the gain
    mean: float  # of the light
    contrast: float  # the brightest light, over its noise
    counts: bool  # whether photon noise was found or stated
    is_noisy: bool  # false for a drawing, whose edges are not to be taken for noise
    excess: float = 0.0  # the part of `dark` that was not measured, but keeps a dark voxel's weight finite

    @property
    def sigma(self) -> float:
        """The noise at the mean light."""
        return math.sqrt(self.dark - self.excess + self.photon * self.mean)

    @property
    def chosen(self) -> dict[str, float | None]:
        return {
            "sigma": self.sigma,
            "gain": 1 / self.photon if self.counts else None,
            "pedestal": self.pedestal,
            "dark_sigma": math.sqrt(self.dark),
            "photon_variance": self.photon,
        }

    @classmethod
    def of(cls, exposure: Exposure) -> "Camera":
        patches = _without_hot_pixels(exposure.patches(_SAMPLE, _SIDE))
        light, squares = light_and_squares(patches)
        if not light.any():
            return cls(0.0, 1.0, 0.0, 0.0, 0.0, False, False)
        level, variance, slope, error = transfer_curve(light, squares, _OVERLAP ** patches[0][0].ndim)
        darkest, brightest = np.quantile(light, [BIN_EDGES[0], _BRIGHT]).tolist()

        # The level at which the variance would vanish is the offset, less the read noise's worth of photons.
        pedestal, least_slope = 0.0, slope - _SURE * error
        if least_slope > 0 and not exposure.has_zero_point:
            pedestal = max(min(level - variance / least_slope, darkest), 0.0)
        peak = max(brightest - pedestal, float(np.abs(light - pedestal).mean())) or pedestal

        gain = exposure.gain
        photon = 1 / gain if gain else slope * (least_slope > 0)
        if exposure.states_noise and not gain:
            weights = np.concatenate([weight[weight > 0] for _, weight in patches])
            photon, variance = 0.0, 1 / float(np.median(weights))
        counts, measured = photon > 0, variance - photon * (level - pedestal)
        photon = max(photon, peak / _MOST_PHOTONS)
        dark = max(measured, photon**2 * max(exposure.read_noise**2, 1))
        mean = float(np.maximum(light - pedestal, 0).mean())
        contrast = peak / math.sqrt(dark + photon * peak)
        is_noisy = exposure.states_noise or _is_noisy(light, squares)
        excess = dark - max(measured, _LEAST_KEPT * dark - photon * mean)
        return cls(pedestal, dark, photon, mean, contrast, counts, is_noisy, excess)


def _without_hot_pixels(patches: Patches) -> Patches:
    """A hot pixel is the same in every plane, so it would pass for bright light that has no noise."""
    spikes = [_spikes(np.where(weight > 0, b, -np.inf)) for b, weight in patches]
    deep = (each for each in spikes if each.ndim == 3 and len(each) >= _FEWEST_PLANES)
    if count := sum(int((each.mean(0) > 0.5).sum()) for each in deep):
        warn(
            f"In a sample of the stack, {count} of the camera's pixels stand far above their neighbours in most "
            "planes. Hot pixels come out as bright streaks: give a mask of them, which may be one plane."
        )
    return [(b, weight * ~spike) for (b, weight), spike in zip(patches, spikes, strict=True)]


def _spikes(b: Array) -> Array:
    """The voxels that stand far above their neighbours in their own plane. Bad ones are -inf."""
    from scipy.ndimage import maximum_filter

    ring = np.ones([1] * (b.ndim - 2) + [3] * min(b.ndim, 2), bool)
    ring.flat[ring.size // 2] = False
    around = maximum_filter(b, footprint=ring, mode="mirror")
    known = np.isfinite(b) & np.isfinite(around)
    lead = np.subtract(b, around, out=np.zeros_like(b), where=known)
    usual = np.quantile(lead, _RARE)
    return np.asarray((lead > _HOT * usual) & (usual > 0))


def _is_noisy(light: Array, squares: Array) -> bool:
    """Whether most voxels differ from their neighbours, or most bright ones, as with a photon counter."""
    known = np.isfinite(squares)
    rough = squares > (_ROUNDING * np.abs(light).max()) ** 2
    return any(2 * rough[part].sum() > part.sum() for part in (known, known & (light > light.mean())))
