"""The scalar diffraction model of a fluorescence microscope (Gibson and Lanni 1992). Lengths are in micrometres.

The intensity at a radius r is |integral of J0(k NA r rho) exp(i k path) rho over the pupil's radius rho|^2, where
k = 2 pi / wavelength and path = depth sqrt(n_specimen^2 - (NA rho)^2) - z sqrt(n_immersion^2 - (NA rho)^2).
It is integrated over each pixel's area, and sampled at each plane's depth z.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.boxes import Shape
from .._base.caching import cached_property
from .._base.errors import InputError
from .models import SIGMA_PER_FWHM, Stamp, check_size, disk

KINDS = ("widefield", "confocal", "lightsheet")

_AIRY = 0.61  # the radius of the first dark ring, in wavelength / NA
_SUBPIXEL, _RADIAL = 1 / 12, 1 / 60  # steps within a pixel and along a profile, in wavelength / NA
# The stamp's half-depth in axial FWHM, and its least radius in Airy radii. A widefield's haze has no end.
_DEPTHS = {"widefield": 12, "confocal": 4, "lightsheet": 12}
_RADII = {"widefield": 10, "confocal": 5, "lightsheet": 10}
_SHEET = 1.7  # a Gaussian light sheet is down to 3e-4 at so many thicknesses from its middle
_WIDEST = 128  # the default stamp's greatest radius, in pixels
_MOST_WORK = 2**26  # the most values of the Bessel function that one integral may take


@dataclass(frozen=True)
class Microscope:
    kind: str
    na: float
    emission: float
    excitation: float
    immersion: float
    specimen: float
    depth: float
    pinhole: float  # its diameter, in Airy units
    sheet: float  # its FWHM
    voxel: tuple[float, ...]  # (z, y, x), or (y, x) for the focal plane
    shape: Shape | None  # the stamp's
    frame: Shape | None  # the image's, beyond which a stamp has no use

    def stamp(self) -> Stamp:
        from scipy.signal import fftconvolve

        shape = self.shape or self._default_shape()
        check_size(shape)
        planes = shape[0] if len(shape) == 3 else 1
        defocus: Stamp = (np.arange(planes, dtype=np.float64) - planes // 2) * self.voxel[0]
        step = _SUBPIXEL * min(self.emission, self.excitation) / self.na
        splits = [math.ceil(size / step) | 1 for size in self.voxel[-2:]]
        check_size([n * k for n, k in zip(shape[-2:], splits, strict=True)])
        y, x = (
            (np.arange(n * k) - n * k // 2) * size / k
            for n, k, size in zip(shape[-2:], splits, self.voxel[-2:], strict=True)
        )
        r = np.hypot(y[:, None], x)
        radii, profiles = self._profiles(self.emission, r.max(), defocus)
        if self.kind == "confocal":  # what is excited, times the share of its light that passes the pinhole
            hole = disk(max(self.pinhole * _AIRY * self.emission / self.na / step, 0.1))
            line = step * np.arange(-(reach := math.ceil(r.max() / step) + len(hole) // 2 + 1), reach + 1)
            strip = np.hypot(step * (np.arange(len(hole))[:, None] - len(hole) // 2), line)
            check_size(strip.shape)
            wide, emitted = self._profiles(self.emission, strip.max(), defocus)
            passed = [fftconvolve(np.interp(strip, wide, each), hole, "valid")[0] for each in emitted]
            offsets = line[len(hole) // 2 :][: len(passed[0])]
            radii, profiles = self._profiles(self.excitation, r.max(), defocus)
            profiles *= [np.interp(radii, offsets, np.maximum(each, 0)) for each in passed]
        elif self.kind == "lightsheet":
            profiles *= np.exp(-0.5 * (defocus[:, None] / (SIGMA_PER_FWHM * self.sheet)) ** 2)
        blocks = (shape[-2], splits[0], shape[-1], splits[1])
        stamp = np.array([np.interp(r, radii, each).reshape(blocks).sum((1, 3)) for each in profiles])
        return stamp.reshape(shape) / stamp.sum()

    @property
    def _axial_fwhm(self) -> float:
        return 0.88 * self.emission / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def _default_shape(self) -> Shape:
        frame = self.frame or (math.inf,) * len(self.voxel)
        radius, planes = _RADII[self.kind] * _AIRY * self.emission / self.na, []
        if len(self.voxel) == 3:
            depth = min(_DEPTHS[self.kind] * self._axial_fwhm, (frame[0] - 1) * self.voxel[0])
            if self.kind == "lightsheet":
                depth = min(depth, _SHEET * self.sheet)
            if self.kind != "confocal":  # the cone of light, whose steepest rays are faint
                radius = max(radius, depth * min(math.tan(math.asin(self.na / self.immersion)), 1.2))
            planes = [round(depth / self.voxel[0])]
        sides = [
            min(math.ceil(radius / size), _WIDEST, n - 1)
            for size, n in zip(self.voxel[-2:], frame[-2:], strict=True)
        ]
        return tuple(2 * int(n) + 1 for n in (*planes, *sides))

    @cached_property
    def _focus(self) -> float:
        """Where the objective shows the source brightest. A mismatch of indices moves that off its depth."""
        if not self.depth or self.specimen == self.immersion:
            return self.depth
        paraxial = self.depth * self.immersion / self.specimen
        reach = abs(paraxial - self.depth) * 4 + 2 * self._axial_fwhm
        z = paraxial + np.linspace(-reach, reach, min(4001, math.ceil(100 * reach / self._axial_fwhm)))
        return float(z[self._intensity(self.emission, np.zeros(1), z).argmax()])

    def _profiles(self, wavelength: float, radius: float, defocus: Stamp) -> tuple[Stamp, Stamp]:
        """Radii out to `radius`, and the intensity at them in each plane."""
        radii = np.linspace(0, radius, 2 + math.ceil(radius * self.na / (_RADIAL * wavelength)))
        return radii, self._intensity(wavelength, radii, self._focus + defocus)

    def _intensity(self, wavelength: float, radii: Stamp, z: Stamp) -> Stamp:
        from scipy.special import j0, roots_legendre

        k = 2 * math.pi / wavelength
        # Gauss-Legendre quadrature over the ray's angle, with a node for each radian that the phase can turn.
        nodes = 64 + math.ceil(k * self.na * (radii.max() + np.abs(z).max() + self.depth) / 2)
        if nodes * max(len(radii), len(z), nodes) > _MOST_WORK:
            raise InputError(
                f"The PSF would reach {max(radii.max(), np.abs(z).max()) / wavelength:.0f} wavelengths from its "
                "source. Check that voxel_size and depth are in micrometres, or give a smaller shape."
            )
        roots, weights = roots_legendre(nodes)
        angle = (roots + 1) / 2 * math.asin(self.na / self.immersion)
        sine, cosine = self.immersion * np.sin(angle), self.immersion * np.cos(angle)
        # Beyond the critical angle the root is imaginary, and the wave dies away in the specimen.
        path = self.depth * np.emath.sqrt(self.specimen**2 - sine**2) - z[:, None] * cosine
        pupil = np.exp(1j * k * path) * weights * sine * cosine
        bessel = j0(k * np.outer(sine, radii))
        return np.asarray((pupil.real @ bessel) ** 2 + (pupil.imag @ bessel) ** 2)
