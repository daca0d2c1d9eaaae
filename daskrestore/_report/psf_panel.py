"""The report's column for the PSF: its stamps, and cuts through their peaks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._psf import PSF, mean_stamp
from .._psf.field import blended
from .._psf.grids import nodes_on
from .._psf.width import cuts, fwhm
from .views import View

_FLOOR = 1e-4  # the least that the logarithmic scales show, relative to the peak
_PLACES = 3  # a PSF that varies is shown at so many places along each axis


def draw_psf(above: Any, below: Any, psf: PSF, frame: Shape, upward: bool) -> None:
    """A PSF that varies is shown at the frame's corners, edges and middle."""
    stamps = mean_stamp(psf)[None, None]
    if psf.ndim == 2 and max(psf.cells, default=1) > 1:
        places = tuple(tuple(np.linspace(0, n - 1, _PLACES)) for n in frame[-2:])
        stamps = blended(psf.array, nodes_on(psf, frame), places, psf.blend)
    flat = stamps.reshape(-1, *psf.shape)
    widths = np.array([[fwhm(line) for line in cuts(stamp)] for stamp in flat])
    if psf.ndim == 1:
        above.plot(np.arange(psf.shape[0]) - psf.center[0], flat[0])
        above.set(title="PSF", xlabel="sample")
    else:
        _draw_stamps(above, stamps, widths, psf.center, upward)

    sizes = widths.prod(1)
    shown = {"": 0} if len(flat) == 1 else {"narrowest, ": sizes.argmin(), "widest, ": sizes.argmax()}
    for (name, k), style in zip(shown.items(), ("-", "--"), strict=False):
        for axis, (line, c) in enumerate(zip(cuts(flat[k]), psf.center, strict=True)):
            label = f"{name}{'zyx'[axis - psf.ndim]}: FWHM {widths[k, axis]:.2f}"
            below.plot(np.arange(len(line)) - c, line / flat.max(), style, color=f"C{axis}", label=label)
    below.set(title="Through the PSF's peak", xlabel="pixels", yscale="log", ylim=(_FLOOR, 20))
    below.legend(fontsize="small", loc="upper right", handlelength=1.2)


def _draw_stamps(ax: Any, stamps: View, widths: View, center: Sequence[int], upward: bool) -> None:
    from matplotlib.colors import LogNorm

    volume, varies = stamps.ndim == 5, len(stamps) > 1
    planes = stamps[:, :, :, center[1]] if volume else stamps
    picture = np.block([list(row) for row in planes]) / planes.max()
    shown = ax.imshow(
        np.maximum(picture, _FLOOR),
        cmap="magma",
        norm=LogNorm(_FLOOR, 1),
        origin="lower" if upward else "upper",
        aspect="auto" if volume or not 1 / 8 <= picture.shape[0] / picture.shape[1] <= 8 else "equal",
        interpolation="nearest",
    )
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.02, 0, 0.035, 1)))
    ax.set_title("PSF (z, x)" if volume else "PSF and FWHM over the field" if varies else "PSF")
    ax.tick_params(labelsize="small")
    if varies:
        ax.set(xticks=[], yticks=[])
        for (i, j), pair in zip(np.ndindex(planes.shape[:2]), widths, strict=True):
            y, x = (i + 0.12) * planes.shape[2], (j + 0.5) * planes.shape[3]
            ax.text(x, y, f"{np.sqrt(pair.prod()):.2f}", color="white", ha="center", va="center")
