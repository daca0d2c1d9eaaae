"""The commands that solve nothing: convert, info, compare, simulate and report."""

from typing import Annotated

from cyclopts import Parameter

from .console import progress_bar, show
from .flags import literal

Json = Annotated[bool, Parameter(help="Print the outcome as JSON.")]
Quiet = Annotated[bool, Parameter(help="Print only warnings and errors.")]
Overwrite = Annotated[bool, Parameter(help="Replace OUT, once the new result is whole.")]
Hdu = Annotated[str | None, Parameter(help="The HDU or variable to read, by number or name.")]
ZarrFormat = Annotated[int, Parameter(help="2 or 3.")]


def _wrote(out: str, json: bool, quiet: bool) -> None:
    if json or not quiet:
        show({"out" if json else "wrote": out}, json)


def convert(
    image: str,
    out: str,
    /,
    *,
    hdu: Hdu = None,
    tile: Annotated[int | None, Parameter(help="The side of a zarr output's chunks.")] = None,
    zarr_format: ZarrFormat = 3,
    overwrite: Overwrite = False,
    resume: Annotated[bool, Parameter(help="Do nothing if OUT is already converted.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Write an image in the format of OUT's suffix, with its metadata."""
    from .._api.convert import convert as verb

    verb(image, out, hdu=literal(hdu), tile=tile, zarr_format=zarr_format, overwrite=overwrite, resume=resume)
    _wrote(out, json, quiet)


def info(path: str, /, *, hdu: Hdu = None, json: Json = False) -> None:
    """Describe an image, an archive or an unfinished run."""
    from .._api.info import info as verb

    show(verb(path, literal(hdu)), json)


def compare(
    reference: str,
    image: str,
    /,
    *,
    peak: Annotated[float | None, Parameter(help="The full scale for PSNR.")] = None,
    json: Json = False,
) -> None:
    """Measure an image against a reference: relative error, SNR and PSNR."""
    from .._api.compare import compare as verb

    show(verb(reference, image, peak=peak), json)


def simulate(
    out: str,
    /,
    *,
    shape: Annotated[str, Parameter(name=["--shape", "--size"])] = "512",
    seed: int = 0,
    fwhm: float = 3.0,
    psf: str | None = None,
    brightness: float = 1.0,
    sky: float = 0.0,
    noise: float = 5.0,
    poisson: Annotated[bool, Parameter(negative="--no-poisson")] = True,
    tile: int = 1024,
    zarr_format: ZarrFormat = 3,
    overwrite: Overwrite = False,
    resume: Annotated[bool, Parameter(help="Do nothing if OUT is already this field.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Make a field of stars and galaxies, with its truth and PSF.

    Parameters
    ----------
    out
        A .zarr or .fits, with the parts image, truth and psf.
    shape
        The side in pixels, or ROWS,COLUMNS.
    seed
        The same seed gives the same field, at any size.
    fwhm
        The width of the default PSF, in pixels.
    psf
        Another PSF: FILE, gaussian:FWHM or moffat:FWHM,BETA.
    brightness
        Multiplies every source.
    sky
        A flat background, in counts.
    noise
        The read noise, in counts.
    poisson
        Add photon noise.
    tile
        The side of the tiles that it is made in.
    """
    from .._api.simulate import simulate as verb

    with progress_bar("simulate", quiet) as advance:
        verb(
            out,
            literal(shape),
            seed=seed,
            fwhm=fwhm,
            psf=psf,
            brightness=brightness,
            sky=sky,
            noise=noise,
            poisson=poisson,
            tile=tile,
            zarr_format=zarr_format,
            overwrite=overwrite,
            resume=resume,
            progress=lambda done, total: advance(done, total, f"tile {done} of {total}"),
        )
    _wrote(out, json, quiet)


def report(
    out: str,
    png: Annotated[str | None, Parameter(help="Where to write it. By default beside OUT.")] = None,
    *,
    image: Annotated[str | None, Parameter(help="The input, if it has moved.")] = None,
    psf: Annotated[str | None, Parameter(help="The PSF, if it has moved or was not a file.")] = None,
    overwrite: Annotated[bool, Parameter(help="Replace a picture that is not an earlier report.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Draw a result: before, after, normalised residual and convergence."""
    from .._api.report import report as verb

    _wrote(str(verb(out, png, image=image, psf=psf, overwrite=overwrite)), json, quiet)
