"""The picture of a list of sources: where they lie on the frame, their errors, and how complete the list is."""

import os
from typing import Any

import numpy as np
from astropy.table import Table

from .._base.boxes import Box
from .._io.image import Image
from .._io.source import Source
from .._models.sources.rows import in_box
from .figure import Panel, as_png, draw_images, panel_rows

_COLOURS = {"point": "#00b4ff", "extended": "#ff9d00", "flagged": "#ff2d55"}
_MOST_MARKS = 1500  # the brightest; more would hide the frame
_MOST_DOTS = 20_000
_DOUBTFUL = "saturated", "masked", "poor_fit"


def sources_png(table: Table, image: Image | None, plane: Source | None) -> bytes:
    """`plane` is the part of the `image` that the table lists. Without them the frame is left out."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 11.5 if plane else 5), layout="constrained")
    *frames, plots = figure.subplots(
        2 if plane else 1, 2, squeeze=False, height_ratios=[1.4, 1] if plane else None
    )
    groups = _groups(table)
    if image and plane:
        panels = [Panel("Sources", plane)]
        for row, ax in zip(panel_rows(panels, None, False), frames[0], strict=True):
            draw_images([ax], panels, row, upward="fits_header" in image.attrs)
            _mark(ax, groups, row.box)
    flux = f"flux ({table['flux'].unit})" if table["flux"].unit else "flux"
    _draw_errors(plots[0], groups)
    _draw_completeness(plots[1], table.meta)
    for ax in plots:
        ax.set_xlabel(flux, parse_math=False)
        ax.grid(alpha=0.3)
    counts = [int(np.sum(table["kind"] == kind)) for kind in ("point", "extended")]
    name = f"{os.path.basename(image.path)}: " if image and image.path else ""
    figure.suptitle(
        "{}{:,} points and {:,} extended sources".format(name, *counts), fontweight="bold", parse_math=False
    )
    return as_png(figure)


def _groups(table: Table) -> dict[str, Table]:
    table = table[np.isfinite(np.ma.filled(table["flux"], np.nan))]
    is_flagged = np.any([table[name] for name in _DOUBTFUL], axis=0)
    return {kind: table[~is_flagged & (table["kind"] == kind)] for kind in ("point", "extended")} | {
        "flagged": table[is_flagged]
    }


def _mark(ax: Any, groups: dict[str, Table], box: Box) -> None:
    """A ring around each source, which for an extended one is at least its half-light radius."""
    from matplotlib.collections import EllipseCollection

    ax.autoscale(False)
    least = max(max(span.stop - span.start for span in box) / 200, 2.5)
    for name, group in groups.items():
        shown = group[in_box(np.c_[group["y"], group["x"]], box)]
        shown = shown[np.argsort(-abs(shown["flux"]))[:_MOST_MARKS]]
        diameters, places = 2 * np.maximum(shown["size"], least), np.c_[shown["x"], shown["y"]]
        style = {"facecolors": "none", "edgecolors": _COLOURS[name], "linewidths": 0.7}
        ax.add_collection(
            EllipseCollection(
                diameters, diameters, 0, units="xy", offsets=places, offset_transform=ax.transData, **style
            )
        )


def _draw_errors(ax: Any, groups: dict[str, Table]) -> None:
    for name, group in groups.items():
        shown = group[group["flux"] != 0][:: max(len(group) // _MOST_DOTS, 1)]
        flux, label = abs(shown["flux"]), "saturated, masked or poorly fitted" if name == "flagged" else name
        ax.scatter(flux, shown["flux_err"] / flux, 6, _COLOURS[name], linewidths=0, label=label)
    ax.set(title="Error against flux", ylabel="error / flux")
    if any(np.any(group["flux"]) for group in groups.values()):
        ax.loglog()
    ax.legend(fontsize="small", markerscale=2)


def _draw_completeness(ax: Any, meta: Any) -> None:
    """The bars are binomial errors."""
    ax.set(title="Completeness, from artificial stars", ylabel="share found", ylim=(-0.03, 1.03))
    if "completeness" not in meta:
        ax.text(0.5, 0.5, "not measured", ha="center", transform=ax.transAxes)
        return
    flux, share, count = (np.atleast_1d(meta[f"completeness{each}"]) for each in ("_flux", "", "_stars"))
    ax.errorbar(flux, share, np.sqrt(share * (1 - share) / count), marker="o", color=_COLOURS["point"])
    ax.set_xscale("log")
    if limit := meta.get("limiting_flux"):
        ax.axvline(limit, color="0.4", linestyle=":", label=f"half found at {limit:.3g}")
        ax.legend(fontsize="small")
