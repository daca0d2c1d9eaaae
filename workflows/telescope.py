"""A telescope study: from a FITS image to a restored FITS, its report, and photometry before and after.

    python workflows/telescope.py                                   # on a simulated field
    python workflows/telescope.py frame.fits --psf psf.fits --sigma 'frame.fits[ERR]'

The sky is estimated and removed, and with no PSF file the PSF is measured from the image's stars. The brightest
isolated sources are then measured in a tight and a wide aperture. Restoring should move their light into the
tight one, and change neither the wide one nor their positions.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage, spatial

import daskrestore as dr

REGION = 4096  # the photometry covers at most so many pixels on each side, from the image's middle
SOURCES = 25


def isolated_sources(image: np.ndarray, wide: float) -> np.ndarray:
    """The brightest peaks that have no neighbour of note and no bad pixel within their ring of sky."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(image - np.nanmedian(image)), wide / 8)
    noise = 1.4826 * np.median(np.abs(smooth - np.median(smooth)))
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > 5 * noise))
    heights = smooth[tuple(peaks.T)]
    neighbours = spatial.KDTree(peaks).query_ball_point(peaks, 1.7 * wide)
    spoilt = ndimage.maximum_filter(~np.isfinite(image), 2 * int(1.5 * wide) + 3, mode="constant", cval=True)
    chosen = [
        k
        for k in np.argsort(-heights)
        if heights[k] > 20 * noise
        and heights[neighbours[k]].sum() < 1.03 * heights[k]
        and not spoilt[tuple(peaks[k])]
    ]
    return peaks[chosen[:SOURCES]]


def measure(image: np.ndarray, peak: np.ndarray, tight: float, wide: float) -> list[float]:
    """The flux in each aperture above the sky of a ring, and the centroid's row and column."""
    reach = int(1.5 * wide)
    stamp = image[tuple(slice(c - reach, c + reach + 1) for c in peak)].astype(np.float64)
    r = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    stamp -= stamp[(r > wide) & (r <= reach)].mean()  # restored sky is specks, whose median is zero
    centroid = peak - reach + ndimage.center_of_mass(stamp * (r <= (tight + wide) / 2))
    return [stamp[r <= tight].sum(), stamp[r <= wide].sum(), *centroid]


def photometry(before, after, restored: Path, tight: float, wide: float) -> Table:
    """One row for each source. Positions are 0-based pixels, and degrees if the image has a WCS."""
    region = tuple(slice(max(0, (n - REGION) // 2), (n + REGION) // 2) for n in before.shape)
    before, after = np.asarray(before[region]), np.asarray(after[region])
    table = Table(
        names=[f"{what}_{when}" for when in ("before", "after") for what in ("tight", "wide", "y", "x")]
    )
    for peak in isolated_sources(before, wide):
        table.add_row(measure(before, peak, tight, wide) + measure(after, peak, tight, wide))
    for axis, span in zip("yx", region, strict=True):
        table[f"{axis}_before"] += span.start
        table[f"{axis}_after"] += span.start
    wcs = WCS(fits.getheader(restored)).celestial
    if wcs.has_celestial and len(table):
        place = wcs.pixel_to_world(table["x_after"], table["y_after"]).icrs
        table["ra"], table["dec"] = place.ra.deg, place.dec.deg
    return table


def summarise(table: Table, tight: float) -> None:
    if not len(table):
        print("No source is bright and isolated enough to measure. Try a smaller --wide.")
        return
    shift = np.hypot(table["y_after"] - table["y_before"], table["x_after"] - table["x_before"])
    before, after = (
        np.median(table[f"tight_{when}"] / table[f"wide_{when}"]) for when in ("before", "after")
    )
    print(f"Medians over {len(table)} isolated sources:")
    print(f"  light within {tight:g} pixels      {before:.1%} before, {after:.1%} after")
    print(f"  wide flux, after / before  {np.median(table['wide_after'] / table['wide_before']):.3f}")
    print(f"  shift of the centroid      {np.median(shift):.3f} pixels")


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
    parser.add_argument(
        "--tight", type=float, default=2.5, help="the radius of the small aperture, in pixels"
    )
    parser.add_argument("--wide", type=float, default=12, help="that of the large one: about 4 FWHM")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = vars(parser.parse_args())
    image, folder, tight, wide = (options.pop(name) for name in ("image", "folder", "tight", "wide"))
    if not 0 < tight < wide or wide < 3:
        parser.error("the apertures need 0 < --tight < --wide, and --wide of at least 3")

    if image is None:
        image = folder / "field.fits"
        dr.simulate(image, 512, sky=200, noise=5, overwrite=options["overwrite"])
        options |= {"gain": 1, "read_noise": 5}
    before = dr.open_image(image).squeeze()
    if before.ndim != 2:
        parser.error(f"{image} has shape {before.shape}; select one plane")
    restored, catalogue = folder / "restored.fits", folder / "photometry.ecsv"
    result = dr.deconvolve(image, background="auto", out=restored, **options)
    print(f"{result.iterations} iterations of {result.method}. {result.stop.value}")

    before = before.where(before < (options["saturation"] or np.inf))
    table = photometry(before, result.image.squeeze(), restored, tight, wide)
    table.write(catalogue, overwrite=options["overwrite"])
    summarise(table, tight)
    print(f"Wrote {restored}, {catalogue} and {dr.report(restored)}")


if __name__ == "__main__":
    try:
        main()
    except dr.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
