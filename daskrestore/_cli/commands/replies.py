"""For each command, the call of its function and what is said of the outcome."""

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


def coadd(psfs: list[str], **keywords: Any) -> Reply:
    """Restore many exposures into one scene."""
    from ..._api.coadd import coadd

    result = coadd(psfs=psfs if psfs[1:] else psfs[0], **keywords)
    reply = result_reply(result, keywords["out"])._replace(estimate_time=lambda: None)
    if result.image is None or not isinstance(reply.summary, dict):
        return reply
    rows = result.exposures.pformat(max_lines=-1, max_width=-1)
    return reply._replace(summary=reply.summary | {"exposures": "\n" + "\n".join(rows)})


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
        **({"exposures": list(map(dict, result.exposures))} if "exposures" in result.chosen else {}),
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
        "outlier pixels": chosen.get("outliers") or None,
        "poorly fitted pixels": chosen.get("poor_fit") or None,
        "extras": ", ".join(result.extras) or None,
        "ran": f"{plan.executor}{workers}, {tiles}{ffts}",
        "iterations": f"{result.iterations} ({products}{result.seconds:.1f} s)",
        "residual norm": result.residual_norm,
        "stop": f"{result.stop.name}: {result.stop.value}",
        "stop rule": result.stop_rule,
    }


def measure(psf: list[str], **keywords: Any) -> Reply:
    """List a sky's stars and galaxies, with their fluxes, places and errors."""
    from ..._api.measure import measured

    result = measured(psf=psf if psf[1:] else psf[0], **keywords)
    reply = result_reply(result, out := keywords["out"])
    if (table := result.extras.get("table")) is None:
        return reply._replace(estimate_time=lambda: None)  # the steps, which that times, are the lesser part
    counts = {kind: int((table["kind"] == kind).sum()) for kind in ("point", "extended")}
    counts["flagged"] = int((table["flags"] > 0).sum())
    depth = table.meta.get("limiting_flux")
    summary = {
        "sources": "{point} points and {extended} extended, of which {flagged} have flags".format(**counts),
        "noise": result.chosen["sigma"],
        "PSF size": f"uncertain by {result.chosen['psf_doubt']:.2%}",
        "depth": depth and f"half of the stars of flux {depth:.4g} are found",
        "wrote": out,
    }
    return Reply({**reply.facts, **counts, "out": out}, summary)


def encode(**keywords: Any) -> Reply:
    """Add images to an archive: within an --error, or as block measurements at a --rate."""
    from ..._api.encode import PartlyEncoded, encode

    try:
        outcome = encode(**keywords)
    except PartlyEncoded as error:  # the status for bad input would say that nothing was written
        return Reply({"added": error.added}, {"added": len(error.added)}, FAILED, str(error))
    stop = outcome["stop"]
    facts = outcome | {"stop": stop and stop.name}
    added = "would add" if keywords.get("dry_run") else "added"
    counts = {added: len(outcome.pop("added")), "kept": len(outcome.pop("kept")) or None}
    summary = counts | outcome | {"stop": None}
    if stop and stop.resumable:
        return Reply(facts, summary, RESUMABLE, stop.value)
    return Reply(facts, summary)


def decode(out: str, **keywords: Any) -> Reply:
    """Restore the images in an archive."""
    from ..._api.decode import decode

    results, dry_run = decode(out=out, **keywords), keywords.get("dry_run")
    if not isinstance(results, dict):
        return result_reply(results, out)
    replies = {name: result and result_reply(result, result.file) for name, result in results.items()}
    done = [reply for reply in replies.values() if reply and reply.status != RESUMABLE]
    images = {name: reply and reply.facts for name, reply in replies.items()}
    facts = {"out": out, "decoded": 0 if dry_run else len(done), "images": images}
    summary = {
        "method": ", ".join(sorted({reply.facts["method"] for reply in done})) or None,
        "would decode" if dry_run else "decoded": f"{len(done)} of {len(results)} images",
        "folder": out,
    }
    if left := len(results) - len(done):
        complaint = f"{left} images are left. Run again with --resume to continue."
        return Reply(facts, summary, RESUMABLE, complaint)
    return Reply(facts, summary, max(reply.status for reply in done))


def convert(**keywords: Any) -> Reply:
    """Write an image in the format of OUT's suffix, with its metadata."""
    from ..._api.convert import convert

    convert(**keywords)
    return _wrote(keywords["out"])


def info(**keywords: Any) -> Reply:
    """Describe an image, an archive or an unfinished run."""
    from ..._api.info import info

    return Reply(info(**keywords))


def compare(**keywords: Any) -> Reply:
    """Measure an image against a reference: relative error, SNR and PSNR."""
    from ..._api.compare import compare

    return Reply(compare(**keywords))


def simulate(**keywords: Any) -> Reply:
    """Make a field of stars and galaxies, with its truth and PSF."""
    from ..._api.simulate import simulate

    simulate(**keywords)
    return _wrote(keywords["out"])


def report(**keywords: Any) -> Reply:
    """Draw a result: before, after, normalised residual and convergence."""
    from ..._api.report import report

    return _wrote(report(**keywords))


def _wrote(out: str) -> Reply:
    return Reply({"out": out}, {"wrote": out})
