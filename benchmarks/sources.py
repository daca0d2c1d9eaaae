"""The list of stars, beside photutils' iterative PSF photometry and crowdsource.

We get the image and the PSF. The peers also get each pixel's true variance, and photutils a sky from its own
`Background2D`. The scenes and the figures are those of `tests/star_lists.py`.
"""

import time
from collections.abc import Iterator

import numpy as np
from astropy.stats import SigmaClip
from crowdsource import crowdsource_base
from crowdsource.psf import SimplePSF
from photutils.background import Background2D
from photutils.detection import DAOStarFinder
from photutils.psf import ImagePSF, IterativePSFPhotometry, SourceGrouper

import daskrestore as dr
from benchmarks.common import Figure
from tests.star_lists import FWHM, KINDS, Figures, KnownSky, as_list, field, judged

SEEDS, SIDE, LARGE = range(700, 703), 256, 2048


def ours(sky: KnownSky) -> np.ndarray:
    return as_list(dr.measure(sky.image, sky.psf))


def by_photutils(sky: KnownSky) -> np.ndarray:
    light = (
        sky.image
        - Background2D(
            sky.image, 64, sigma_clip=SigmaClip(2.5, maxiters=10), exclude_percentile=90
        ).background
    )
    finder = DAOStarFinder(5.0, FWHM)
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


def measure() -> Iterator[Figure]:
    skies = [field(seed, SIDE, **kind) for seed in SEEDS for kind in KINDS.values()]
    means = {name: np.mean([judged(tool(sky), sky) for sky in skies], 0) for name, tool in TOOLS.items()}
    own = means.pop("daskrestore")
    for at, figure in enumerate(Figures._fields):
        detail = "; ".join(f"{name} {each[at]:.3g}" for name, each in means.items())
        yield Figure(figure, own[at], "", detail=detail)

    sky, times = field(SEEDS[0], LARGE, **KINDS["crowded"]), {}
    for name, tool in TOOLS.items():
        began = time.perf_counter()
        rows = tool(sky)
        times[name] = time.perf_counter() - began, judged(rows, sky).found
    detail = "; ".join(
        f"{name} {seconds:.0f} s, finding {found:.2f}" for name, (seconds, found) in times.items()
    )
    (own_time, _), *others = times.values()
    yield Figure(
        f"Time on a crowded {LARGE}² field, over the faster peer's",
        own_time / min(others)[0],
        most=1,
        detail=detail,
    )
