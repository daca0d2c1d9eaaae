"""Many exposures into one scene, beside SWarp and reproject.

SWarp must be on the PATH; conda-forge has it as `astromatic-swarp`. It runs with its defaults: Lanczos resampling,
its own skies, and a median. reproject takes the mean of bilinear interpolations. Neither fits scales or pointings.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from astropy.io import fits
from astropy.wcs import WCS
from reproject import reproject_interp
from reproject.mosaicking import reproject_and_coadd

import daskrestore as dr
from benchmarks.command import COMMAND, Watched, watched
from benchmarks.common import Figure, in_turns, seconds

COUNT, SIDE, MANY = 16, 2048, 160


def command(folder: Path, exposures: str, prior: str) -> Watched:
    files = folder / exposures / "*.fits"
    return watched(
        [*COMMAND, "coadd", files, folder / "out.fits", "--psf", f"{files}[psf]", "--prior", prior], folder
    )


def speed(folder: Path) -> Iterator[Figure]:
    if not (swarp := shutil.which("swarp")):
        raise SystemExit("swarp is not on the PATH. Install conda-forge's astromatic-swarp.")
    files, plain = f"{folder}/few/*.fits", []
    for path in sorted(folder.glob("few/*.fits")):  # SWarp would take each PSF for an exposure
        plain.append(folder / path.name)
        fits.writeto(plain[-1], *fits.getdata(path, header=True))

    def coadd(prior: str, **more) -> dr.Result:
        return dr.coadd(files, f"{files}[psf]", folder / "out.fits", prior=prior, overwrite=True, **more)

    extras = coadd("none", extras="stack").extras
    stack, psf, cards = (
        extras["stack"].fillna(0).values,
        extras["stack_psf"].values,
        fits.getheader(folder / "out.fits"),
    )
    psf = psf.reshape(-1, *psf.shape[-2:]).mean(0)
    runs = {
        "stack": lambda: coadd("none"),
        "SWarp": lambda: subprocess.run([swarp, *plain], cwd=folder, check=True, capture_output=True),
        "restoration": lambda: coadd("sky"),
        "deconvolve": lambda: dr.deconvolve(stack, psf, prior="sky"),
    }
    times = in_turns({name: lambda run=run: seconds(run, 1) for name, run in runs.items()})
    hdus, grid = [fits.getdata(path, header=True) for path in plain], WCS(cards)
    times["reproject"] = seconds(
        lambda: reproject_and_coadd(hdus, grid, stack.shape, reproject_function=reproject_interp), 1
    )
    for what, own, other, most in (
        ("The linear stack, over SWarp's", "stack", "SWarp", 1),
        ("The same, over reproject's", "stack", "reproject", 1),
        ("The restoration, over one deconvolve of the grid", "restoration", "deconvolve", 8),
    ):
        detail = f"{times[own]:.1f} s and {times[other]:.1f} s"
        yield Figure(what, times[own] / times[other], most=most, detail=detail)


def memory(folder: Path) -> Iterator[Figure]:
    """The many are the few, each ten times."""
    (folder / "many").mkdir()
    for number in range(MANY):
        (folder / f"many/{number:04}.fits").hardlink_to(folder / f"few/exposure{number % COUNT:04}.fits")
    for what, prior in (("linear stack", "none"), ("restoration", "sky")):
        few, many = (command(folder, each, prior) for each in ("few", "many"))
        yield Figure(
            f"Peak memory of the {what}",
            few.memory / 1e9,
            "GB",
            most=2,
            detail=f"the command takes {few.seconds:.1f} s",
        )
        yield Figure(
            f"The same with {MANY} exposures", many.memory / 1e9, "GB", most=2, detail=f"{many.seconds:.0f} s"
        )


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        dr.simulate((folder := Path(name)) / "few", SIDE, exposures=COUNT, sky=200, subpixel=True)
        yield from speed(folder)
        yield from memory(folder)
