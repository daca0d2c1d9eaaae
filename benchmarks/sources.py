"""The list of stars, beside photutils' iterative PSF photometry and crowdsource.

We get the image and the PSF. The peers also get each pixel's true variance, and photutils a sky from its own
`Background2D`. The scenes and the figures are those of `tests/star_lists.py`.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.stats import SigmaClip
from crowdsource import crowdsource_base
from crowdsource.psf import SimplePSF
from photutils.background import Background2D
from photutils.detection import DAOStarFinder
from photutils.psf import ImagePSF, IterativePSFPhotometry, SourceGrouper

import daskrestore as dr
from benchmarks.command import COMMAND, watched
from benchmarks.common import Figure
from tests.star_lists import FWHM, KINDS, Figures, KnownSky, as_list, field, judged

KIDS = Path(__file__).resolve().parents[2] / "shared/data/sky/kids_i/image.fits"
SEEDS, SIDE, LARGE = range(700, 702), 256, 2048


def ours(sky: KnownSky) -> np.ndarray:
    return as_list(dr.measure(sky.image, sky.psf))


def by_photutils(sky: KnownSky, threshold: float = 2.5) -> np.ndarray:
    """The threshold is a peak's height. A star of S/N 10 has 2.5, and a lower one finds no more of those."""
    clip = SigmaClip(2.5, maxiters=10)
    light = sky.image - Background2D(sky.image, 64, sigma_clip=clip, exclude_percentile=90).background
    finder = DAOStarFinder(threshold, FWHM)
    fit = IterativePSFPhotometry(
        ImagePSF(sky.psf), (9, 9), finder, grouper=SourceGrouper(1.5 * FWHM), aperture_radius=FWHM
    )
    table = fit(light, error=np.sqrt(sky.variance))
    rows = np.transpose(
        [table[name] for name in ("y_fit", "x_fit", "flux_fit", "y_err", "x_err", "flux_err")]
    )
    return rows[np.isfinite(rows).all(1)]


def by_crowdsource(sky: KnownSky) -> np.ndarray:
    """Its x counts rows, and it draws bright stars on stamps of up to 149 pixels."""
    psf = SimplePSF(np.pad(sky.psf, (299 - len(sky.psf)) // 2), normalize=-1)
    weight, flags = np.float32(sky.variance**-0.5), np.zeros(sky.image.shape, "i8")
    stars = crowdsource_base.fit_im(sky.image, psf, weight, flags, maxstars=10**6)[0]
    return np.transpose([stars[name] for name in ("x", "y", "flux", "dx", "dy", "dflux")])


TOOLS = {"daskrestore": ours, "photutils": by_photutils, "crowdsource": by_crowdsource}


def accuracy() -> Iterator[Figure]:
    skies = [field(seed, SIDE, **kind) for seed in SEEDS for kind in KINDS.values()]
    means = {name: np.mean([judged(tool(sky), sky) for sky in skies], 0) for name, tool in TOOLS.items()}
    own = means.pop("daskrestore")
    for at, figure in enumerate(Figures._fields):
        yield Figure(
            figure, own[at], "", detail="; ".join(f"{name} {each[at]:.3g}" for name, each in means.items())
        )


def speed() -> Iterator[Figure]:
    """Photutils also runs with a threshold twice as high, which finds fewer stars, and sooner."""
    sky, times, details = field(SEEDS[0], LARGE, **KINDS["crowded"]), {}, []
    for name, tool in (TOOLS | {"photutils, bright stars": partial(by_photutils, threshold=5.0)}).items():
        began = time.perf_counter()
        rows, times[name] = tool(sky), time.perf_counter() - began
        details.append(f"{name} {times[name]:.0f} s, finding {judged(rows, sky).found:.2f}")
    ratio = times.pop("daskrestore") / min(times.values())
    yield Figure(
        f"Time on a crowded {LARGE}² field, over the fastest peer's", ratio, most=1, detail="; ".join(details)
    )


def growth() -> Iterator[Figure]:
    """The KiDS frame, and ten of it in two rows, with `--psf stars` and nothing else."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.writeto(mosaic := folder / "mosaic.fits", np.tile(fits.getdata(KIDS), (2, 5)))
        one, ten = (
            watched([*COMMAND, "measure", image, folder / "out.fits", "--psf", "stars"], folder)
            for image in (KIDS, mosaic)
        )
    counts = [each.outcome["point"] + each.outcome["extended"] for each in (one, ten)]
    detail = f"{one.seconds:.0f} s for {counts[0]} sources, and {ten.seconds:.0f} s for {counts[1]}"
    yield Figure("Time at ten times the pixels", ten.seconds / one.seconds, most=10, detail=detail)
    yield Figure(
        "Peak memory there", ten.memory / 1e9, "GB", most=1.5, detail=f"{one.memory / 1e9:.2f} GB for one"
    )


def measure() -> Iterator[Figure]:
    yield from chain(accuracy(), speed(), growth())
