"""A telescope study: from a FITS image to a restored FITS, a list of its sources, and a report of each.

    python workflows/telescope.py                                   # on a simulated field
    python workflows/telescope.py frame.fits --psf psf.fits --sigma 'frame.fits[ERR]'

With no PSF file the PSF is measured from the image's stars. The picture is for looking at. The numbers come from
the frame itself, whose noise is known.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from astropy.table import Table

import daskrestore as dr


def summarise(sources: Table) -> None:
    stars = sources[sources["kind"] == "point"]
    print(f"{len(stars)} points and {len(sources) - len(stars)} extended sources.")
    if limit := sources.meta.get("limiting_flux"):
        print(f"Half of the stars are found at a flux of {limit:.3g}. The brightest without flags:")
    clean = stars[stars["flags"] == 0]
    shown = clean[np.argsort(-clean["flux"])[:5]]["id", "y", "x", "flux", "flux_err"]
    for name, form in (("y", ".2f"), ("x", ".2f"), ("flux", ".5g"), ("flux_err", ".2g")):
        shown[name].format = form
    print(shown)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "image", nargs="?", help="one plane, such as frame.fits[SCI]; by default a simulation"
    )
    parser.add_argument("--folder", type=Path, default=Path("telescope"), help="where the results go")
    parser.add_argument("--psf", default="stars", help="a file, a model such as moffat:3,2.5, or stars")
    parser.add_argument("--oversampling", type=float, default=1, help="of the PSF file")
    parser.add_argument("--sigma", help="an error map")
    parser.add_argument("--inverse-variance", help="a weight map")
    parser.add_argument("--gain", type=float, help="electrons for each count")
    parser.add_argument("--read-noise", type=float, help="in electrons")
    parser.add_argument("--saturation", type=float, help="pixels from this level up are masked")
    parser.add_argument("--target-fwhm", type=float, help="restore to this width in pixels, not to points")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = vars(parser.parse_args())
    image, folder, target = (options.pop(name) for name in ("image", "folder", "target_fwhm"))

    if image is None:
        image = folder / "field.fits"
        dr.simulate(image, 512, sky=200, noise=5, overwrite=options["overwrite"])
        options |= {"gain": 1, "read_noise": 5}
    restored, listed = folder / "restored.fits", folder / "sources.ecsv"
    result = dr.deconvolve(image, out=restored, target_fwhm=target, **options)
    print(f"{result.iterations} iterations of {result.method}. {result.stop.value}")
    summarise(dr.measure(image, out=listed, **options))
    print(f"Wrote {restored}, {dr.report(restored)}, {listed} and {dr.report(listed)}")


if __name__ == "__main__":
    try:
        main()
    except dr.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
