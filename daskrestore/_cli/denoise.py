"""The `denoise` command."""

from functools import partial
from typing import Annotated

from cyclopts import Parameter

from .._denoisers import DENOISERS
from .flags import NoiseFlags, Options, RunFlags, keyed, literal, perform

_METHODS = ", ".join(f"{method.name} ({method.summary})" for method in DENOISERS.values())


def denoise(
    image: str,
    out: str,
    /,
    *,
    method: Annotated[str, Parameter(help=f"auto, {_METHODS}.")] = "auto",
    sigma: str = "auto",
    strength: str = "auto",
    loss: str | None = None,
    hdu: str | None = None,
    channel_axis: int | None = None,
    ndim: int | None = None,
    options: Options = None,
    noise: NoiseFlags | None = None,
    running: RunFlags | None = None,
) -> int:
    """Remove noise from a signal, an image or a volume.

    Parameters
    ----------
    image
        A file or URL. 'file.fits[SCI]' selects a part.
    out
        Its suffix picks the format: .zarr, .fits, .tif, .npy or .png.
    sigma
        The noise's standard deviation: a number, or an error map.
    strength
        Larger is smoother. For nonlocal and wavelet it multiplies sigma; for the others, total variation.
    loss
        The kind of noise: gaussian, poisson, or l1 for noise with outliers.
    hdu
        The HDU or variable to read, by number or name.
    channel_axis
        The axis of a cube that holds channels.
    ndim
        How many of the last axes to denoise together. 2 takes a stack plane by plane.
    options
        NAME=VALUE for the method. Repeat it for more.
    """
    from .._api.denoise import denoise as verb

    call = partial(
        verb,
        image,
        method=method,
        sigma=literal(sigma),
        strength=literal(strength),
        loss=loss,
        hdu=literal(hdu),
        channel_axis=channel_axis,
        ndim=ndim,
        options=keyed(options),
        **(noise or NoiseFlags()).keywords(),
    )
    return perform(call, "denoise", out, running or RunFlags())
