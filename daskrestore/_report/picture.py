"""Which panels, curves and caption the report of a run has."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._data.observation import Observation
from .._data.optics import Optics
from .._io.derived import mapped
from .._io.image import Image
from .._io.read.inputs import read_image
from .._io.region import as_box, cut_out
from .._psf import PSF
from .figure import Curves, Panel, figure_png
from .residual import ByPlane, FittedResult
from .views import Blanked

_MOST_CURVES = 8
_ROUGH = "     The residual is rough: much light comes from beyond the frame, where the scene is not known."


Provenance = Mapping[str, Any]


def result_png(
    before: Image | None,
    restored: Any,
    provenance: Provenance,
    optics: Optics | None = None,
    observation: Observation | None = None,
) -> bytes:
    """The report of a run. The residual needs `observation`, and `optics` too if the run undid a blur."""
    after, settings = read_image(restored, name="result"), provenance.get("settings", {})
    caption = _caption(provenance)
    title = "After" if before or "history" in provenance else "Image"
    dehazed = optics is not None and len(optics.axes) == 3
    panels = [Panel(title, after.source, own_stretch=dehazed)]
    region = None
    if before is not None and "region" in settings:
        before = cut_out(before, region := as_box(settings["region"], before.shape, ()))
    padding = None
    if before is not None and settings.get("padding"):
        padding = mapped(before.source, partial(np.equal, settings.get("padding_value", 0)), bool)
    if before is not None and observation is not None and not settings.get("add_residual"):
        chosen = provenance.get("chosen", {})
        dark, level = ("dark_sigma", "pedestal") if "pedestal" in chosen else ("sigma", "sky")
        sigma, *photons = (chosen.get(key, 0.0) for key in (dark, "photon_variance", level))
        edge, target = settings.get("boundary", ""), settings.get("target_fwhm")
        how = {"prior": settings.get("prior"), "region": region, "padding": padding}
        fit = FittedResult(
            after.source,
            observation,
            optics,
            sigma,
            edge,
            target,
            *photons,
            colour="colour" in settings,
            **how,
        )
        if fit.is_rough:
            caption += _ROUGH
        whole = partial(ByPlane, before.shape, observation.axes)
        taken = "background" if len(observation.axes) == 3 else "sky"
        panels = [
            Panel(
                f"Before - {taken}" if observation.settings.get("background") else "Before", whole(fit.data)
            ),
            *panels,
            Panel(
                f"Residual / {'noise' if observation.states_noise else 'estimated noise'}",
                whole(fit.residual),
                residual=True,
            ),
        ]
    elif before is not None:
        panels.insert(0, Panel("Before", before.source))
    if padding is not None:
        panels = [replace(panel, source=Blanked(panel.source, padding)) for panel in panels]
    labelled = before or after
    return figure_png(
        panels,
        curves=_curves(provenance.get("history", [])),
        title=os.path.basename(after.path or labelled.path or ""),
        caption=caption,
        channel_axis=labelled.channel_axis,
        volume=len(provenance.get("axes", after.shape)) >= 3,
        upward="fits_header" in labelled.attrs,
        psf=None if optics is None else _shown_psf(optics),
    )


def _shown_psf(optics: Optics) -> tuple[PSF, Shape]:
    """That of the plane in the figure: the first channel, and the middle of any other axis."""
    image = optics.image
    index = tuple(0 if a == image.channel_axis else n // 2 for a, n in enumerate(image.shape))
    return optics.at(index), tuple(image.shape[a] for a in optics.axes)


def _curves(history: list[dict[str, Any]]) -> Curves:
    planes = sorted({step.get("plane", 0) for step in history})[:_MOST_CURVES]
    curves = {
        name.replace("_", " "): [
            points
            for k in planes
            if (
                points := [
                    (s["iteration"], s[name]) for s in history if s.get("plane", 0) == k and s.get(name)
                ]
            )
        ]
        for name in ("residual_norm", "optimality")
    }
    return {name: lines for name, lines in curves.items() if lines}


def _caption(provenance: Provenance) -> str:
    chosen = {**provenance.get("settings", {}), **provenance.get("chosen", {})}
    facts = {
        "method": provenance.get("method"),
        **{
            name: chosen.get(name) for name in ("loss", "prior", "strength", "target_fwhm", "sigma", "masked")
        },
        "iterations": provenance.get("iterations"),
        "stop": provenance.get("stop", "").lower().replace("_", " "),
    }
    return "     ".join(
        f"{name}: {value:.4g}" if isinstance(value, float) else f"{name}: {value}"
        for name, value in facts.items()
        if value and not isinstance(value, list)
    )
