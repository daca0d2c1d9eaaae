"""The picture of a restoration: before, after, residual, PSF and convergence, whole and in detail."""

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._base.boxes import Box, Shape, centred, extent
from .._io.read.inputs import read_image
from .._io.source import Source, plane
from .._psf import PSF
from .._psf.robust import robust_sigma
from .psf_panel import draw_psf
from .views import View, binned

Curves = Mapping[str, Sequence[Sequence[tuple[float, float]]]]
"""For each of up to two quantities, lines of (iteration, value)."""

SIGNATURE = "daskrestore figure"
"""Near the start of each PNG, so that an earlier one can be told from a user's picture."""

_VIEW, _DETAIL = 512, 128  # pixels across a panel
# By number of axes, the longest side of an overview; of a longer one it shows the middle.
_WIDEST = {1: 2**26, 2: 2**14}
_OUTLINE = "#00a000"
_SIGMAS = 5  # the residual's full scale
_HOLE, _UNFITTED = "#6b8e6b", "#999999"  # the colours of missing pixels, which neither colour map has


@dataclass(frozen=True)
class Panel:
    """One column of the figure."""

    title: str
    source: Source
    residual: bool = False
    """Whether its values are in standard deviations, and not in the image's units."""
    own_stretch: bool = False
    """Whether it is stretched by itself, being far brighter than the first."""
    outlined: Source | None = None
    """A line is drawn around the pixels at which this is not zero."""


@dataclass(frozen=True)
class _PanelRow:
    """One box of one slice, as each panel shows it. Colours are on a last axis."""

    views: list[View]
    box: Box
    note: str
    axes: str
    outlined: list[View | None]


def before_after_png(before: Any, after: Any, truth: Any = None) -> bytes:
    """Two images of any kind side by side, on one stretch, with their truth if it is known."""
    given = {"Before": before, "After": after, **({} if truth is None else {"Truth": truth})}
    images = {name: read_image(image, name=name.lower()) for name, image in given.items()}
    panels = [Panel(name, image.source) for name, image in images.items()]
    return figure_png(panels, channel_axis=images["After"].channel_axis)


def figure_png(
    panels: Sequence[Panel],
    *,
    curves: Curves | None = None,
    title: str = "",
    caption: str = "",
    channel_axis: int | None = None,
    volume: bool = True,
    upward: bool = False,
    psf: tuple[PSF, Shape] | None = None,
) -> bytes:
    """Draw sources of one shape on the stretch that suits the first, with `curves` against iteration.

    Three axes are a `volume`, or else separate planes. `upward` puts the first row at the bottom, as in FITS.
    `psf` is a PSF and the shape of the plane that it blurs.
    """
    from matplotlib.figure import Figure

    rows = panel_rows(panels, channel_axis, volume)
    columns = len(panels) + bool(curves) + bool(psf)
    sides = extent(rows[0].box)
    aspect = float(np.clip(sides[0] / sides[1], 0.55, 1.2)) if len(sides) == 2 else 0.7
    figure = Figure(figsize=(4.2 * columns, 3.7 * (aspect + 1) + 1.5), layout="constrained")
    grid = figure.subplots(2, columns, squeeze=False, height_ratios=[aspect, 1])
    for row, axes in zip(rows, grid, strict=True):
        if len(row.box) == 1:
            _draw_signals(axes, panels, row)
        else:
            draw_images(axes, panels, row, upward)
    if psf:
        draw_psf(grid[0, len(panels)], grid[1, len(panels)], *psf, upward)
    if curves:
        _draw_curves(grid[0, -1], curves)
        residuals = [view for view, panel in zip(rows[-1].views, panels, strict=True) if panel.residual]
        if residuals and np.isfinite(residuals[0]).any():
            _draw_histogram(grid[1, -1], residuals[0])
        else:
            grid[1, -1].set_axis_off()
    figure.suptitle(title, fontweight="bold", parse_math=False)
    figure.supxlabel(textwrap.fill(caption, 48 * columns), fontsize="medium", parse_math=False)
    return as_png(figure)


def as_png(figure: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=110, metadata={"Software": SIGNATURE})
    return stream.getvalue()


