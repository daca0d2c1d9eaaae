"""The `deconvolve` and `denoise` commands, and what is said of a `Result`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..console import DONE, FAILED, RESUMABLE
from .base import Reply

if TYPE_CHECKING:
    from ..._run.result import Result


def deconvolve(psf: list[str], **keywords: Any) -> Reply:
    """Deblur an image."""
    from ..._api.deconvolve import deconvolve

    return result_reply(deconvolve(psf=psf if psf[1:] else psf[0], **keywords), keywords["out"])


def denoise(**keywords: Any) -> Reply:
    """Remove noise from a signal, an image or a volume."""
    from ..._api.denoise import denoise

    return result_reply(denoise(**keywords), keywords["out"])


def result_reply(result: "Result", out: str) -> Reply:
    """All that there is to say of a run, but its history."""
    stop, written = result.stop, None if result.image is None else out
    if isinstance(result.image, list):  # the HDUs of several chips, which hold their file open
        result.image.close()  # type: ignore[attr-defined]
    facts = {
        **result.chosen,
        "out": written,
        "stop": stop.name,
        "stop_rule": result.stop_rule,
        "message": stop.value,
        "iterations": result.iterations,
        "products": result.products,
        "residual_norm": result.residual_norm,
        "seconds": result.seconds,
        "plan": asdict(result.plan),
    }
    summary = str(result.plan) if stop is stop.DRY_RUN else _summary(result) | {"wrote": written}
    status = RESUMABLE if stop.resumable else FAILED if stop.failed else DONE
    complaint = "" if status == DONE else f"{stop.value} {out} is not written."
    return Reply(facts, summary, status, complaint, result.estimate_time)


def _summary(result: "Result") -> dict[str, Any]:
    chosen, plan = result.chosen, result.plan
    problem = [f"{chosen[name]} {name}" for name in ("loss", "prior", "boundary") if chosen.get(name)]
    workers = "" if plan.executor == "embedded" else f" of {plan.workers} workers"
    products = f"{result.products} products, " if result.products else ""
    tiles = f"{plan.tiles} {'streamed ' if plan.streaming else ''}{'tiles' if plan.tiles > 1 else 'tile'}"
    ffts = f", FFTs by {chosen['fft']}" if "fft" in chosen else ""
    return {
        "method": ", ".join([plan.method, *problem, *(["nonnegative"] if chosen.get("nonnegative") else [])]),
        "strength": chosen.get("strength") or None,
        "noise": chosen.get("sigma"),
        "camera gain": chosen.get("gain") if "pedestal" in chosen else None,
        "masked pixels": chosen.get("masked") or None,
        "ran": f"{plan.executor}{workers}, {tiles}{ffts}",
        "iterations": f"{result.iterations} ({products}{result.seconds:.1f} s)",
        "residual": result.residual_norm,
        "stop": f"{result.stop.name}: {result.stop.value}",
        "stop rule": result.stop_rule,
    }
