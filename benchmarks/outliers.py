"""Cosmic rays found, and stars harmed, beside astroscrappy (L.A.Cosmic) with its defaults.

Both are told the sky and the noise. The simulated field is crowded, so that many hits lie on sources. The real hits
are those that DECam's pipeline has flagged in two of four exposures.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astroscrappy import detect_cosmics
from scipy import ndimage
from scipy.signal import fftconvolve

import daskrestore as dr
from benchmarks.common import Figure, seconds
from daskrestore._estimate.outliers import outliers
from daskrestore._tiles import Field, Layout, ThreadExecutor, gather, load

DECAM = Path(__file__).resolve().parents[2] / "shared/data/exposures/decam_z"
COSMIC_RAY = 5  # DECam's code
SIDE, SKY, READ_NOISE, HITS = 512, 100.0, 5.0, 200
VARIANCE = SKY + READ_NOISE**2


def ours(light: np.ndarray, variance: float, psf: dr.PSF, photon: float) -> np.ndarray:
    executor, layout = ThreadExecutor(), Layout.regular(light.shape, (1024, 1024))
    fields = (load(executor, x, layout, "f4") for x in (light, np.broadcast_to(1 / variance, light.shape)))
    flags = outliers(*fields, psf, photon)
    return gather(flags) > 0 if isinstance(flags, Field) else np.zeros(light.shape, bool)


def theirs(light: np.ndarray, variance: float, psf: dr.PSF, photon: float) -> np.ndarray:
    total = variance + photon * np.maximum(light, 0)
    return detect_cosmics(light + variance, invar=total.astype("f4"), satlevel=np.inf)[0]


def binned(fine: np.ndarray) -> np.ndarray:
    return fine.reshape(len(fine) // 3, 3, -1, 3).sum((1, 3))


def stars_and_galaxies(fwhm: float, rng: np.random.Generator) -> tuple[np.ndarray, dr.PSF]:
    """The light above the sky, and its PSF. It is drawn on finer pixels, since a shifted stamp would ring."""
    field = dr.simulate(shape=3 * SIDE, seed=7, psf=f"moffat:{3 * fwhm},3", brightness=10).compute()
    stamp = field.psf.values
    mean = np.maximum(binned(fftconvolve(field.truth.values, stamp, "same")), 0)
    light = rng.poisson(mean + SKY) - SKY + rng.normal(0, READ_NOISE, mean.shape)
    return light, dr.PSF(stamp, oversampling=3)


def tracks(rng: np.random.Generator) -> np.ndarray:
    """Spots, lines and worms of 10 to 300 standard deviations a pixel, whose charge has spread a little."""
    fine = np.zeros((3 * SIDE, 3 * SIDE), "f4")
    for _ in range(HITS):
        steps = 3 * rng.choice([1, 2, 5, 15])
        angles = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, rng.choice([0, 0.3]), steps))
        path = rng.uniform(0, len(fine), (2, 1)) + np.cumsum([np.sin(angles), np.cos(angles)], axis=1)
        np.add.at(fine, tuple(path.astype(int) % len(fine)), 10 * 30 ** rng.random() * VARIANCE**0.5 / 3)
    return binned(ndimage.gaussian_filter(fine, 0.75))


def objects(mask: np.ndarray) -> int:
    return ndimage.label(mask, np.ones((3, 3)))[1]


def simulated(fwhm: float) -> Iterator[Figure]:
    rng = np.random.default_rng(7)
    (light, psf), hits = stars_and_galaxies(fwhm, rng), tracks(rng)
    found = [100 * hits[f(light + hits, VARIANCE, psf, 1.0)].sum() / hits.sum() for f in (ours, theirs)]
    harmed = [objects(f(light, VARIANCE, psf, 1.0)) for f in (ours, theirs)]
    yield Figure(
        f"FWHM {fwhm}: the hits' light flagged", found[0], "%", detail=f"astroscrappy {found[1]:.1f}"
    )
    yield Figure(
        f"FWHM {fwhm}: places flagged with no hits", harmed[0], "", most=1, detail=f"astroscrappy {harmed[1]}"
    )


def real() -> Iterator[Figure]:
    found, others, whole = np.zeros(2), np.zeros(2, int), 0.0
    for path in sorted(DECAM.glob("*.psf")):
        image, weight, codes = (
            fits.getdata(path.with_name(f"{path.stem}_{part}.fits.gz"))
            for part in ("image", "weight", "flags")
        )
        light, hit, psf = image - np.median(image), codes == COSMIC_RAY, dr.PSF.read(path, image.shape)
        whole += light[hit].sum()
        for k, method in enumerate((ours, theirs)):
            flags = method(light, 1 / np.median(weight), psf, 0.25)  # the gain is about 4
            found[k] += light[flags & hit].sum()
            others[k] += objects(flags | hit) - objects(hit)
    detail = f"astroscrappy {100 * found[1] / whole:.1f}"
    yield Figure("DECam: the hits' light flagged", 100 * found[0] / whole, "%", detail=detail)
    yield Figure("DECam: other places flagged", others[0], "", detail=f"astroscrappy {others[1]}")


def measure() -> Iterator[Figure]:
    for fwhm in (1.2, 1.6, 2, 2.5, 4, 7):
        yield from simulated(fwhm)
    if DECAM.is_dir():
        yield from real()
    field = dr.simulate(shape=4096, sky=SKY, noise=READ_NOISE).compute()
    clean = (field.image.values - SKY, VARIANCE, dr.PSF(field.psf.values), 1.0)
    detail = f"astroscrappy {seconds(lambda: theirs(*clean), 1):.1f} s"
    yield Figure("A frame of 4096² with no hits", seconds(lambda: ours(*clean)), "s", most=0.4, detail=detail)