def panel_rows(panels: Sequence[Panel], channel_axis: int | None, volume: bool) -> list[_PanelRow]:
    """An overview and a detail; or, of a volume, a slice across it and one through it."""
    shape = panels[0].source.shape
    colour = channel_axis if channel_axis is not None and shape[channel_axis] in (3, 4) else None
    spatial = [a for a, n in enumerate(shape) if n > 1 and a != channel_axis] or [len(shape) - 1]
    middle = [0 if a == channel_axis else n // 2 for a, n in enumerate(shape)]

    def row(kept: list[int], names: str, at: tuple[int, ...] | None = None) -> _PanelRow:
        size = tuple(shape[a] for a in kept)
        scale = 4 if len(kept) == 1 else 1
        width = _WIDEST[len(kept)] if at is None else scale * min(_DETAIL, max(32, max(size) // 3))
        box = centred(tuple(n // 2 for n in size) if at is None else at, (width,) * len(size), size)
        factor = max(1, round(max(extent(box)) / (scale * _VIEW)))
        indices = [
            tuple(None if a in kept else c if a == colour else i for a, i in enumerate(middle))
            for c in range(1 if colour is None else 3)
        ]

        def view(source: Source) -> View:
            return np.stack([binned(plane(source, index), box, factor) for index in indices], -1)

        views = [view(panel.source) for panel in panels]
        outlined = [view(panel.outlined) if panel.outlined else None for panel in panels]
        fixed = [str(middle[a]) for a, n in enumerate(shape) if n > 1 and a not in (*kept, colour)]
        notes = {
            f"slice {', '.join(fixed)}": fixed,
            "detail": at is not None,
            "middle part": at is None and max(size) > width,
            f"binned by {factor}": factor > 1,
        }
        return _PanelRow(views, box, ", ".join(note for note, true in notes.items() if true), names, outlined)

    if volume and len(spatial) >= 3:
        z, y, x = spatial[-3:]
        first = row([y, x], "yx")
        middle[y] = _busiest(first)[0]
        return [first, row([z, x], "zx")]
    first = row(spatial[-2:], "yx")
    return [first, row(spatial[-2:], "yx", _busiest(first))]


def _busiest(row: _PanelRow) -> tuple[int, ...]:
    """The pixel about which the first view shows the most structure."""
    view = row.views[0]
    stretched = np.nan_to_num(_stretch([view])[0](view)).mean(-1)
    edges = np.sum([(s**2 * ndimage.gaussian_laplace(stretched, s)) ** 2 for s in (1.5, 4)], axis=0)
    whole = np.isfinite(row.views).all((0, -1))
    inside = ndimage.minimum_filter(whole, [1 + 2 * (n // 12) for n in whole.shape])  # off holes and edges
    busy = ndimage.gaussian_filter(edges * (inside + 1e-3), max(edges.shape) / 16, mode="constant")
    best = np.unravel_index(busy.argmax(), busy.shape)
    return tuple(
        int(s.start + (i + 0.5) * (s.stop - s.start) / n)
        for i, s, n in zip(best, row.box, busy.shape, strict=True)
    )


def _stretch(views: Sequence[View]) -> tuple[Callable[[View], View], str]:
    """A map of values onto 0 to 1, and its name.

    Sources on a dark sky get asinh (Lupton et al. 2004), linear in the first view's noise. Others are linear.
    """
    values = views[0][np.isfinite(views[0])]
    if values.size == 0:
        return (lambda view: view), "linear"
    low, sky, bright, high = np.percentile(values, [0.2, 50, 90, 99.9])
    if high - sky > 4 * (bright - sky) and high - sky > 2 * (sky - low):
        top = max(high, *(np.percentile(np.nan_to_num(view, nan=sky), 99.95) for view in views))
        soft = max(2 * robust_sigma(values), 1e-3 * (high - sky))
        floor = sky - min(soft, sky - low)
        return (lambda view: np.arcsinh((view - floor) / soft) / np.arcsinh((top - floor) / soft)), "asinh"
    if high <= low:
        low, high = values.min(), values.max()
    return (lambda view: (view - low) / (high - low or abs(high) or 1)), "linear"


def draw_images(axes: Sequence[Any], panels: Sequence[Panel], row: _PanelRow, upward: bool) -> None:
    from matplotlib import colormaps

    pairs = zip(panels, row.views, strict=True)
    stretch, name = _stretch([view for panel, view in pairs if not (panel.residual or panel.own_stretch)])
    rows, columns = ((s.start - 0.5, s.stop - 0.5) for s in row.box)
    lopsided = not 1 / 8 <= (rows[1] - rows[0]) / (columns[1] - columns[0]) <= 8
    style = {
        "origin": "lower" if upward else "upper",
        "extent": (*columns, *(rows if upward else rows[::-1])),
        "aspect": "auto" if lopsided else "equal",
        "interpolation": "nearest" if max(row.views[0].shape) <= _VIEW // 2 else "antialiased",
    }
    for ax, panel, view, marked in zip(axes, panels, row.views, row.outlined, strict=False):
        scaled, kind = _stretch([view]) if panel.own_stretch else (stretch, "")
        if panel.residual:
            colours = colormaps["RdBu_r"].with_extremes(bad=_UNFITTED)
            joint = view.sum(-1) / math.sqrt(view.shape[-1])
            shown = ax.imshow(joint, cmap=colours, vmin=-_SIGMAS, vmax=_SIGMAS, **style)
            ax.figure.colorbar(shown, cax=ax.inset_axes((1.02, 0, 0.035, 1)))
        elif view.shape[-1] == 3:
            ax.imshow(np.nan_to_num(np.clip(scaled(view), 0, 1)), **style)
        else:
            colours = colormaps["gray"].with_extremes(bad=_HOLE)
            ax.imshow(scaled(view[..., 0]), cmap=colours, vmin=0, vmax=1, **style)
        if marked is not None:
            _outline(ax, (marked > 0).any(-1), row.box)
        ax.set_title(f"{panel.title} (its own {kind} stretch)" if kind else panel.title)
        ax.tick_params(labelsize="small")
    axes[0].set_ylabel(row.axes[0])
    axes[0].set_title(f"{panels[0].title} ({', '.join(filter(None, [row.note, name]))})")


def _outline(ax: Any, marked: Any, box: Box) -> None:
    """A little way out, so that the line hides no marked pixel."""
    if not marked.any():
        return
    rows, columns = (
        s.start - 0.5 + (np.arange(n + 2) - 0.5) * (s.stop - s.start) / n
        for s, n in zip(box, marked.shape, strict=True)
    )
    around = np.pad(ndimage.maximum_filter(marked, 3 + 2 * (max(marked.shape) // _DETAIL)), 1)
    ax.autoscale(False)
    ax.contour(columns, rows, around, [0.5], colors=_OUTLINE, linewidths=0.8)


def _draw_signals(axes: Sequence[Any], panels: Sequence[Panel], row: _PanelRow) -> None:
    edges = np.linspace(row.box[0].start, row.box[0].stop, len(row.views[0]) + 1) - 0.5
    for ax, panel, view in zip(axes, panels, row.views, strict=False):
        if not panel.residual and ax is not axes[0]:
            ax.sharey(axes[0])
        ax.plot((edges[:-1] + edges[1:]) / 2, view, linewidth=0.8)
        ax.set(title=panel.title, xlabel="sample")
    axes[0].set_title(f"{panels[0].title} ({row.note})" if row.note else panels[0].title)


def _draw_curves(ax: Any, curves: Curves) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set(title="Convergence", xlabel="iteration")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for k, (name, lines) in enumerate(curves.items()):
        side = ax.twinx() if k else ax
        for line in lines:
            side.plot(*zip(*line, strict=True), color=f"C{k}", marker="." if len(line) < 30 else "")
        side.set_yscale("log")
        side.set_ylabel(name, color=f"C{k}")
        side.tick_params(which="both", labelsize="small")


def _draw_histogram(ax: Any, residual: View) -> None:
    values = residual[np.isfinite(residual)]
    edges = np.linspace(-_SIGMAS, _SIGMAS, 51)
    ax.hist(np.clip(values, -_SIGMAS, _SIGMAS), edges, density=True, color="0.6", label="lower row")
    ax.plot(edges, np.exp(-0.5 * edges**2) / math.sqrt(2 * math.pi), label="pure noise")
    ax.set(
        title=f"Residual: median {np.median(values):.2f}, width {robust_sigma(values):.2f}", xlabel="sigma"
    )
    ax.legend(fontsize="small")
