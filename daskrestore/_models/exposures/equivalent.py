"""An equivalent image as the models of single images take it, and their scene as the cycles do."""

import math

import numpy as np

from ..._base.boxes import Box, Shape, centred, whole
from ..._base.masks import dilated
from ..._data.data_term import DataTerm
from ..._data.exposure import Exposure
from ..._estimate.background import with_background
from ..._io.source import Array, Excerpt
from ..._operators.blur import Blur, blurred_array
from ..._psf import PSF
from ..._solvers.loop import drive
from ..._tiles import gather
from ..sky.model import SkyChoices, SkyModel, solver_of
from ..sky.stars.profile import resolution
from ..sky.statistics import SkyStatistics
from .cycles import Coverage, EquivalentImage

NO_SKY = [[0.0]]
"""The mesh of an equivalent image's sky, which has been taken off already."""

_LIGHT = PSF.gaussian(3.0)  # smooths the light that weights follow
_GAP = 3.0  # resolutions; a narrower gap of bad pixels is filled by the model
_BRIGHT = 30.0  # times the noise; where the model is so bright, as in a saturated star, any gap is filled


def as_exposure(
    equivalent: EquivalentImage, unit: float, psf: PSF, within: tuple[Shape, Box] | None = None
) -> Exposure:
    """All of a plane, or what lies `within` one of a shape at a box.

    Its errors are standard deviations, which unlike weights fit single precision in any unit.
    """
    shape, box = within or (equivalent.image.shape, whole(equivalent.image.shape))
    sigma = unit / np.sqrt(np.where(equivalent.weight > 0, equivalent.weight, np.nan))
    pixels, errors = (Excerpt(shape, box, each) for each in (equivalent.image * unit, sigma))
    return with_background(Exposure(pixels, psf, errors, -2, automatic_background=True), NO_SKY)


def with_photon_noise(equivalent: EquivalentImage, unit: float, statistics: SkyStatistics) -> EquivalentImage:
    """Where fewer exposures cover than in the sample, light adds more noise than its statistics say."""
    image, weight = equivalent.image, equivalent.weight
    light = np.maximum(blurred_array(Blur(_LIGHT, image.shape), np.nan_to_num(image)), 0)
    light *= np.maximum(statistics.typical * unit**2 - weight, 0) * (statistics.photon / unit)
    return equivalent._replace(weight=weight / (1 + light))


def fitted_scene(model: SkyModel, data: DataTerm, choices: SkyChoices, unit: float) -> tuple[Array, Array]:
    """In this unit: the scene, as far as the exposure's own PSF sheds light on the data; and its image there."""
    fit, factor = model.build(data, choices), data.unit / unit
    solution = drive(fit.solver).solution()
    scene = gather(solution.stars.added_to(solution.light) * factor)
    seen = centred(tuple(n // 2 for n in scene.shape), data.A.shape_in, scene.shape)
    return scene[seen], gather(solver_of(fit).image_of(solution) * factor)


def is_bright(image: Array, unit: float, statistics: SkyStatistics) -> Array:
    return image > _BRIGHT * statistics.noise / unit


def uncovered(coverage: Array, bright: Array, psf: PSF) -> Array:
    """The pixels that nothing covers. The model fills bad ones, unless they make a gap that is wide and dark."""
    reach = math.ceil(_GAP * resolution(psf.array) / 2)
    wide = dilated(~dilated(coverage == Coverage.FITTED, reach), reach)
    return np.asarray((coverage == Coverage.NONE) | (wide & ~dilated(bright, 2 * reach)))
