"""Which panels, curves and caption the report of a run has."""

import math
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
from .._io.metadata.upsampled import is_surface_brightness
from .._io.read.flags import selected
from .._io.read.inputs import read_image
from .._io.region import as_box, cut_out
from .._io.source import Source
from .._models.appraisal import FLAG_BITS
from .._psf import PSF
from .figure import Curves, Panel, figure_png
from .residual import ByPlane, FittedResult
from .views import Averaged, Blanked, Enlarged

DRAWN_EXTRAS = ("residual", "flags")

_MOST_CURVES = 8
_ROUGH = "     The residual is rough: much light comes from beyond the frame, where the scene is not known."
_BINNED = "     The residual is rough: it is that of the binned result. For the true one, ask for the extra."


Provenance = Mapping[str, Any]


def result_png(
    before: Image | None,
    restored: Any,
    provenance: Provenance,
    optics: Optics | None = None,
    observation: Observation | None = None,
    extras: Mapping[str, Any] | None = None,
) -> bytes:
    """The report of a run.

    Unless it is among the run's `extras`, the residual needs `observation`, and `optics` too if it undid a blur.
    """
    after, settings = read_image(restored, name="result"), provenance.get("settings", {})
    own = {
        name: read_image(array, name=name) for name, array in (extras or {}).items() if name in DRAWN_EXTRAS
    }
    factors = upsampling(provenance, after.ndim)
    caption, scene = _caption(provenance), after.source
    if (parts := math.prod(factors)) > 1 and not is_surface_brightness(before or after):
        scene = mapped(scene, partial(np.multiply, float(parts)), float)  # on the scale of the data
    title = "After" if before or "history" in provenance else "Image"
    dehazed = optics is not None and len(optics.axes) == 3
    region, padding = None, None
    if before is not None and "region" in settings:
        before = cut_out(before, region := as_box(settings["region"], before.shape, ()))
    if before is not None and settings.get("padding"):
        padding = mapped(before.source, partial(np.equal, settings.get("padding_value", 0)), bool)

    data = [] if before is None else [Panel("Before", before.source)]
    residual = own["residual"].source if "residual" in own else None
    noise = "noise" if observation and observation.states_noise else "estimated noise"
    if before is not None and observation is not None and not settings.get("add_residual"):
        coarse = scene if parts == 1 else Averaged(scene, factors)
        fit = replace(_fitted(coarse, observation, optics, provenance), region=region, padding=padding)
        whole = partial(ByPlane, before.shape, observation.axes)
        taken = "background" if len(observation.axes) == 3 else "sky"
        data = [
            Panel(
                f"Before - {taken}" if observation.settings.get("background") else "Before", whole(fit.data)
            )
        ]
        if residual is None:
            residual = whole(fit.residual)
            caption += _ROUGH if fit.is_rough else _BINNED if parts > 1 else ""

    def shown(source: Source) -> Source:
        source = source if padding is None else Blanked(source, padding)
        return source if parts == 1 else Enlarged(source, factors)

    panels = [replace(panel, source=shown(panel.source)) for panel in data]
    scene = scene if padding is None else Blanked(scene, Enlarged(padding, factors))
    panels.append(Panel(title, scene, own_stretch=dehazed))
    if residual is not None:
        poor = selected(own["flags"], FLAG_BITS["poor_fit"]).source if "flags" in own else None
        named = f"Residual / {noise}" + ("" if poor is None else "; poor fit outlined")
        panels.append(Panel(named, shown(residual), residual=True, outlined=poor and shown(poor)))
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


def upsampling(provenance: Provenance, ndim: int) -> Shape:
    """Along each axis, the result's pixels to one of the data's."""
    factor = provenance.get("settings", {}).get("upsample", 1)
    return tuple(factor if axis in provenance.get("axes", ()) else 1 for axis in range(ndim))


def _fitted(
    scene: Source, observation: Observation, optics: Optics | None, provenance: Provenance
) -> FittedResult:
    """`scene` is on the data's pixels."""
    settings, chosen = provenance["settings"], provenance.get("chosen", {})
    dark, level = ("dark_sigma", "pedestal") if "pedestal" in chosen else ("sigma", "sky")
    sigma, *photons = (chosen.get(key, 0.0) for key in (dark, "photon_variance", level))
    edge, target = settings.get("boundary", ""), settings.get("target_fwhm")
    if target is not None and "upsample" in settings:
        target = np.divide(target, settings["upsample"]).tolist()
    how = {"prior": settings.get("prior"), "colour": "colour" in settings}
    how["corrects_psf"] = bool(np.any(chosen.get("psf_stars")))
    return FittedResult(scene, observation, optics, sigma, edge, target, *photons, **how)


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
        "upsample": chosen.get("upsample"),
        "outliers": chosen.get("outliers"),
        "poorly fitted pixels": chosen.get("poor_fit"),
        "of those below the sky": chosen.get("below_sky"),
        "iterations": provenance.get("iterations"),
        "stop": provenance.get("stop", "").lower().replace("_", " "),
    }
    return "     ".join(
        f"{name}: {value:.4g}" if isinstance(value, float) else f"{name}: {value}"
        for name, value in facts.items()
        if value and not isinstance(value, list)
    )
