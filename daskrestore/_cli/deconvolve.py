"""The `deconvolve` command."""

from functools import partial
from typing import Annotated

from cyclopts import Parameter

from .._methods import BOUNDARIES, LOSSES, METHODS, PRIORS
from .flags import NoiseFlags, Options, RunFlags, keyed, literal, perform


def deconvolve(
    image: str,
    out: str,
    /,
    *,
    psf: list[str],
    method: Annotated[str, Parameter(help=f"auto, {', '.join(METHODS)}.")] = "auto",
    loss: Annotated[str | None, Parameter(help=f"{', '.join(LOSSES)}.")] = None,
    prior: Annotated[str | None, Parameter(help=f"{', '.join(PRIORS)}.")] = None,
    strength: str = "auto",
    nonnegative: Annotated[bool | None, Parameter(negative="--no-nonnegative")] = None,
    boundary: Annotated[str, Parameter(help=f"Beyond the frame: {', '.join(BOUNDARIES)}.")] = "unknown",
    background: str = "0",
    sigma: str | None = None,
    target_fwhm: str | None = None,
    center: str | None = None,
    oversampling: str = "1",
    blend: str = "linear",
    hdu: str | None = None,
    channel_axis: int | None = None,
    options: Options = None,
    noise: NoiseFlags | None = None,
    running: RunFlags | None = None,
) -> int:
    """Deblur an image.

    Parameters
    ----------
    image
        A file or URL. 'file.fits[SCI]' selects a part.
    out
        Its suffix picks the format: .zarr, .fits, .tif, .npy or .png.
    psf
        FILE, gaussian:FWHM, moffat:FWHM,BETA or stars. Repeat it to give each plane its own.
    strength
        Multiplies the prior.
    nonnegative
        By default on wherever the method can honour it.
    background
        The sky: a number, an image, or auto.
    sigma
        The noise's standard deviation: a number, or an error map.
    target_fwhm
        Restore to a Gaussian of this width in pixels, instead of to points.
    center
        The PSF's centre, as ROW,COLUMN from 0.
    oversampling
        The PSF's pixels to one of the image's.
    blend
        Between the PSFs of a grid: linear or nearest.
    hdu
        The HDU or variable to read, by number or name.
    channel_axis
        The axis of a cube that holds channels.
    options
        NAME=VALUE for the method or the prior. Repeat it for more.
    """
    from .._api.deconvolve import deconvolve as verb

    call = partial(
        verb,
        image,
        psf[0] if len(psf) == 1 else psf,
        method=method,
        loss=loss,
        prior=prior,
        strength=literal(strength),
        nonnegative=nonnegative,
        boundary=boundary,
        background=literal(background),
        sigma=literal(sigma),
        target_fwhm=literal(target_fwhm),
        center=literal(center),
        oversampling=literal(oversampling),
        blend=blend,
        hdu=literal(hdu),
        channel_axis=channel_axis,
        options=keyed(options),
        **(noise or NoiseFlags()).keywords(),
    )
    return perform(call, "deconvolve", out, running or RunFlags())
