"""How well the default restores simulated skies, beside no prior and scikit-image's Richardson-Lucy.

All results are compared with the truth at a FWHM of 2 pixels. "Faint" is the fall in dB of the error of
asinh(image / noise), in which every magnitude counts alike; "bright" is the fall of the plain error.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage.restoration import richardson_lucy

import daskrestore as dr
from benchmarks.common import Figure

SIDE, TARGET, NOISE, SKY = 384, 2.0, 5.0, 50.0
SIGMA = (NOISE**2 + SKY) ** 0.5
FIELDS = [(4.5, 1), (4.5, 0.1), (4.5, 10), (2, 1), (3, 1), (7, 1), (10, 1)]  # FWHM and brightness
INNER = np.s_[16:-16, 16:-16]  # scikit-image takes the scene to be dark beyond the frame


def restorations(image: np.ndarray, psf: np.ndarray) -> dict[str, np.ndarray]:
    """Each without the sky. Only the default has to find that."""
    target = dr.Blur(dr.PSF.gaussian(TARGET), image.shape, "reflect")
    padded = np.pad(np.maximum(image, 0), 32, "reflect")
    return {
        "default": dr.deconvolve(image, psf, target_fwhm=TARGET).image - SKY,
        "no prior": dr.deconvolve(image, psf, prior="none", background=SKY, target_fwhm=TARGET).image,
        "scikit-image": target @ richardson_lucy(padded, psf, 30, clip=False)[32:-32, 32:-32] - SKY,
    }


def gains(restored: np.ndarray, image: np.ndarray, truth: np.ndarray) -> list[float]:
    def error(x: np.ndarray, stretch: np.ufunc) -> float:
        return float(np.linalg.norm((stretch(x / SIGMA) - stretch(truth / SIGMA))[INNER]))

    return [20 * np.log10(error(image - SKY, f) / error(restored, f)) for f in (np.arcsinh, np.positive)]


def measure() -> Iterator[Figure]:
    for fwhm, brightness in FIELDS:
        field = dr.simulate(
            shape=SIDE, seed=7, fwhm=fwhm, brightness=brightness, sky=SKY, subpixel=True, target_fwhm=TARGET
        ).compute()
        image, truth = field.image.values, field.truth.values
        scores = {name: gains(x, image, truth) for name, x in restorations(image, field.psf.values).items()}
        detail = "; ".join(f"{name} {faint:.1f} and {bright:.1f}" for name, (faint, bright) in scores.items())
        yield Figure(
            f"FWHM {fwhm}, brightness {brightness}: faint", scores["default"][0], "dB", detail=detail
        )

    field = dr.simulate(shape=1024, seed=7, fwhm=4.5, brightness=0, sky=SKY).compute()
    restored = dr.deconvolve(field.image.values, field.psf, target_fwhm=TARGET).image - SKY
    faintest = SIGMA * dr.PSF.gaussian(TARGET).array.max() / np.linalg.norm(field.psf)
    peaks = np.count_nonzero((restored > faintest) & (restored == ndimage.maximum_filter(restored, 3)))
    yield Figure(
        "False peaks as high as a star of S/N 1", peaks * 1e6 / restored.size, "a megapixel", most=20
    )
