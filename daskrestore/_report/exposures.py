"""The picture of a coadd: the scene, and each exposure's scale, shift and rejected share."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from .._io.read.inputs import read_image
from .._run.exposure_table import exposure_table
from .figure import Panel, as_png, draw_images, panel_rows

_MOST_NAMED = 16  # exposures; more are shown by their numbers
_TABLE = 3.8  # inches, for the plots of the exposures
_LONGEST_NAME = 32  # characters


def coadd_png(provenance: Mapping[str, Any], restored: Any, extras: Mapping[str, Any]) -> bytes:
    """With the stack and the residual, if they are among the `extras`."""
    from matplotlib.figure import Figure

    image, table = read_image(restored, name="result"), exposure_table(provenance["chosen"])
    own = {
        name: read_image(extras[name], name=name).source for name in ("stack", "residual") if name in extras
    }
    panels = [Panel("Linear stack", own["stack"])] if "stack" in own and provenance["method"] == "sky" else []
    panels.append(Panel("Restored" if provenance["method"] == "sky" else "Linear stack", image.source))
    panels += [Panel("Residual / noise", own["residual"], residual=True)] if "residual" in own else []
    columns = max(len(panels), 2)
    figure = Figure(figsize=(13, _TABLE + 13 / columns * min(len(panels), 2)), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[figure.get_figheight() - _TABLE, _TABLE])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    frames = np.reshape(above.subplots(min(len(panels), 2), columns), (2, -1))
    for row, axes in zip(panel_rows(panels, None, False), frames, strict=True):
        draw_images(axes, panels, row, upward=True)
    _draw_table(below.subplots(1, 3, sharey=True), table)
    used = np.isfinite(table["scale"]).sum()
    name = f"{os.path.basename(image.path)}: " if image.path else ""
    counted = f"{used} exposures" if used == len(table) else f"{used} of {len(table)} exposures"
    figure.suptitle(name + counted, fontweight="bold", parse_math=False)
    return as_png(figure)


def _draw_table(axes: Any, table: Table) -> None:
    """A row for each exposure."""
    numbers, is_used = np.arange(len(table)), np.isfinite(table["scale"])
    style = {"linestyle": "", "markersize": 6 if len(table) <= _MOST_NAMED else 3}
    axes[0].plot(table["scale"], numbers, marker="o", **style)
    axes[0].set(
        title="Scale", xlabel="its fluxes over the result's", xlim=(0, None), ylim=(len(table) - 0.5, -0.5)
    )
    for name, marker in (("y", "o"), ("x", "s")):
        axes[1].plot(table[f"shift_{name}"], numbers, marker=marker, label=name, **style)
    axes[1].set(title="Shift", xlabel="pixels")
    axes[1].legend(fontsize="small")
    axes[2].barh(numbers[is_used], 100 * table["rejected"][is_used])
    axes[2].set(title="Rejected", xlabel="% of its pixels", xlim=(0, None))
    for number in numbers[~is_used]:
        axes[0].annotate(" left out", (0, number), va="center", color="C3")
    if len(table) <= _MOST_NAMED:
        axes[0].set_yticks(
            numbers, [name[-_LONGEST_NAME:] for name in table["name"]], parse_math=False, fontsize="small"
        )
    else:
        axes[0].set_ylabel("exposure")
    for ax in axes:
        ax.grid(alpha=0.3)
