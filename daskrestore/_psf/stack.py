"""Combine registered stars into one PSF, free of their neighbours and of most of their noise."""

from typing import Any

import numpy as np
from scipy import ndimage

from .models import Stamp
from .robust import robust_sigma

MIN_STARS = 3

_MISMATCH = 0.1  # a star may differ from the others by this share, through aliasing and a varying PSF
_SPIKE = 5  # a pixel this many times above the radial profile is a neighbour, not a diffraction spike
_VARYING_RADIUS = 3.5  # beyond so many FWHM, only the size and shear of the PSF vary over the field
_HIGHEST_SNR = 100.0  # beyond this signal-to-noise ratio at the peak, a star weighs no more


def stack(stamps: list[Stamp], fwhm: float, reach: int, terms: Stamp) -> tuple[Stamp | None, int]:
    """The PSF out to `reach`, as an image for each term, and the number of stars in it; or None if too few agree.

    NaN marks a bad pixel. The stamps extend well beyond `reach`, into the sky. Each star has a row of `terms`,
    the polynomials at its place, of which the first is 1.
    """
    stars = np.array(stamps)
    radius = stars.shape[1] // 2
    r = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1])
    flux = np.nansum(stars * np.exp(-0.5 * (2 * r / fwhm) ** 2), axis=(1, 2))
    stars, terms = stars[flux > 0] / flux[flux > 0, None, None], terms[flux > 0]
    if len(stars) < MIN_STARS:
        return None, len(stars)
    for star in stars:
        star[_neighbourhoods(star, r, fwhm)] = np.nan
        if np.isfinite(outskirts := star[r > 3 * fwhm]).any():
            star -= np.nanmedian(outskirts)
    model = np.ma.median(np.ma.masked_invalid(stars), axis=0).filled(0)
    residuals = np.nan_to_num(stars - model)
    noise = np.array([robust_sigma(star - model) for star in stars])[:, None, None]

    # A close companion, a halo or a flat top shows as a misfit in the core beyond what noise explains.
    core = r <= 1.5 * fwhm
    excess = (residuals[:, core] ** 2).sum(1) - 2 * core.sum() * noise.ravel() ** 2
    misfit = np.sqrt(np.maximum(excess, 0) / (model[core] ** 2).sum())
    alike = misfit <= np.clip(2.5 * np.median(misfit), 0.02, 2 * _MISMATCH)
    if alike.sum() < MIN_STARS:
        return None, int(alike.sum())
    stars, residuals, noise, terms = stars[alike], residuals[alike], noise[alike], terms[alike]

    intruding = np.abs(residuals) > 4 * noise + _MISMATCH * ndimage.maximum_filter(model, 3) * (2 + r / fwhm)
    grow = 2 * round(0.7 * fwhm) + 1
    usable = np.isfinite(stars) & ~(ndimage.maximum_filter(intruding, (1, grow, grow)) & (r > fwhm))
    weights = usable / (noise**2 + (model.max() / _HIGHEST_SNR) ** 2 * np.maximum(model / model.max(), 1e-4))
    total = weights.sum(0)
    covered = total > 0
    weights /= np.where(covered, total, 1)
    mean = (weights * np.nan_to_num(stars)).sum(0)
    variance = np.where(covered, ((weights * noise) ** 2).sum(0), np.inf)
    basis = _variation(np.nan_to_num(stars - mean), weights, terms, r / fwhm)
    sky = covered & (r >= np.quantile(r[covered], 0.6))
    mean -= np.median(mean[sky])
    inner = (slice(radius - reach, radius + reach + 1),) * 2
    basis = basis[:, *inner]
    basis[0] += _denoise_wings(mean[inner], variance[inner], r[inner] / fwhm)
    return basis, len(stars)


def _variation(residuals: Stamp, weights: Stamp, terms: Stamp, r: Stamp) -> Stamp:
    """For each term, the image that fits the stars' departures from their mean, where it is above the noise."""
    basis = np.zeros((terms.shape[1], *r.shape))
    if len(basis) == 1:
        return basis
    near = r < _VARYING_RADIUS
    w, values = weights[:, near].T, residuals[:, near].T
    inverse = np.linalg.pinv(np.einsum("ps,si,sj->pij", w, terms, terms, optimize=True), 1e-4, hermitian=True)
    gains = inverse @ (terms.T * w[:, None])  # from the stars' values to the coefficients, at each pixel
    fitted = np.einsum("pis,ps->pi", gains, values)
    # The scatter that is left includes how stars differ for other reasons than their place.
    left = (values - fitted @ terms.T) ** 2 * len(terms) / max(len(terms) - len(basis), 1)
    noise = np.zeros(basis.shape)
    basis[:, near], noise[:, near] = fitted.T, np.einsum("pis,ps->ip", gains**2, left)
    power, noise = ndimage.uniform_filter(basis**2, (1, 3, 3)), 3 * ndimage.uniform_filter(noise, (1, 3, 3))
    basis *= 1 - np.divide(noise, power, out=np.ones_like(power), where=power > np.abs(noise))
    # The constant term cancels the others' mean over the stars, so that the mean PSF stays as it is.
    basis[0] = -np.tensordot(weights[:, r == 0].ravel() @ terms[:, 1:], basis[1:], 1)
    return basis * np.clip(_VARYING_RADIUS - r, 0, 1)


def _neighbourhoods(star: Stamp, r: Stamp, fwhm: float) -> Any:
    """The pixels that belong to other sources: peaks too high to be the star's own rings or spikes."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(star), fwhm / 3)
    height = max(0.05 * smooth[r == 0].item(), 5 * robust_sigma(smooth))
    others = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > height) & (r > 2 * fwhm)
    return others.any() & (ndimage.distance_transform_edt(~others) < np.minimum(r, 3 * fwhm))


def _denoise_wings(mean: Stamp, variance: Stamp, r: Stamp) -> Stamp:
    """In the wings, keep the radial profile and what departs from it by more than noise. `r` is in FWHM."""
    rings = np.rint(np.log(np.maximum(r, 1)) / 0.15).astype(np.intp)
    known = np.isfinite(variance)
    labels, sizes = np.unique(rings[known], return_counts=True)
    radii, level, scatter = (ndimage.mean(v[known], rings[known], labels) for v in (r, mean, variance))
    error = np.sqrt(scatter / sizes)
    for k in range(1, len(level)):
        if level[k] < 3 * error[k] or level[k] <= 0:  # below the noise, extrapolate the wing as r^-5
            level[k] = level[k - 1] * (radii[k - 1] / radii[k]) ** 5
    profile = np.exp(np.interp(r, radii, np.log(level))) / np.maximum(r / radii[-1], 1) ** 5
    power = ndimage.uniform_filter((mean - profile) ** 2, 5)
    noise = 3 * ndimage.maximum_filter(variance, 5)
    keep = 1 - np.divide(noise, power, out=np.ones_like(power), where=power > noise)
    wings = np.minimum(profile + keep * (mean - profile), _SPIKE * profile)
    return np.maximum(np.where(known & (r < 1.1), mean, wings), 0)
