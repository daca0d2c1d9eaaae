"""A correction that all of a plane's stars share: a stretch, a change to the core, wings, and their spokes.

Each part is the robust mean of what the bright stars show, and is made only as far as it stands out from their
scatter. So a PSF that is right stays as it is.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...._data.exposure import Exposure
from ...._estimate.choices import Choices
from ...._psf import PSF, mean_stamp, with_stamps
from ...._psf.peaks import on_locus
from ...._psf.stack import MIN_STARS
from ...._tiles import Array
from ..stars.profile import core_radius, resolution
from ..statistics import SkyStatistics
from .bright_stars import Candidate, StarFit, candidates, centred_stamp, fit_star
from .rings import polar
from .robust import significant_mean
from .spokes import Spokes
from .wings import WIDEST, Wings

MOST_STRETCH = 0.2  # of the log size; sources that differ more from the PSF may well not be stars
_MEASURED = 0.04  # the largest error of a star's size with which it counts
_RIVALS = 0.2  # stars must outnumber the other sources that are up to so much larger, as galaxies do not
_CLEAN = 0.3  # the share of the stars that is taken to be free of hidden neighbours
_TELLING = 100.0  # the signal-to-noise ratio from which a star shows a misfit of a few percent
_ODD, _LEAST_ODD = 2.5, 0.04  # times a clean star's misfit, and at the least, for a source to be left out
_PLAIN = 5.0  # standard errors
# The error of a stretch, and of a core's pixel over the peak, that neighbours leave at best.
_SYSTEMATIC = 0.002
# Stars, to widen the PSF, change its core or doubt it: a few galaxies may pass for stars, but none is sharper.
_MANY = 6


@dataclass(frozen=True)
class PsfCorrection(Choices):
    stretch: list[float] = field(default_factory=list)  # the log size, and the two components of shear
    core: list[list[float]] = field(default_factory=list)  # added around the centre, as shares of the flux
    wings: Wings = field(default_factory=Wings)
    spokes: Spokes = field(default_factory=Spokes)
    error: float = 0.0  # the share of a bright star's image that the corrected PSF still misses
    stars: int = 0  # that it was measured from
    size: float = 0.0  # the log size of those over the stated PSF's, even if that was too much to correct

    @classmethod
    def of(cls, exposure: Exposure, statistics: SkyStatistics) -> "PsfCorrection":
        assert exposure.psf is not None
        psf, stamp = exposure.psf, mean_stamp(exposure.psf)
        core, correction = core_radius(stamp), cls()
        if 2 * core > WIDEST:
            return correction

        def fitted(found: list[tuple[Candidate, Array]]) -> list[StarFit]:
            corrected = correction.applied_to(psf)
            fits = (
                fit_star(
                    each, centred_stamp(corrected, each.place, exposure.shape, 2 * core + 2), core, offset
                )
                for each, offset in found
            )
            return [fit for fit in fits if fit]

        def again(stars: list[StarFit]) -> list[StarFit]:
            return fitted([(star.candidate, star.offset) for star in stars])

        peaks = candidates(exposure, statistics, resolution(stamp), WIDEST * 5 // 4)
        fits = fitted([(each, np.zeros(2)) for each in peaks])
        stars = _stars_among(fits) or list(filter(_is_plainly_sharper, fits))
        if not stars:
            return correction
        if abs(size := float(np.median([star.stretch[0] for star in stars]))) > MOST_STRETCH:
            return cls(stars=len(stars), size=size)
        outer = cls._stretched, cls._stretched, cls._winged, cls._spoked
        for part in (*outer, cls._stretched, cls._cored, cls._cored):
            if stars and (changed := part(correction, stars, psf, exposure)) != correction:
                correction = changed
                stars = again(stars)
        misfits = [star.misfit for star in stars if star.energy > _TELLING**2]
        error = np.quantile(misfits, _CLEAN) if len(misfits) >= (1 if statistics.points else _MANY) else 0
        return replace(correction, error=float(error), stars=len(stars), size=size)

    def applied_to(self, psf: PSF) -> PSF:
        """Each stamp keeps its sum."""
        if not (self.stretch or self.core or self.wings.radius):
            return psf
        reach = max(self.wings.radius, len(self.core) // 2)
        before = np.maximum(reach - np.array(psf.center), 0)
        after = np.maximum(reach + 1 + np.array(psf.center) - psf.shape, 0)
        y, x = center = before + psf.center
        stamps = []
        for given in psf.array.reshape(-1, *psf.shape):
            stamp = np.pad(self._warped(given / given.sum(), psf.center), np.c_[before, after])
            stamp = self.spokes.added_to(self.wings.added_to(stamp, (y, x)), (y, x))
            if half := len(self.core) // 2:
                stamp[y - half : y + half + 1, x - half : x + half + 1] += self.core
            stamps.append(stamp * (given.sum() / stamp.sum()))
        return with_stamps(psf, np.array(stamps), tuple(center.tolist()))

    def _warped(self, stamp: Array, center: tuple[int, ...]) -> Array:
        from scipy.linalg import expm
        from scipy.ndimage import affine_transform

        if not self.stretch:
            return stamp
        size, plus, cross = self.stretch
        inverse = expm(-np.array([[size + plus, cross], [cross, size - plus]]))
        warped = affine_transform(stamp, inverse, center - inverse @ center, order=5, mode="nearest")
        return np.asarray(warped / warped.sum())

    def _stretched(self, stars: list[StarFit], psf: PSF, exposure: Exposure) -> "PsfCorrection":
        so_far = np.array(self.stretch or [0.0] * 3)
        stretches, errors = np.array([(star.stretch + so_far, star.errors) for star in stars]).transpose(
            1, 0, 2
        )
        if len(stars) < MIN_STARS:
            return replace(self, stretch=np.average(stretches, 0, errors**-2).tolist())
        stretch = significant_mean(stretches, errors**2, _SYSTEMATIC)
        return replace(self, stretch=stretch.tolist() if stretch.any() else [])

    def _winged(self, stars: list[StarFit], psf: PSF, exposure: Exposure) -> "PsfCorrection":
        if len(stars) < MIN_STARS:
            return self
        return replace(self, wings=Wings.of(stars, self.applied_to(psf), exposure.shape))

    def _spoked(self, stars: list[StarFit], psf: PSF, exposure: Exposure) -> "PsfCorrection":
        if len(stars) < _MANY:
            return self
        return replace(self, spokes=Spokes.of(stars, self.applied_to(psf), exposure.shape, self.wings.radius))

    def _cored(self, stars: list[StarFit], psf: PSF, exposure: Exposure) -> "PsfCorrection":
        from scipy.ndimage import shift

        if len(stars) < _MANY:
            return self
        residuals = np.array(
            [shift(star.residual / star.flux, -star.offset, mode="nearest") for star in stars]
        )
        with np.errstate(divide="ignore"):
            variances = np.array([1 / (star.weight * star.flux**2) for star in stars])
        peak = (stamp := mean_stamp(psf)).max() / stamp.sum()
        core, half = significant_mean(residuals, variances, _SYSTEMATIC * peak, 3), stars[0].core
        core *= np.clip((half - polar(core.shape, half)[0]) / 2, 0, 1)
        return replace(self, core=(core + np.array(self.core or 0)).tolist()) if core.any() else self


def _is_plainly_sharper(fit: StarFit) -> bool:
    """Nothing but a star has the PSF's shape on a smaller scale, so one is enough."""
    is_clean = fit.energy > _TELLING**2 and fit.oddity <= _LEAST_ODD
    return is_clean and -fit.stretch[0] > _PLAIN * math.hypot(fit.errors[0], _SYSTEMATIC)


def _stars_among(fits: list[StarFit]) -> list[StarFit]:
    """The sharpest group of one size and shear, if there is a clear one."""
    fits = [fit for fit in fits if fit.errors[0] < _MEASURED and fit.stretch[0] > -0.9]
    usual = np.quantile([fit.oddity for fit in fits if fit.energy > _TELLING**2] or [0], _CLEAN)
    fits = [fit for fit in fits if fit.oddity <= max(_ODD * usual, _LEAST_ODD)]
    if len(fits) < MIN_STARS:
        return []
    stretches = np.array([fit.stretch for fit in fits])
    members = on_locus(stretches)
    size = np.median(stretches[members, 0])
    rivals = ~members & (abs(stretches[:, 0] - size) < _RIVALS)
    is_clear = members.sum() >= max(_MANY if size > _MEASURED else MIN_STARS, rivals.sum())
    return [fit for fit, member in zip(fits, members, strict=True) if member and is_clear]
